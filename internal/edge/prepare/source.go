package prepare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/image/oci"
)

// location is where a file is: on a server, among the edge's own files, or uploaded.
type location interface {
	stamp(ctx context.Context) (download.Stamp, error)
	// open takes how long to try for a connection that has broken.
	open(ctx context.Context, patience time.Duration) (io.ReadCloser, error)
}

// source is the file that an image names now.
type source struct {
	location
	// sums are the checksums that it must have. There is at least one.
	sums []checksum.Sum
	// statesItsSum means that a list, a registry or an upload has given one, and not only the operator.
	statesItsSum bool
	transport    *http.Transport
}

func (s *source) probe(ctx context.Context, timeout time.Duration) (download.Stamp, error) {
	ctx, cancel := withAnswerIn(ctx, timeout)
	defer cancel()
	return s.stamp(ctx)
}

func (s *source) close() { s.transport.CloseIdleConnections() }

func withAnswerIn(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("no answer in %s", timeout))
}

// resolve reads the image's checksum file, or its manifest in a registry.
func (j *job) resolve(ctx context.Context) (*source, error) {
	transport, err := download.NewTransport(j.order.GetImage())
	if err != nil {
		return nil, err
	}
	if transport.Proxy == nil {
		transport.Proxy = http.ProxyFromEnvironment
	}
	ctx, cancel := withAnswerIn(ctx, askTimeout)
	defer cancel()
	src := &source{transport: transport}
	if err := j.locateImage(ctx, src); err != nil {
		src.close()
		return nil, err
	}
	return src, nil
}

func (j *job) locateImage(ctx context.Context, src *source) error {
	image := j.order.GetImage()
	u, err := url.Parse(image.GetUrl())
	if err != nil {
		return fault.Permanent(err)
	}
	client := &http.Client{Transport: download.WithLogin(src.transport, u, j.order.GetLogin())}
	src.sums, err = download.Checksums(image, u.Path, func(listURL string) (io.ReadCloser, error) {
		return j.locate(listURL, client).open(ctx, 0)
	})
	if err != nil {
		return err
	}

	var implied checksum.Sum
	switch u.Scheme {
	case "oci":
		blob, err := oci.Resolve(ctx, image.GetUrl(), src.transport, j.order.GetLogin())
		if err != nil {
			return err
		}
		src.location = webFile{job: j, client: blob.Client, url: blob.URL}
		implied = blob.Sum
	case "upload":
		src.location = uploadedFile{api: j.API, sha256: u.Opaque}
		implied = checksum.Sum{Algorithm: checksum.SHA256, Hex: u.Opaque}
	default:
		src.location = j.locate(image.GetUrl(), client)
	}
	if implied.Hex != "" && !slices.Contains(src.sums, implied) {
		src.sums = append(src.sums, implied)
	}
	src.statesItsSum = implied.Hex != "" || download.ListURL(image) != ""
	if len(src.sums) == 0 {
		return fault.Permanent(errors.New("the image has no checksum"))
	}
	return nil
}

func (j *job) locate(fileURL string, client download.Client) location {
	if strings.HasPrefix(fileURL, "/") {
		return edgeFile{job: j, url: fileURL}
	}
	return webFile{job: j, client: client, url: fileURL}
}

// stateOfFiles changes whenever the image's file or its checksum file does, of those that are on the edge.
func (j *job) stateOfFiles() string {
	var state string
	for _, fileURL := range []string{j.order.GetImage().GetUrl(), download.ListURL(j.order.GetImage())} {
		if strings.HasPrefix(fileURL, "/") {
			stamp, err := edgeFile{job: j, url: fileURL}.stamp(context.Background())
			state += fmt.Sprintln(stamp, err)
		}
	}
	return state
}

type webFile struct {
	job    *job
	client download.Client
	url    string
}

func (f webFile) stamp(ctx context.Context) (download.Stamp, error) {
	return download.Probe(ctx, f.client, f.url)
}

func (f webFile) open(ctx context.Context, patience time.Duration) (io.ReadCloser, error) {
	logf := func(format string, args ...any) {
		f.job.Log.Info(fmt.Sprintf(format, args...), "image", f.job.order.GetImage().GetImageId())
	}
	return download.NewReader(ctx, f.client, f.url, patience, logf), nil
}

type edgeFile struct {
	job *job
	url string
}

func (f edgeFile) stamp(context.Context) (download.Stamp, error) {
	file, info, err := f.openAndStat()
	if err != nil {
		return download.Stamp{}, err
	}
	defer file.Close()
	return download.Stamp{Size: info.Size(), Revision: fmt.Sprint(info.ModTime().UnixNano())}, nil
}

func (f edgeFile) open(context.Context, time.Duration) (io.ReadCloser, error) {
	file, _, err := f.openAndStat()
	return file, err
}

// notInFolder is the error for a file that the edge does not serve.
type notInFolder struct{ url string }

func (e notInFolder) Error() string      { return e.url + " is not in the edge's files folder" }
func (notInFolder) Is(target error) bool { return target == fs.ErrNotExist }

func (f edgeFile) openAndStat() (io.ReadCloser, fs.FileInfo, error) {
	u, err := url.Parse(f.url)
	if err != nil {
		return nil, nil, fault.Permanent(err)
	}
	name, served := strings.CutPrefix(path.Clean(u.Path), "/files/")
	if !served {
		return nil, nil, fault.Permanent(fmt.Errorf("%s is nothing that the edge serves; its files are under /files/", f.url))
	}
	file, info, err := f.job.OpenFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil, fault.Permanent(notInFolder{url: f.url})
	}
	if err != nil {
		return nil, nil, fault.Permanent(fmt.Errorf("the edge cannot read %s: %w", f.url, err))
	}
	return file, info, nil
}

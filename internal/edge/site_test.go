package edge_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/test/stubapi"
)

const (
	mib = 1 << 20

	preparing = v1.ImageStatus_PREPARING
	ready     = v1.ImageStatus_READY
	direct    = v1.ImageStatus_DIRECT
	failed    = v1.ImageStatus_FAILED
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// site is an edge with a stub for its apiserver, and a mirror.
type site struct {
	*testing.T
	api    *stubapi.Server
	config edge.Config
	mirror *mirror
	stop   func()
}

func newSite(t *testing.T, options ...func(*edge.Config)) *site {
	t.Parallel()
	s := &site{T: t, api: stubapi.New(t), config: edge.DefaultConfig(), mirror: newMirror(t)}
	s.config.APIURL = s.api.URL
	s.config.TokenFile = s.api.TokenFile
	s.config.EdgeID = "edge"
	s.config.DataDir = t.TempDir()
	s.config.FilesDir = t.TempDir()
	s.config.BootAddr = fmt.Sprint("127.0.0.1:", must(subprocess.FreePort()))
	for _, option := range options {
		option(&s.config)
	}
	s.start()
	return s
}

// roomForTwo is an option. Each image of newImage takes a little over a MiB.
func roomForTwo(c *edge.Config) { c.ImageCacheBytes = 5 * mib / 2 }

func (s *site) start() {
	s.api.ForgetReports()
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	config := s.config
	running.Go(func() {
		if err := edge.Run(ctx, config, slog.New(slog.NewTextHandler(s.Output(), nil))); err != nil {
			s.Error(err)
		}
	})
	s.stop = func() {
		cancel()
		running.Wait()
	}
	s.Cleanup(s.stop)
	s.api.AwaitEdge()
}

func (s *site) restart() {
	s.stop()
	s.start()
}

// ask places an order or checks it again, and requires the phase that it ends in and some parts of its message.
func (s *site) ask(order *v1.ImageOrder, phase v1.ImageStatus_Phase, parts ...string) *v1.ImageStatus {
	s.Helper()
	s.api.Order(order)
	return s.want(order, phase, parts...)
}

func (s *site) want(order *v1.ImageOrder, phase v1.ImageStatus_Phase, parts ...string) *v1.ImageStatus {
	s.Helper()
	status := s.api.AwaitEnd(order)
	isRight := status.GetPhase() == phase
	for _, part := range parts {
		isRight = isRight && strings.Contains(status.GetMessage(), part)
	}
	if !isRight {
		s.Fatalf("%s is %v; want %v with %q", order.GetImage().GetImageId(), status, phase, parts)
	}
	return status
}

// await waits until an order comes to a phase by itself.
func (s *site) await(order *v1.ImageOrder, phase v1.ImageStatus_Phase) *v1.ImageStatus {
	s.Helper()
	return s.api.AwaitStatus(order, func(status *v1.ImageStatus) bool { return status.GetPhase() == phase })
}

func (s *site) wantDownloads(count int32) {
	s.Helper()
	if got := s.mirror.downloads.Load(); got != count {
		s.Fatalf("there have been %d downloads, and not %d", got, count)
	}
}

func (s *site) cacheFiles(pattern string) []string {
	return must(filepath.Glob(filepath.Join(s.config.DataDir, "image-cache", pattern)))
}

func (s *site) metrics() string {
	resp := must(http.Get("http://" + s.config.BootAddr + "/metrics")) //nolint:bodyclose // the next line does
	defer resp.Body.Close()
	return string(must(io.ReadAll(resp.Body)))
}

func (s *site) putFile(name string, content []byte) {
	must(0, os.WriteFile(filepath.Join(s.config.FilesDir, name), content, 0o600))
}

// newImage returns a disk of 4 MiB with an MBR. Its third MiB is random.
func newImage() []byte {
	image := make([]byte, 4*mib)
	copy(image[446:], []byte{0, 0, 0, 0, 0x83, 0, 0, 0, 0, 8, 0, 0, 0, 24, 0, 0})
	copy(image[510:], "\x55\xaa")
	_, _ = rand.Read(image[2*mib : 3*mib])
	return image
}

func sha(file []byte) string { return fmt.Sprintf("%x", sha256.Sum256(file)) }

// mirror is a web server that refuses HEAD, as one of signed URLs does.
type mirror struct {
	*httptest.Server
	// downloads counts the requests for more than the first byte of an image.
	downloads atomic.Int32

	mu    sync.Mutex
	files map[string]http.HandlerFunc
}

func newMirror(t *testing.T) *mirror {
	m := &mirror{files: map[string]http.HandlerFunc{}}
	m.Server = httptest.NewServer(m)
	t.Cleanup(m.Close)
	return m
}

func (m *mirror) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	m.mu.Lock()
	handler := m.files[r.URL.Path]
	m.mu.Unlock()
	switch {
	case r.Method != http.MethodGet:
		w.WriteHeader(http.StatusForbidden)
	case handler == nil:
		http.NotFound(w, r)
	default:
		if isDownload(r) && !strings.HasSuffix(r.URL.Path, ".sums") {
			m.downloads.Add(1)
		}
		handler(w, r)
	}
}

func isDownload(r *http.Request) bool { return r.Header.Get("Range") != "bytes=0-0" }

func (m *mirror) handle(path string, handler http.HandlerFunc) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.files[path] = handler
}

func serving(file []byte) http.HandlerFunc {
	etag := `"` + sha(file) + `"`
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("ETag", etag)
		http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(file))
	}
}

func answering(code int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(code) }
}

// publish serves a file and its checksum list, and returns an order for what they have.
func (m *mirror) publish(name string, file []byte) *v1.ImageOrder {
	m.handle("/"+name, serving(file))
	m.handle("/"+name+".sums", serving([]byte(sha(file)+"  "+name+"\n")))
	return &v1.ImageOrder{Image: &v1.Image{ImageId: name, Url: m.URL + "/" + name, ChecksumUrl: m.URL + "/" + name + ".sums"}}
}

// hold makes a file's download stop before its last MiB until resume is closed. left receives when a client gives up.
func (m *mirror) hold(name string, file []byte) (resume, left chan struct{}) {
	resume = make(chan struct{})
	left = make(chan struct{}, 10)
	m.handle("/"+name, func(w http.ResponseWriter, r *http.Request) {
		if !isDownload(r) {
			serving(file)(w, r)
			return
		}
		w.Header().Set("Content-Length", fmt.Sprint(len(file)))
		_, _ = w.Write(file[:len(file)-mib])
		select {
		case <-resume:
			_, _ = w.Write(file[len(file)-mib:])
		case <-r.Context().Done():
			left <- struct{}{}
		}
	})
	return resume, left
}

func isHeld(status *v1.ImageStatus) bool {
	return status.GetPhase() == preparing && status.GetStage() == "downloading" && status.GetDoneBytes() == status.GetTotalBytes()-mib
}

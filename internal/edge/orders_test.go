package edge_test

import (
	"bytes"
	"compress/gzip"
	"crypto/sha512"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/testing/protocmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/test/diskimage"
)

func qcow2Of(t *testing.T, image []byte) []byte {
	path := filepath.Join(t.TempDir(), "disk")
	must(0, os.WriteFile(path, image, 0o600))
	must(exec.Command("qemu-img", "convert", "-f", "raw", "-O", "qcow2", path, path+".qcow2").Output())
	return must(os.ReadFile(path + ".qcow2"))
}

func gzipped(data []byte) []byte {
	var file bytes.Buffer
	w := gzip.NewWriter(&file)
	must(w.Write(data))
	must(0, w.Close())
	return file.Bytes()
}

func TestAnImageIsPreparedOnceAndCheckedCheaply(t *testing.T) {
	s := newSite(t)
	file := gzipped(qcow2Of(t, diskimage.New(t, "uefi", "bios")))
	order := s.mirror.publish("os", file)
	s.api.RefuseReports(2)
	got := s.ask(order, ready).GetContents()
	want := &v1.ImageContents{
		Version: sha(file), Sha512: fmt.Sprintf("%x", sha512.Sum512(file)), Format: "gzip qcow2", FileBytes: uint64(len(file)),
		SizeBytes: 10 * mib, MinDiskBytes: 45 * mib, SectorBytes: 512, BootModes: []string{"uefi", "bios"}, Architecture: "amd64",
	}
	if diff := cmp.Diff(want, got, protocmp.Transform(), protocmp.IgnoreFields(want, "data_bytes", "prepared_bytes")); diff != "" {
		t.Error(diff)
	}
	if got.GetDataBytes()/mib != 1 || got.GetPreparedBytes()/mib != 1 || len(s.cacheFiles("*.partial")) > 0 {
		t.Errorf("got %v, and the cache has %q", got, s.cacheFiles("*"))
	}

	s.ask(order, ready)
	s.ask(&v1.ImageOrder{Image: &v1.Image{ImageId: "twin", Url: order.GetImage().GetUrl(), Checksum: want.GetSha512()}}, ready)
	s.restart()
	s.want(order, ready)
	s.wantDownloads(1)

	newer := newImage()
	s.mirror.publish("os", newer)
	if got := s.ask(order, ready).GetContents().GetVersion(); got != sha(newer) {
		t.Errorf("a list that has moved gave version %s", got)
	}
	if !s.api.AwaitEdge().GetPreparesImages() || !strings.Contains(s.metrics(), "metalrun_edge_image_cache_versions 2\n") {
		t.Error("the edge does not tell of its cache")
	}
}

func TestWhatEachFaultComesTo(t *testing.T) {
	s := newSite(t, func(c *edge.Config) { c.ImageMaxBytes = 8 * mib })
	login := &v1.Credential{Username: "reader", Password: "secret"}
	status := func(code int) func(*v1.ImageOrder) {
		return func(order *v1.ImageOrder) { s.mirror.handle("/"+order.GetImage().GetImageId(), answering(code)) }
	}
	private := func(spoil func(*v1.ImageOrder)) func(*v1.ImageOrder) {
		return func(order *v1.ImageOrder) {
			order.Login = login
			order.Image.CredentialRef = "mirror"
			spoil(order)
		}
	}
	content := func(file []byte) func(*v1.ImageOrder) {
		return func(order *v1.ImageOrder) { s.mirror.publish(order.GetImage().GetImageId(), file) }
	}
	at := func(url string) func(*v1.ImageOrder) {
		return func(order *v1.ImageOrder) {
			order.Image = &v1.Image{ImageId: order.GetImage().GetImageId(), Url: url, Sha256: sha(nil)}
		}
	}
	full := newImage()
	copy(full[446+16:], bytes.Repeat(full[446:446+16], 3))
	secure := httptest.NewTLSServer(s.mirror)
	defer secure.Close()
	hangsUp := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	defer hangsUp.Close()

	for name, c := range map[string]struct {
		spoil   func(*v1.ImageOrder)
		phase   v1.ImageStatus_Phase
		message string
		missing bool
	}{
		"hangs-up":     {spoil: at(hangsUp.URL), phase: direct, message: "cannot reach"},
		"503":          {spoil: status(503), phase: direct, message: "503"},
		"403":          {spoil: status(403), phase: direct, message: "403"},
		"private-503":  {spoil: private(status(503)), phase: failed, message: "cannot reach"},
		"private-403":  {spoil: private(status(403)), phase: failed, message: "403"},
		"401":          {spoil: status(401), phase: failed, message: "credential_ref"},
		"404":          {spoil: status(404), phase: failed, message: "404", missing: true},
		"no-list":      {spoil: func(o *v1.ImageOrder) { o.Image.ChecksumUrl = "/files/SUMS" }, phase: failed, message: "SUMS", missing: true},
		"no-file":      {spoil: at("/files/os"), phase: failed, message: "/files/os is not in", missing: true},
		"no-upload":    {spoil: at("upload:" + sha(nil)), phase: failed, message: "upload the file again", missing: true},
		"authority":    {spoil: at(secure.URL), phase: failed, message: "ca_pem"},
		"page":         {spoil: content([]byte("<html>")), phase: failed, message: "HTML"},
		"empty":        {spoil: content(nil), phase: failed, message: "is empty"},
		"no-table":     {spoil: content(make([]byte, 2*mib)), phase: failed, message: "no partition table"},
		"cut-short":    {spoil: content(newImage()[:3*mib]), phase: failed, message: "cut short"},
		"no-free-slot": {spoil: content(full), phase: failed, message: "no free slot"},
		"bomb":         {spoil: content(gzipped(append(newImage(), make([]byte, 5*mib)...))), phase: failed, message: "image_max_bytes"},
	} {
		order := s.mirror.publish(name, newImage())
		c.spoil(order)
		if got := s.ask(order, c.phase, c.message); got.GetMissing() != c.missing {
			t.Errorf("%s is %v", name, got)
		}
	}
	if files := s.cacheFiles("*"); len(files) > 0 {
		t.Errorf("the cache has %q", files)
	}
}

func TestAFailedImageIsDownloadedAgainOnlyOnceItHasChanged(t *testing.T) {
	s := newSite(t)
	good, bad := newImage(), newImage()
	order := s.mirror.publish("os", good)
	s.mirror.handle("/os", serving(bad))
	s.ask(order, failed, sha(good), sha(bad))
	s.ask(order, failed, "checksum mismatch")
	s.wantDownloads(1)
	s.mirror.handle("/os", serving(good))
	s.ask(order, ready)
}

func TestAFileThatIsBeingCopiedComesRightByItself(t *testing.T) {
	s := newSite(t)
	file := newImage()
	order := &v1.ImageOrder{Image: &v1.Image{ImageId: "os", Url: "/files/my%20os", Sha256Url: "/files/SUMS"}}
	s.ask(order, failed, "SUMS")
	s.putFile("my os", file[:mib+5])
	s.putFile("SUMS", []byte(sha(file)+" *my os"))
	s.api.AwaitStatus(order, func(status *v1.ImageStatus) bool { return strings.Contains(status.GetMessage(), "mismatch") })
	s.putFile("my os", file)
	s.await(order, ready)
}

func TestTheCopyStandsInOnlyForASourceThatIsAway(t *testing.T) {
	s := newSite(t)
	order := s.mirror.publish("os", newImage())
	s.ask(order, ready)
	s.mirror.handle("/os", nil)
	s.ask(order, ready, "the edge's copy is used", "404")
	s.mirror.handle("/os.sums", answering(http.StatusBadGateway))
	s.restart()
	s.want(order, ready, "the edge's copy is used", "502")
	s.mirror.handle("/os.sums", answering(http.StatusUnauthorized))
	s.ask(order, failed, "401")
	order.Image.ChecksumUrl += "-of-another-image"
	s.ask(order, failed, "404")
}

func TestAnOrderForAVersionTakesNoOther(t *testing.T) {
	s := newSite(t)
	first, second := newImage(), newImage()
	order := s.mirror.publish("os", first)
	order.Version = sha(first)
	s.ask(order, ready)
	s.mirror.publish("os", second)
	if got := s.ask(order, ready).GetContents().GetVersion(); got != sha(first) {
		t.Errorf("got version %s", got)
	}

	order.Version = sha(nil)
	s.ask(order, failed, "now has another version")
	s.wantDownloads(1)
	s.mirror.handle("/os.sums", serving(fmt.Appendf(nil, "%x", sha512.Sum512(second))))
	s.ask(order, failed, "now has another version")
}

func TestASlowImageHoldsUpNoAnswerAndStopsWithItsOrder(t *testing.T) {
	s := newSite(t)
	file := newImage()
	slow := s.mirror.publish("slow", file)
	resume, left := s.mirror.hold("slow", file)
	for range 2 {
		s.api.Order(slow)
		s.api.AwaitStatus(slow, isHeld)
	}
	s.ask(s.mirror.publish("quick", newImage()), ready)
	s.api.Cancel(slow)
	<-left

	// A check that comes during a download is answered by what the source has after it.
	s.api.Order(slow)
	s.api.AwaitStatus(slow, isHeld)
	newer := newImage()
	s.mirror.publish("slow", newer)
	s.api.Order(slow)
	s.api.AwaitStatus(slow, isHeld)
	close(resume)
	if got := s.want(slow, ready).GetContents().GetVersion(); got != sha(newer) {
		t.Errorf("got version %s", got)
	}
}

func TestALoginGoesOnlyToItsOwnServer(t *testing.T) {
	s := newSite(t)
	file := newImage()
	order := s.mirror.publish("os", file)
	var leaked atomic.Bool
	for path, handler := range map[string]http.HandlerFunc{"/os": serving(file), "/os.sums": serving([]byte(sha(file)))} {
		s.mirror.handle(path, func(w http.ResponseWriter, r *http.Request) {
			leaked.CompareAndSwap(false, r.Header.Get("Authorization") != "")
			handler(w, r)
		})
	}
	front := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, password, _ := r.BasicAuth(); password != "secret" {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		http.Redirect(w, r, s.mirror.URL+"/os", http.StatusFound)
	}))
	defer front.Close()
	order.Image.Url = front.URL + "/os"
	order.Image.CaPem = string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw}))
	order.Image.CredentialRef = "front"
	order.Login = &v1.Credential{Username: "reader", Password: "out-of-date"}
	if message := s.ask(order, failed, "401").GetMessage(); strings.Contains(message, "out-of-date") {
		t.Error(message)
	}
	order.Login.Password = "secret"
	s.ask(order, ready)
	if leaked.Load() {
		t.Error("the login has gone to another server")
	}
}

func TestAProxyAndAnUpload(t *testing.T) {
	s := newSite(t)
	file := newImage()
	s.mirror.publish("os", file)
	origin := httptest.NewServer(answering(http.StatusForbidden))
	defer origin.Close()
	order := &v1.ImageOrder{Image: &v1.Image{ImageId: "os", Url: origin.URL + "/os", Checksum: sha(file)}}
	s.ask(order, direct)
	order.Image.ProxyUrl = s.mirror.URL
	s.ask(order, ready)

	s.ask(&v1.ImageOrder{Image: &v1.Image{ImageId: "uploaded", Url: s.api.Upload(gzipped(newImage()))}}, ready)
}

func TestTheChecksumOfAnotherImageDoesNotGiveThatImage(t *testing.T) {
	s := newSite(t)
	old, current := newImage(), newImage()
	s.ask(s.mirror.publish("old", old), ready)
	order := s.mirror.publish("current", current)
	order.Image = &v1.Image{ImageId: "current", Url: order.GetImage().GetUrl(), Checksum: sha(old)}
	s.ask(order, failed, "checksum mismatch")
}

func TestASignedURLThatIsRefusedIsNotLeftToMachines(t *testing.T) {
	s := newSite(t)
	order := s.mirror.publish("os", newImage())
	order.Image.Url += "?X-Amz-Expires=60&X-Amz-Signature=0a1b"
	s.mirror.handle("/os", answering(http.StatusForbidden))
	s.ask(order, failed, "403")
}

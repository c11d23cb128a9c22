package images_test

import (
	"crypto/sha512"
	"encoding/pem"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
)

func TestAnUploadedFileReachesEveryEdgeAndADisk(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi", "bios")
	path := r.File("here/os.img", string(file))
	harness.Contains(t, r.cli(1, "image add os --file %s --checksum %s", path, strings.Repeat("0", 128)), "mismatch", "nothing was stored")
	harness.Contains(t, r.cli(0, "image add os --file %s --checksum sha512:%x", path, sha512.Sum512(file)), "READY", "uefi", "bios", "amd64")
	r.OK(os.Remove(path))

	// An edge that comes later gets it too.
	r.edge.Shutdown()
	r.edgeConfig.EdgeID = "later"
	r.edgeConfig.DataDir = filepath.Join(r.Dir, "later")
	r.edge = r.Edge(r.edgeConfig).Ready()
	harness.Contains(t, r.add().repave(file), "image os is prepared")
	r.AwaitEvent("type=image.status_changed actor=edge:later")
}

func TestAnImageBehindALoginAndAPrivateCA(t *testing.T) {
	r := newRack(t)
	const password = "the-password-of-the-mirror"
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	source.before = func(w http.ResponseWriter, req *http.Request) bool {
		if _, given, _ := req.BasicAuth(); given != password {
			w.Header().Set("WWW-Authenticate", "Basic")
			w.WriteHeader(http.StatusUnauthorized)
			return false
		}
		return true
	}
	source.StartTLS()
	authority := r.File("ca.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: source.Certificate().Raw})))
	add := fmt.Sprintf("image add os --url %s/os.img --checksum-url %[1]s/SHA256SUMS", source.URL)

	harness.Contains(t, r.cli(1, "%s", add), "ca_pem")
	harness.Contains(t, r.cli(1, "%s --ca-file %s", add, authority), "401")
	harness.Contains(t, r.cli(1, "%s --ca-file %s --credential mirror", add, authority), `no credential "mirror"`)
	r.addCredential("mirror", "reader", password)
	harness.Contains(t, r.cli(0, "%s --ca-file %s --credential mirror", add, authority), "READY")
	harness.Contains(t, r.cli(1, "credential delete mirror"), "in use by image os")

	seen := r.add().repave(file) + r.cli(0, "image get os") + r.cli(0, "events -o json") + r.edge.WholeLog()
	if strings.Contains(seen, password) {
		t.Error("the password is in a reply, an event or a log")
	}
}

func TestAnImageThatOnlyMachinesCanReachIsWrittenDirectly(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	gate := refuseEdges(source)
	source.Start()
	harness.Contains(t, r.prepare(source.latest(), v1.ImageStatus_DIRECT).GetMessage(), "403")

	m := r.add()
	run := m.start()
	if !slices.ContainsFunc(run.GetWarnings(), func(w string) bool { return strings.Contains(w, "is unchecked") }) {
		t.Errorf("the warnings are %q", run.GetWarnings())
	}
	r.AwaitLog(run, "waiting for the installer")
	gate.Store(true)
	r.OK(m.netboot())
	r.Succeeds(run)
	m.wantImage(file)
	harness.Contains(t, r.LogText(run, ""), "will download image os itself")
}

func TestWithNoCacheMachinesDownloadWhatTheyCan(t *testing.T) {
	r := newRack(t, func(r *rack) { r.edgeConfig.ImageCacheBytes = 0 })
	file := diskimage.New(t, "uefi")
	r.prepare(r.onEdge(file), v1.ImageStatus_DIRECT)
	r.add().repave(file)
	harness.Contains(t, r.cli(1, "image add os --file %s/files/os.img", r.Dir), "the edge has no image cache")
}

func TestThePreparedCopyOutlastsItsSourceAndARestart(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	source.Start()
	r.prepare(source.latest(), v1.ImageStatus_READY)
	source.Close()
	r.edge.Crash()
	r.edge.Relaunch().Ready()
	harness.Contains(t, r.add().repave(file), "warning: image os")
}

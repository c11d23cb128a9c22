// Package images_test takes images from their source to a disk, through the real apiserver, executor and edge. Its
// machines are boards whose installer runs in this process, on a disk that is a file.
package images_test

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/internal/installer/uefi"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	// These tests mostly wait, so more can run at once than there are cores.
	if err := flag.Set("test.parallel", "6"); err != nil {
		log.Fatal(err)
	}
	pgtest.Main(m)
}

type rack struct {
	*harness.Site
	executor, edge *harness.Server
	edgeConfig     edge.Config
	// plan writes the run's image, and does nothing else.
	plan     string
	machines int
}

func newRack(t *testing.T, options ...func(*rack)) *rack {
	t.Parallel()
	r := &rack{Site: harness.New(t)}
	r.Config.DefaultProvider = "datacenter"
	r.Config.Lease = 3 * time.Second
	r.Config.ProbeInterval = 0
	r.APIServer().Ready()
	r.edgeConfig = r.EdgeConfig()
	r.edgeConfig.FilesDir = filepath.Join(r.Dir, "files")
	for _, name := range boot.FilesToInstall(nil, false) {
		r.File("files/"+name, "never fetched")
	}
	for _, option := range options {
		option(r)
	}
	r.executor = r.Executor().Ready()
	r.edge = r.Edge(r.edgeConfig).Ready()
	r.AwaitEdges()
	r.addCredential("rack", board.Username, board.Password)
	r.plan = r.Plan(`{"name": "repave", "max_retries": 0, "repave": {"force": true}}`)
	return r
}

func (r *rack) addCredential(id, username, password string) {
	login := &v1.Credential{CredentialId: id, Username: username, Password: password}
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: login}))(r)
}

func (r *rack) put(image *v1.Image) {
	r.Helper()
	image.ImageId = "os"
	harness.Must(r.Images.PutImage(r.Ctx, &v1.PutImageRequest{Image: image}))(r)
}

// prepare stores the image "os", and requires the phase that its preparation ends in.
func (r *rack) prepare(image *v1.Image, want v1.ImageStatus_Phase) *v1.ImageStatus {
	r.Helper()
	r.put(image)
	var status *v1.ImageStatus
	r.Until("the image is prepared", func() bool {
		status = harness.Must(r.Images.GetImage(r.Ctx, &v1.GetImageRequest{ImageId: "os"}))(r).GetStatus()
		return status.GetPhase() != v1.ImageStatus_PREPARING
	})
	if status.GetPhase() != want {
		r.Fatalf("the image is %v, and not %v", status, want)
	}
	return status
}

// onEdge copies a file into the edge's folder, and returns an image of it.
func (r *rack) onEdge(file []byte) *v1.Image {
	r.File("files/os.img", string(file))
	return &v1.Image{Url: "/files/os.img", Checksum: diskimage.SHA256(file)}
}

// cli runs the metalrun command, and requires its exit code.
func (r *rack) cli(wantCode int, format string, args ...any) string {
	r.Helper()
	cmd := exec.CommandContext(r.Ctx, harness.Program(r, "metalrun"), strings.Fields(fmt.Sprintf(format, args...))...)
	cmd.Env = []string{"METALRUN_URL=http://" + r.APIAddr, "METALRUN_TOKEN=" + harness.Token, "XDG_CONFIG_HOME=" + r.Dir}
	output, _ := cmd.CombinedOutput() // the exit code tells
	if cmd.ProcessState.ExitCode() != wantCode {
		r.Fatalf("%s exited %d, and not %d:\n%s", cmd, cmd.ProcessState.ExitCode(), wantCode, output)
	}
	return string(output)
}

// mirror is a web server with /os.img and its /SHA256SUMS.
type mirror struct {
	*httptest.Server
	mu    sync.Mutex
	files map[string][]byte
	// before, if set, sees each request first, and reports whether it is to be served.
	before func(http.ResponseWriter, *http.Request) bool
}

func newMirror(t *testing.T, file []byte) *mirror {
	m := &mirror{}
	m.publish(file)
	m.Server = httptest.NewUnstartedServer(m)
	t.Cleanup(m.Close)
	return m
}

func (m *mirror) publish(file []byte) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.files = map[string][]byte{"/os.img": file, "/SHA256SUMS": []byte(diskimage.SHA256(file) + "  os.img\n")}
}

func (m *mirror) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	if m.before != nil && !m.before(w, req) {
		return
	}
	m.mu.Lock()
	file, found := m.files[req.URL.Path]
	m.mu.Unlock()
	if !found {
		http.NotFound(w, req)
		return
	}
	w.Header().Set("ETag", `"`+diskimage.SHA256(file)+`"`)
	http.ServeContent(w, req, "", time.Time{}, bytes.NewReader(file))
}

func (m *mirror) latest() *v1.Image {
	return &v1.Image{Url: m.URL + "/os.img", ChecksumUrl: m.URL + "/SHA256SUMS"}
}

const diskSize = 72 << 20

var oldData = bytes.Repeat([]byte{0xa5}, diskSize)

// machine is a registered board with a disk. It boots by UEFI.
type machine struct {
	*board.Board
	rack     *rack
	id, disk string
}

func (r *rack) add(edits ...func(*v1.MachineSpec)) *machine {
	r.machines++
	id := fmt.Sprint("m-", r.machines)
	m := &machine{Board: board.New(fmt.Sprintf("02:00:00:00:00:%02x", r.machines)), rack: r, id: id}
	m.disk = r.File(id+".disk", string(oldData))
	spec := &v1.MachineSpec{BmcEndpoint: m.Redfish(r), BmcCredentialRef: "rack", MacAddresses: []string{m.MAC}, Image: "os"}
	for _, edit := range edits {
		edit(spec)
	}
	r.RegisterMachine(&v1.Machine{MachineId: id, Spec: spec})
	return m
}

func (m *machine) start() *v1.Run { return m.rack.Start(m.id, m.rack.plan) }

var installerArgument = regexp.MustCompile(`metalrun\.(edge|token|pin)=(\S+)`)

// netboot waits until the board is started from the network, and does what its boot script says.
func (m *machine) netboot() error {
	r := m.rack
	r.Until(m.id+" netboots", func() bool { return m.Has(board.Start + "Pxe") })
	m.History()
	_, script := r.edge.Get("/boot/v1/bootscript?mac=" + m.MAC)
	args := map[string]string{}
	for _, match := range installerArgument.FindAllStringSubmatch(script, -1) {
		args[match[1]] = match[2]
	}
	agent := &installer.Installer{Edge: args["edge"], Token: args["token"], Pin: args["pin"], Machine: m, Console: io.Discard}
	return agent.Run(r.Ctx)
}

// repave requires that a run succeeds, and leaves an image on the disk. It returns the run's log.
func (m *machine) repave(want []byte) string {
	r := m.rack
	r.Helper()
	run := m.start()
	r.AwaitLog(run, "waiting for the installer")
	r.OK(m.netboot())
	r.Succeeds(run)
	m.wantImage(want)
	return r.LogText(run, "")
}

// wantImage compares all but the ends, where the partition table is made to fit the disk.
func (m *machine) wantImage(want []byte) {
	m.rack.Helper()
	const end = 1 << 20
	got := harness.Must(os.ReadFile(m.disk))(m.rack)
	if !bytes.Equal(got[end:diskimage.Size-end], want[end:diskimage.Size-end]) {
		m.rack.Fatalf("the disk of %s does not hold the image", m.id)
	}
}

func (m *machine) wantUntouched() {
	m.rack.Helper()
	if history := m.History(); len(history) > 0 {
		m.rack.Fatalf("the power of %s did %q", m.id, history)
	}
	m.wantOldData()
}

func (m *machine) wantOldData() {
	m.rack.Helper()
	if !bytes.Equal(harness.Must(os.ReadFile(m.disk))(m.rack), oldData) {
		m.rack.Fatalf("the disk of %s has been written", m.id)
	}
}

func (m *machine) Hardware(context.Context) (*v1.Hardware, error) {
	return &v1.Hardware{
		BootMode:    "uefi",
		MemoryBytes: 1 << 30,
		Disks:       []*v1.Disk{{Name: "/dev/the-file", SizeBytes: diskSize, SectorBytes: 512}},
		Nics:        []*v1.Nic{{MacAddress: m.MAC}},
	}, nil
}

func (m *machine) OpenDisk(string) (*os.File, error) { return os.OpenFile(m.disk, os.O_RDWR, 0) }
func (m *machine) Serials() []string                 { return nil }
func (m *machine) UndrivenNICs() []string            { return nil }
func (m *machine) SetClock(time.Time) error          { return nil }
func (m *machine) SaveClock() error                  { return nil }

func (m *machine) UEFIVariables() (uefi.Variables, error) {
	return "", errors.New("a board has none")
}

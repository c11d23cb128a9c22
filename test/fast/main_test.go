// Package fast_test drives fast repaves through the real servers, a real sshd and the real installer. Only the kexecs are
// pretended: the launcher takes notes, and the test starts the installer with what that was given.
package fast_test

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/control/secrets"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/internal/installer/uefi"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/datacenter"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/harness"
	"github.com/metalrun/metalrun/test/launchstub"
	"github.com/metalrun/metalrun/test/sshd"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

const diskSize = 64 << 20

// rig is a site with the machine "m".
type rig struct {
	*harness.Site
	executor, edge *harness.Server
	board          *board.Board
	host           *sshd.Server
	stub           launchstub.Stub
	machine        *v1.Machine
	disk           string
}

func newRig(t *testing.T, kexecTimeout time.Duration) *rig {
	t.Parallel()
	r := &rig{Site: harness.New(t), board: board.New(launchstub.MAC), stub: launchstub.Stub(t.TempDir())}
	r.board.UEFI = false
	r.Config.Lease = 3 * time.Second
	r.Config.DefaultProvider = "datacenter"
	r.Config.Providers["datacenter"] = server.ProviderConfig{Datacenter: &datacenter.Config{KexecTimeout: kexecTimeout}}
	r.APIServer().Ready()
	r.executor = r.Executor()
	r.disk = r.File("disk", strings.Repeat("\xa5", diskSize))

	edge := r.EdgeConfig()
	files := filepath.Join(edge.FilesDir, "installer/amd64")
	r.OK(os.MkdirAll(files, 0o700))
	for _, name := range []string{"vmlinuz", "initrd", "launcher"} {
		r.OK(os.WriteFile(filepath.Join(files, name), r.stub.Program(edge.EdgeID, edge.BootAddr), 0o600))
	}
	r.edge = r.Edge(edge).Ready()
	r.addImage(filepath.Join(edge.FilesDir, "os.img"))

	put := func(credential *v1.Credential) *v1.Credential {
		return harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: credential}))(t)
	}
	put(&v1.Credential{CredentialId: "bmc", Username: board.Username, Password: board.Password})
	account := harness.Must(user.Current())(t)
	login := put(&v1.Credential{CredentialId: "login", Username: account.Username, PrivateKey: harness.Must(secrets.NewSSHKey())(t)})
	r.host = sshd.Start(t, login.GetPublicKey())
	r.machine = &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{
		BmcEndpoint: r.board.Redfish(t), BmcCredentialRef: "bmc",
		SshEndpoint: r.host.Addr, SshCredentialRef: "login",
		MacAddresses: []string{launchstub.MAC}, Image: "os",
	}}
	r.RegisterMachine(r.machine)
	return r
}

func (r *rig) addImage(path string) {
	r.OK(os.WriteFile(path, bytes.Repeat([]byte("x"), 4<<20), 0o600))
	partition := exec.Command("/usr/sbin/sfdisk", "-q", "--wipe=never", "--no-reread", "--no-tell-kernel", path)
	partition.Stdin = strings.NewReader("label: dos\n1M,2M,83,*\n")
	r.OK(partition.Run())
	digest := sha256.Sum256(harness.Must(os.ReadFile(path))(r))
	image := &v1.Image{ImageId: "os", Url: "/files/os.img", Sha256: fmt.Sprintf("%x", digest)}
	harness.Must(r.Images.PutImage(r.Ctx, &v1.PutImageRequest{Image: image}))(r)
}

func (r *rig) removeBMC() {
	r.machine.Spec.BmcEndpoint = ""
	r.RegisterMachine(r.machine)
}

func (r *rig) repave() *v1.Run {
	return harness.Must(r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: "m", Type: "REPAVE", Fast: true}))(r)
}

func (r *rig) cancel(run *v1.Run) {
	harness.Must(r.Runs.CancelRun(r.Ctx, &v1.CancelRunRequest{RunId: run.GetRunId()}))(r)
}

func (r *rig) awaitKexec() {
	r.Until("the OS is told to stop", func() bool { return r.stub.Starts() > 0 })
}

func (r *rig) diskIsUntouched() bool {
	return bytes.Count(harness.Must(os.ReadFile(r.disk))(r), []byte{0xa5}) == diskSize
}

// guest is an installer, and the machine beneath it.
type guest struct {
	*rig
	// beforeLoad, if set, runs when the disk is written.
	beforeLoad func() error
	// left is "kexec" or "reboot", once the installer has done that.
	left  atomic.Value
	ended chan error
}

// startInstaller does what the kernel that the launcher was given would.
func (r *rig) startInstaller(beforeLoad func() error) *guest {
	g := &guest{rig: r, beforeLoad: beforeLoad, ended: make(chan error, 1)}
	in := &installer.Installer{
		Edge:    r.stub.Argument("metalrun.edge"),
		Token:   r.stub.Argument("metalrun.token"),
		Pin:     r.stub.Argument("metalrun.pin"),
		BootMAC: harness.Must(mac.Parse(r.stub.Argument("BOOTIF")))(r),
		Machine: g,
		Starter: g,
		Console: harness.Must(os.Create(filepath.Join(r.TempDir(), "console")))(r),
	}
	connect := func(context.Context) error { return nil }
	go func() { g.ended <- in.ServeLaunched(r.Ctx, launch.Handover{Patience: time.Minute}, connect) }()
	return g
}

// wantEnd waits for the installer's end, and requires how it has left, which may be "".
func (g *guest) wantEnd(how string) {
	g.Helper()
	err := <-g.ended
	if left, _ := g.left.Load().(string); left != how {
		g.Fatalf("the installer left by %q and not by %q: %v", left, how, err)
	}
}

func (g *guest) Load(*v1.Disk, bool) (string, error) {
	if g.beforeLoad == nil {
		return "a kernel", nil
	}
	return "a kernel", g.beforeLoad()
}

func (g *guest) Kexec() error  { return g.leave("kexec") }
func (g *guest) Reboot() error { return g.leave("reboot") }

// leave lets the sshd pass for the new OS.
func (g *guest) leave(how string) error {
	g.left.CompareAndSwap(nil, how)
	pin := &v1.AcceptPinRequest{Peer: providers.SSHPeer("m"), Identity: g.host.HostKey("ed25519")}
	_, err := g.Pins.AcceptPin(g.Ctx, pin)
	if err != nil {
		g.Abort(err)
	}
	return nil
}

func (g *guest) Hardware(context.Context) (*v1.Hardware, error) {
	return &v1.Hardware{
		BootMode:    "bios",
		MemoryBytes: 1 << 30,
		Disks:       []*v1.Disk{{Name: g.disk, SizeBytes: diskSize, SectorBytes: 512}},
		Nics:        []*v1.Nic{{MacAddress: launchstub.MAC}},
	}, nil
}

func (*guest) OpenDisk(name string) (*os.File, error) { return os.OpenFile(name, os.O_RDWR, 0) }
func (*guest) UEFIVariables() (uefi.Variables, error) { return "", errors.ErrUnsupported }
func (*guest) Serials() []string                      { return nil }
func (*guest) UndrivenNICs() []string                 { return nil }
func (*guest) SetClock(time.Time) error               { return nil }
func (*guest) SaveClock() error                       { return nil }

//go:build lab

// Package lab_test boots virtual machines against the real programs. Run it with "make test-lab".
package lab_test

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/internal/lab/netns"
	"github.com/metalrun/metalrun/internal/lab/postgres/pgtest"
	"github.com/metalrun/metalrun/test/harness"
)

func TestMain(m *testing.M) {
	if err := netns.Enter(); err != nil {
		log.Fatal(err)
	}
	if err := lab.WhyNotKVM(); err != nil {
		log.Printf("KVM cannot be used here (%v), so VMs are emulated", err)
	}
	harness.Patience = 60 * time.Minute
	pgtest.Main(m)
}

// rack is a site on a lab network.
type rack struct {
	*harness.Site
	network             *lab.Network
	edgeConfig          edge.Config
	api, executor, edge *harness.Server
}

// newRack is startRack for a test that runs beside others.
func newRack(t *testing.T, options ...func(*rack)) *rack {
	t.Parallel()
	return startRack(t, options...)
}

// startRack starts a site whose edge serves DHCP, unless an option changes that.
func startRack(t *testing.T, options ...func(*rack)) *rack {
	r := &rack{Site: harness.New(t), network: harness.Must(lab.NewNetwork())(t)}
	r.Config.DefaultProvider = "datacenter"
	r.api = r.APIServer().Ready()
	r.edgeConfig = r.EdgeConfig()
	r.network.Serve(&r.edgeConfig)
	image := harness.Must(lab.Stage(r.edgeConfig.FilesDir, filepath.Join(harness.Root(), "bin/boot"), labImage()))(t)
	for _, option := range options {
		option(r)
	}
	r.executor = r.Executor().Ready()
	r.edge = r.Edge(r.edgeConfig).Ready()
	r.addImage(image)
	harness.Must(r.Credentials.PutCredential(r.Ctx, &v1.PutCredentialRequest{Credential: lab.Credential}))(t)
	return r
}

func labImage() string { return filepath.Join(harness.Root(), "bin/lab-image") }

func (r *rack) addImage(image *v1.Image) {
	harness.Must(r.Images.PutImage(r.Ctx, &v1.PutImageRequest{Image: image}))(r)
}

// vm is a registered machine.
type vm struct {
	*lab.Machine
	*rack
}

// oldData fills every disk at the start, because blank ones would hide bytes that were not written.
var oldData = bytes.Repeat([]byte{0xa5}, 4<<20)

func (r *rack) add(spec lab.Spec) vm {
	spec.OnDeath = r.Abort
	machine := harness.Must(r.network.NewMachine(spec, r.Dir))(r)
	m := vm{machine, r}
	r.Cleanup(func() {
		machine.Close()
		if r.Failed() {
			r.Logf("console of %s:\n%s", m.ID, m.ConsoleTail())
		}
	})
	for i := range spec.Disks {
		file := harness.Must(os.OpenFile(m.DiskPath(i), os.O_WRONLY, 0))(r)
		for range lab.DiskSize / len(oldData) {
			harness.Must(file.Write(oldData))(r)
		}
		r.OK(file.Close())
	}
	r.RegisterMachine(m.Record())
	return m
}

// untouched counts the blocks of a disk that still hold the old data, and says whether that is all of them.
func (m vm) untouched(disk int) (blocks int, all bool) {
	file := harness.Must(os.Open(m.DiskPath(disk)))(m)
	block := make([]byte, len(oldData))
	defer file.Close()
	for range lab.DiskSize / len(block) {
		harness.Must(io.ReadFull(file, block))(m)
		if bytes.Equal(block, oldData) {
			blocks++
		}
	}
	return blocks, blocks == lab.DiskSize/len(block)
}

func (m vm) wantUnbootable() {
	m.Helper()
	file := harness.Must(os.Open(m.DiskPath(0)))(m)
	ends := make([]byte, 2<<20)
	defer file.Close()
	harness.Must(file.ReadAt(ends[:1<<20], 0))(m)
	harness.Must(file.ReadAt(ends[1<<20:], lab.DiskSize-1<<20))(m)
	if !bytes.Equal(ends, make([]byte, len(ends))) {
		m.Fatal("the half-written disk has something where its partition tables go")
	}
}

func (m vm) console() string {
	text, _ := os.ReadFile(m.ConsolePath())
	return string(text)
}

func (m vm) awaitConsole(text string) {
	m.Helper()
	m.Until("the console shows "+text, func() bool {
		time.Sleep(200 * time.Millisecond)
		return strings.Contains(m.console(), text)
	})
}

func (m vm) status() *v1.MachineStatus {
	return harness.Must(m.Machines.GetMachine(m.Ctx, &v1.GetMachineRequest{MachineId: m.ID}))(m).GetStatus()
}

func (m vm) run(steps ...string) *v1.Run { return m.Start(m.ID, m.Plan(steps...)) }

const netboot = `{"name": "netboot", "netboot": {"mode": "pxe"}}`

func repave(image string) string {
	return fmt.Sprintf(`{"name": "repave", "timeout_seconds": 600, "max_retries": 0, "repave": {"image": %q}}`, image)
}

func reboot(mode string) string {
	return fmt.Sprintf(`{"name": "reboot", "timeout_seconds": 600, "max_retries": 0, "reboot": {"mode": %q}}`, mode)
}

func asRoot(command string) string {
	return fmt.Sprintf(`{"name": "ssh", "max_retries": 0, "ssh": {"sudo": true, "command": %q}}`, command)
}

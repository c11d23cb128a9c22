package edge

import (
	"cmp"
	"context"
	"fmt"
	"hash/crc32"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// caller is who asks: the host that it asked for, and where from.
type caller struct {
	host string
	from net.Addr
}

// bootScript answers with a MAC's iPXE script. Its errors are gRPC statuses.
func (e *edge) bootScript(macText string, c caller) (body []byte, err error) {
	defer func() { e.count(bootScript, err) }()
	t := e.table.Load()
	if t == nil {
		return nil, status.Error(codes.Unavailable, errNotReady.Error())
	}
	addr, err := mac.Parse(macText)
	if err != nil {
		return nil, status.Errorf(codes.InvalidArgument, "mac: %v", err)
	}
	f := t.byAddr(addr)
	host := cmp.Or(e.AdvertiseAddr, c.host)

	s := f.cachedScript(host)
	if s == nil {
		s, err = e.renderScript(f, addr, host)
		if err != nil {
			return nil, e.renderFailed(f.machine, bootScript, addr, c, err)
		}
	}
	e.reporter.saw(f.machine, bootScript, addr, c.from, s.target)
	return s.body, nil
}

func (e *edge) renderScript(f found, addr mac.Addr, host string) (s *script, err error) {
	m := f.resolve()
	done := e.awaitTurn(m)
	defer done()

	self := boot.Edge{Addr: host, InstallerArgs: e.InstallerArgs}
	s = &script{own: f.own, role: f.role, host: strings.Clone(host)}
	s.target, _ = m.Target()
	if s.target == boot.Installer {
		self.Pin, err = e.installerPin(m.Entry.GetArchitecture())
		if err != nil {
			return nil, err
		}
	}
	s.body, err = m.Script(addr.String(), self)
	if err != nil {
		return nil, err
	}
	if e.log.Enabled(context.Background(), slog.LevelDebug) {
		e.log.Debug("rendered a boot script", "mac", addr.String(), "machine", m.Entry.GetMachineId(), "target", s.target)
	}
	// The installer's script depends on files and a certificate, so it is made each time.
	if f.nic != nil && s.target != boot.Installer {
		f.nic.script.Store(s)
	}
	return s, nil
}

// installerPin returns the pin for the installer's script, if this edge is able to start the installer.
func (e *edge) installerPin(architecture string) (string, error) {
	kernel, initrd := boot.InstallerFiles(architecture)
	for _, name := range []string{kernel, initrd} {
		file, _, err := e.openFile(name)
		if err != nil {
			return "", fmt.Errorf("edge %s has no %s in its --files-dir; build it with make installer", e.EdgeID, name)
		}
		file.Close()
	}
	id := e.identity.Load()
	if id == nil {
		return "", fmt.Errorf("edge %s has no certificate yet", e.EdgeID)
	}
	return id.pin, nil
}

// cloudInit answers with one file of a machine's seed. An instanceID replaces the machine's. Its errors are
// gRPC statuses.
func (e *edge) cloudInit(machineID, file, instanceID string, c caller) (body []byte, err error) {
	index := slices.Index(boot.CloudInitFiles, file)
	if index < 0 {
		return nil, status.Errorf(codes.NotFound, "the cloud-init files are %s", strings.Join(boot.CloudInitFiles, ", "))
	}
	kind := firstCloudInitFile + resource(index)
	defer func() { e.count(kind, err) }()
	t := e.table.Load()
	if t == nil {
		return nil, status.Error(codes.Unavailable, errNotReady.Error())
	}
	f := t.byID(machineID)
	if f.machine == nil {
		return nil, status.Errorf(codes.NotFound, "there is no machine %.200q", machineID)
	}
	m := f.resolve()
	done := e.awaitTurn(m)
	defer done()
	m.Entry.InstanceId = cmp.Or(instanceID, m.Entry.GetInstanceId())
	body, err = m.CloudInit(file)
	if err != nil {
		return nil, e.renderFailed(f.machine, kind, mac.Addr{}, c, err)
	}
	e.reporter.saw(f.machine, kind, mac.Addr{}, c.from, "")
	return body, nil
}

// awaitTurn lets one costly render run at a time, of the profiles that a tenant can write. However often those
// are asked for, they take one core and the memory of one render.
func (e *edge) awaitTurn(m boot.Machine) (done func()) {
	if !m.Own.Costly() {
		return func() {}
	}
	// The requests for one machine first wait for each other, so that a flood of them is only one in the line.
	hash := crc32.ChecksumIEEE([]byte(m.Entry.GetMachineId()))
	own := &e.costlyMachines[hash%uint32(len(e.costlyMachines))]
	own.Lock()
	e.costlyRender.Lock()
	return func() {
		e.costlyRender.Unlock()
		own.Unlock()
	}
}

func (e *edge) renderFailed(m *machine, kind resource, addr mac.Addr, c caller, err error) error {
	sinceReported := uint32(time.Now().Unix()) - m.reported[kind].Load()
	if sinceReported >= quietSeconds {
		e.log.Warn("could not answer a machine", "machine", m.id, "resource", resourceNames[kind], "error", err)
	}
	e.reporter.saw(m, kind, addr, c.from, "error: "+err.Error())
	return status.Errorf(codes.Internal, "machine %s: %s", m.id, clip(err.Error()))
}

func (e *edge) count(kind resource, err error) {
	outcome := answered
	switch status.Code(err) {
	case codes.InvalidArgument, codes.NotFound:
		outcome = refused
	case codes.Internal, codes.Unavailable:
		outcome = failed
	}
	e.metrics.requests[kind][outcome].Inc()
}

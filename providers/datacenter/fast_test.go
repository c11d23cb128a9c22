package datacenter

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/launchstub"
)

// fastJob is a job with one offer at a time, which the kexec or a netboot takes.
type fastJob struct {
	*providertest.Job
	stub  launchstub.Stub
	board *board
	offer *v1.LaunchOffer
	// kexecWorks means that the installer calls as soon as the OS is told to stop, and isLate only as it is given up.
	kexecWorks, isLate bool

	token            string
	netbootsAtOffer  int32
	offeredWhileOn   bool
	started, byKexec bool
}

// look lets an installer spend the token.
func (j *fastJob) look(ctx context.Context) error {
	if err := j.AwaitEdges(ctx); err != nil {
		return err
	}
	if j.token == "" {
		return nil
	}
	j.byKexec = j.kexecWorks && j.stub.Starts() > 0 && j.stub.Argument("metalrun.token") == j.token
	if j.byKexec || j.board.netboots.Load() > j.netbootsAtOffer {
		j.started = true
		j.token = ""
	}
	return nil
}

func (j *fastJob) OfferInstaller(ctx context.Context, _ *v1.Task) error {
	if err := j.look(ctx); err != nil || j.token != "" || j.started {
		return err
	}
	j.token = rand.Text()
	j.netbootsAtOffer = j.board.netboots.Load()
	j.offeredWhileOn = j.board.IsOn()
	return j.AwaitEdges(ctx)
}

func (j *fastJob) LaunchOffers(ctx context.Context) ([]*v1.LaunchOffer, error) {
	return []*v1.LaunchOffer{j.offer}, j.AwaitEdges(ctx)
}

func (j *fastJob) InstallerToken(ctx context.Context) (string, error) {
	err := j.look(ctx)
	return j.token, err
}

func (j *fastJob) InstallerStarted(ctx context.Context) (bool, error) {
	err := j.look(ctx)
	return j.started, err
}

func (j *fastJob) AwaitInstallerStart(ctx context.Context, limit time.Duration) (bool, error) {
	_ = loop.Pause(ctx, min(limit, 50*time.Millisecond), nil) // the look sees an end
	return j.InstallerStarted(ctx)
}

func (j *fastJob) WithdrawInstaller(ctx context.Context) (bool, error) {
	j.kexecWorks = j.kexecWorks || j.isLate
	if err := j.look(ctx); err != nil {
		return false, err
	}
	j.token = ""
	return j.InstallerStarted(ctx)
}

func (j *fastJob) AwaitInstaller(ctx context.Context, _ time.Duration) (*v1.Outcome, error) {
	if err := j.look(ctx); err != nil {
		return nil, err
	}
	if !j.started {
		return nil, fmt.Errorf("no installer has started")
	}
	return &v1.Outcome{Summary: "done", Launched: j.byKexec}, nil
}

// fastMachine has a BMC, a real sshd, and an edge that serves the stub as its launcher.
type fastMachine struct {
	providertest.Subject
	t     *testing.T
	board *board
}

func newFastMachine(t *testing.T) fastMachine {
	t.Parallel()
	subject, b, _ := newRedfishMachine(t)
	return fastMachine{Subject: subject, t: t, board: b}
}

func (m fastMachine) newJob() *fastJob {
	m.board.on.Store(true)
	m.board.netboots.Store(0)
	m.board.TakeOverride()
	job := &fastJob{Job: providertest.NewJob(), stub: launchstub.Stub(m.t.TempDir()), board: m.board}
	program := job.stub.Program("edge", "192.0.2.1:7402")
	edge := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = w.Write(program) }))
	m.t.Cleanup(edge.Close)
	job.offer = &v1.LaunchOffer{EdgeId: "edge", Addresses: []string{edge.Listener.Addr().String()}}
	for _, name := range []string{"vmlinuz", "initrd", "launcher"} {
		file := &v1.LaunchFile{Name: "installer/amd64/" + name, Sha256: fmt.Sprintf("%x", sha256.Sum256(program)), SizeBytes: int64(len(program))}
		job.offer.Files = append(job.offer.Files, file)
	}
	return job
}

// install uses a new provider, as the next executor does.
func (m fastMachine) install(ctx context.Context, job *fastJob) (*providers.Installed, error) {
	provider := New(Config{KexecTimeout: 200 * time.Millisecond, NetbootTimeout: 200 * time.Millisecond})
	can, err := provider.Open(m.Machine, m.Site)
	if err != nil {
		return nil, err
	}
	return can.FastImaging.InstallFast(ctx, job, providers.FastInstallation{Installation: providers.Installation{ImageID: "os"}})
}

func TestAFastInstallCutOffAnywhereStartsOneInstaller(t *testing.T) {
	for name, c := range map[string]struct {
		prepare          func(*fastJob) error
		starts, netboots int
		summary          string
	}{
		"by kexec": {func(j *fastJob) error { j.kexecWorks = true; return nil }, 1, 0, "started by kexec"},
		"late":     {func(j *fastJob) error { j.isLate = true; return nil }, 1, 0, "started by kexec"},
		"refused":  {func(j *fastJob) error { return j.stub.Refuse("no kexec here") }, 0, 1, "no kexec here"},
		"silent":   {func(*fastJob) error { return nil }, 1, 1, "fell back to the BMC"},
	} {
		t.Run(name, func(t *testing.T) {
			m := newFastMachine(t)
			for crashAt, crashed := 1, true; crashed; crashAt++ {
				job := m.newJob()
				if err := c.prepare(job); err != nil {
					t.Fatal(err)
				}
				ctx, crash := context.WithCancel(t.Context())
				calls := 0
				job.Before = func() {
					if calls++; calls == crashAt {
						crash()
					}
				}
				installed, err := m.install(ctx, job)
				crashed = ctx.Err() != nil
				crash()
				if crashed {
					installed, err = m.install(t.Context(), job)
				}
				if err != nil {
					t.Fatalf("cut off at %d: %v", crashAt, err)
				}
				netboots := int(m.board.netboots.Load())
				if job.stub.Starts() != c.starts || netboots != c.netboots || !strings.Contains(installed.Summary, c.summary) {
					t.Fatalf("cut off at %d: %d kexecs, %d netboots, and %q", crashAt, job.stub.Starts(), netboots, installed.Summary)
				}
				if c.starts > 0 && c.netboots > 0 && job.offeredWhileOn {
					t.Fatalf("cut off at %d: the second offer was there to be taken before the power was cut", crashAt)
				}
				if override := m.board.TakeOverride(); override != "" {
					t.Fatalf("cut off at %d: the override %s is left", crashAt, override)
				}
			}
		})
	}
}

func TestAFallbackSaysWhy(t *testing.T) {
	for want, prepare := range map[string]func(fastMachine, *fastJob){
		"no ssh_endpoint":            func(m fastMachine, _ *fastJob) { m.Machine.Spec.SshEndpoint = "" },
		"check spec.architecture":    func(m fastMachine, j *fastJob) { asARM(m.Machine, j.offer) },
		"no live boot edge offers":   func(_ fastMachine, j *fastJob) { j.offer.Files = j.offer.GetFiles()[:2] },
		"another file than the edge": func(_ fastMachine, j *fastJob) { j.offer.Files[2].Sha256 = strings.Repeat("0", 64) },
		"came back in its old OS":    func(_ fastMachine, j *fastJob) { _ = j.stub.ClaimBoot("earlier") },
		"has not called in 200ms":    func(fastMachine, *fastJob) {},
		"differs from the pinned": func(m fastMachine, _ *fastJob) {
			_ = m.Site.Trust(m.t.Context(), providers.SSHPeer("m"), "ssh-ed25519 other")
		},
	} {
		t.Run(want, func(t *testing.T) {
			m := newFastMachine(t)
			job := m.newJob()
			prepare(m, job)
			installed, err := m.install(t.Context(), job)
			if err != nil || !strings.Contains(installed.Summary, want) || m.board.netboots.Load() != 1 {
				t.Fatalf("got %+v, %v", installed, err)
			}
		})
	}
}

func asARM(machine *v1.Machine, offer *v1.LaunchOffer) {
	machine.Spec.Architecture = "arm64"
	for _, file := range offer.GetFiles() {
		file.Name = strings.Replace(file.GetName(), "amd64", "arm64", 1)
	}
}

func TestWithNoBMCAFailedKexecFailsForGood(t *testing.T) {
	m := newFastMachine(t)
	m.Machine.Spec.BmcEndpoint = ""
	job := m.newJob()
	_, err := m.install(t.Context(), job)
	if !providers.IsPermanent(err) || !strings.Contains(err.Error(), "went silent") || job.token != "" {
		t.Fatalf("got %v, and the token is %q", err, job.token)
	}
}

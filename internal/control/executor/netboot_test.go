package executor

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/store"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers"
)

// installing offers the installer and waits for it. It sends the attempt's id once the edges know.
func installing(offered chan<- string, netbootTimeout time.Duration) *scripted {
	return &scripted{install: func(ctx context.Context, job providers.Job) (*providers.Installed, error) {
		if err := job.OfferInstaller(ctx, &v1.Task{}); err != nil {
			return nil, err
		}
		offered <- job.ID()
		outcome, err := job.AwaitInstaller(ctx, netbootTimeout)
		return &providers.Installed{InstanceID: job.ID(), SSHHostKey: outcome.GetSshHostKey()}, err
	}}
}

// sync copies the boot tables as an edge would, reports that, and returns the machine's entry.
func (r *rig) sync(edge string, sightings ...*v1.Sighting) (entry *v1.BootEntry) {
	r.Helper()
	r.ok(r.Relay(r.ctx))
	position, err := r.BootChanges(r.ctx, nil, func(changes *v1.BootChanges) error {
		entry = changes.GetEntries()[0]
		return nil
	})
	r.ok(err)
	r.ok(r.ReportEdge(r.ctx, &v1.ReportEdgeRequest{EdgeId: edge, Position: position, Sightings: sightings}))
	return entry
}

func (r *rig) logSoFar(run *v1.Run) (data []byte) {
	chunks, _, _ := r.Logs(r.ctx, run.GetRunId(), 0)
	for _, chunk := range chunks {
		data = append(data, chunk.GetData()...)
	}
	return data
}

func TestTheInstallerIsOfferedOnceEveryLiveEdgeKnows(t *testing.T) {
	offered := make(chan string, 1)
	r := newRig(t, installing(offered, time.Hour))
	if token := r.sync("slow").GetInstallerToken(); token != "" {
		t.Fatal("an idle machine has an installer token")
	}
	r.executor()
	run := r.start(repaveStep)
	r.await(ofType("boot.installer_offered"))
	token := r.sync("quick").GetInstallerToken()
	for !bytes.Contains(r.logSoFar(run), []byte("waiting for boot edge slow")) {
		r.ok(loop.Pause(r.ctx, 50*time.Millisecond, nil))
	}
	if len(offered) > 0 {
		t.Fatal("the step went on without the slow edge")
	}
	r.sync("slow")
	id := <-offered

	report := func(req *v1.ReportRequest) error {
		req.AttemptId = id
		return r.Report(r.ctx, req)
	}
	if err := report(&v1.ReportRequest{Sequence: 1}); !errors.Is(err, store.ErrAttemptOver) {
		t.Fatalf("a report before enrolment gave %v", err)
	}
	enrolments := []struct{ token, key, want string }{
		{token: "guess", key: "k"},
		{token: token, key: "k", want: id},
		{token: token, key: "k", want: id},
		{token: token, key: "other"},
	}
	for _, c := range enrolments {
		got, err := r.Enroll(r.ctx, c.token, []byte(c.key))
		accepted := err == nil
		wantAccepted := c.want != ""
		if accepted != wantAccepted || (accepted && got != c.want) {
			t.Fatalf("%+v gave %q, %v", c, got, err)
		}
	}
	if r.sync("quick").GetInstallerToken() != "" {
		t.Fatal("the spent token is still in the boot tables")
	}
	attempt, err := r.Attempt(r.ctx, id)
	r.ok(err)
	if attempt.Task.GetSerial() != "S1" || len(attempt.Task.GetMacAddresses()) != 1 {
		t.Fatalf("the task does not identify the machine: %v", attempt.Task)
	}

	for range 2 {
		r.ok(report(&v1.ReportRequest{Sequence: 1, OverwritingOs: true, Lines: []*v1.InstallerLine{{Text: "writing"}}}))
	}
	r.ok(report(&v1.ReportRequest{Sequence: 2, Outcome: &v1.Outcome{SshHostKey: "ssh-ed25519 new"}}))
	r.wantStep(r.ended(run), v1.StepStatus_SUCCEEDED, 0, "")
	pinned, err := r.site.Pinned(r.ctx, "ssh:m")
	r.ok(err)
	logged := string(r.log(run, store.SourceInstaller, "stdout"))
	if pinned != "ssh-ed25519 new" || logged != "writing\n" {
		t.Fatalf("pinned %q, logged %q", pinned, logged)
	}
	if got := r.sync("quick").GetInstanceId(); got != id {
		t.Fatalf("the boot tables have the instance id %q, want %q", got, id)
	}
	if err := r.site.Trust(r.ctx, "ssh:m", "ssh-ed25519 other"); !errors.Is(err, providers.ErrPinChanged) {
		t.Fatalf("another host key gave %v", err)
	}
}

func TestACancelTakesAwayTheInstallersLeave(t *testing.T) {
	for name, enrol := range map[string]bool{"before it starts": false, "while it writes": true} {
		t.Run(name, func(t *testing.T) {
			offered := make(chan string, 1)
			r := newRig(t, installing(offered, time.Hour))
			r.executor()
			run := r.start(repaveStep)
			r.await(ofType("boot.installer_offered"))
			token := r.sync("edge").GetInstallerToken()
			id := <-offered
			if enrol {
				_, err := r.Enroll(r.ctx, token, []byte("k"))
				r.ok(err)
			}
			_, err := r.CancelRun(r.ctx, run.GetRunId())
			r.ok(err)

			_, enrolErr := r.Enroll(r.ctx, token, []byte("k"))
			reportErr := r.Report(r.ctx, &v1.ReportRequest{AttemptId: id, Sequence: 1})
			tokenLeft := r.sync("edge").GetInstallerToken()
			if enrolErr == nil || !errors.Is(reportErr, store.ErrAttemptOver) || tokenLeft != "" {
				t.Fatalf("after the cancel, Enroll gave %v and Report %v", enrolErr, reportErr)
			}
		})
	}
}

func TestAMachineThatNeverNetbootsIsToldHowFarItCame(t *testing.T) {
	for want, seen := range map[string][]*v1.Sighting{
		"no boot edge heard from it; check that its boot NIC is one of 52:54:00:00:00:01": nil,
		"never fetched its boot script": {{MachineId: "m", Resource: "dhcp"}},
		"the installer never called":    {{MachineId: "m", Resource: "bootscript", Outcome: "installer"}},
	} {
		t.Run(want, func(t *testing.T) {
			r := newRig(t, installing(make(chan string, 1), time.Second))
			r.executor()
			step := proto.CloneOf(repaveStep)
			step.MaxRetries = proto.Int32(0)
			run := r.start(step)
			r.await(ofType("boot.installer_offered"))
			r.sync("edge", seen...)
			r.wantStep(r.ended(run), v1.StepStatus_FAILED, 0, want)
		})
	}
}

func TestTheLogShowsEachStageOfANetboot(t *testing.T) {
	r := newRig(t, installing(make(chan string, 1), time.Hour))
	r.executor()
	run := r.start(repaveStep)
	r.await(ofType("boot.installer_offered"))
	var want string
	for _, stage := range []struct{ resource, outcome, line string }{
		{"dhcp", "offered 192.0.2.1", "DHCP: offered 192.0.2.1\n"},
		{"loader", "snponly.efi", "loader: snponly.efi\n"},
		{"dhcp", "again, from iPXE", ""},
		{"bootscript", "installer", "boot script: installer\n"},
		{"kernel", "vmlinuz", "kernel: vmlinuz\n"},
	} {
		r.sync("edge", &v1.Sighting{MachineId: "m", Resource: stage.resource, Outcome: stage.outcome})
		want += stage.line
		for !bytes.Contains(r.logSoFar(run), []byte(want)) {
			r.ok(loop.Pause(r.ctx, 20*time.Millisecond, nil))
		}
	}
}

func TestWithNoLiveEdgeNothingIsPoweredOn(t *testing.T) {
	offered := make(chan string, 1)
	r := newRig(t, installing(offered, time.Hour))
	r.executor()
	step := proto.CloneOf(repaveStep)
	step.MaxRetries = proto.Int32(0)
	step.TimeoutSeconds = proto.Int32(2)
	run := r.start(step)
	r.wantStep(r.ended(run), v1.StepStatus_FAILED, 0, "none is live")
	if len(offered) > 0 {
		t.Fatal("the step went on")
	}
}

package images_test

import (
	"bytes"
	"fmt"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/harness"
)

// wantRefused requires that a run, its dry run and a rollout are all refused.
func (m *machine) wantRefused(parts ...string) {
	r := m.rack
	r.Helper()
	check := func(err error) {
		r.Helper()
		if status.Code(err) != codes.FailedPrecondition {
			r.Fatalf("got %v, want a refusal", err)
		}
		harness.Contains(r, err.Error(), parts...)
	}
	for _, dry := range []bool{true, false} {
		_, err := r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: m.id, Type: "REPAVE", PlanId: r.plan, ValidateOnly: dry})
		check(err)
	}
	rollout := &v1.StartRolloutRequest{RequestId: "refused", Filter: "machine_id=" + m.id, Type: "REPAVE", PlanId: r.plan}
	_, err := r.Rollouts.StartRollout(r.Ctx, rollout)
	check(err)
	m.wantUntouched()
}

func TestABadImageRefusesTheRun(t *testing.T) {
	r := newRack(t)
	m := r.add()

	tampered := r.onEdge(diskimage.New(t, "uefi"))
	tampered.Checksum = strings.Repeat("0", 64)
	r.prepare(tampered, v1.ImageStatus_FAILED)
	m.wantRefused("image os cannot be used", "checksum")
	harness.Contains(t, r.cli(3, "doctor %s", m.id), "os cannot be used")

	r.prepare(r.onEdge(bytes.Repeat([]byte("no disk\n"), 1<<20)), v1.ImageStatus_FAILED)
	m.wantRefused("image os cannot be used", "partition table")

	r.File("files/MD5SUMS", strings.Repeat("a", 32)+"  os.img\n")
	harness.Contains(t, r.cli(1, "image add os --url /files/os.img --checksum-url /files/MD5SUMS"), "too weak")
}

func TestAFileThatComesLaterIsFoundByTheNextRun(t *testing.T) {
	r := newRack(t)
	m := r.add()
	file := diskimage.New(t, "uefi")
	added := r.cli(0, "image add os --url /files/os.img --sha256 sha256:%s", diskimage.SHA256(file))
	harness.Contains(t, added, "FAILED", "cannot be used yet")
	m.wantRefused("image os cannot be used", "/files/os.img")
	r.onEdge(file)
	m.repave(file)
}

func TestAnImageThatDoesNotFitRefusesTheRun(t *testing.T) {
	r := newRack(t)
	r.prepare(r.onEdge(diskimage.New(t, "bios")), v1.ImageStatus_READY)
	r.add(func(spec *v1.MachineSpec) { spec.BootMode = "UEFI" }).wantRefused("boots only by BIOS, and the machine boots by UEFI")

	// Nothing says how this one boots, so the run asks its BMC.
	unknown := r.add()
	r.Fails(unknown.start(), "boots only by BIOS", "nothing was changed")
	unknown.wantUntouched()

	file := diskimage.New(t, "uefi")
	r.prepare(r.onEdge(file), v1.ImageStatus_READY)
	r.add(func(spec *v1.MachineSpec) { spec.Architecture = "arm64" }).wantRefused("is for amd64, and the machine is arm64")

	// The first repave makes its disk known.
	unknown.repave(file)
	r.prepare(r.onEdge(append(file, bytes.Repeat([]byte{1}, diskSize)...)), v1.ImageStatus_READY)
	_, err := r.StartRun(r.Ctx, &v1.StartRunRequest{MachineId: unknown.id, Type: "REPAVE", PlanId: r.plan})
	harness.Contains(t, fmt.Sprint(err), "is too large", "/dev/the-file")
}

func TestARunWaitsForItsImageThroughATakeover(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	held := make(chan struct{})
	source.before = func(w http.ResponseWriter, req *http.Request) bool {
		if req.URL.Path == "/os.img" && req.Header.Get("Range") == "" {
			w.Header().Set("Content-Length", fmt.Sprint(len(file)))
			_, _ = w.Write(file[:2<<20])
			select {
			case <-held:
				_, _ = w.Write(file[2<<20:])
			case <-req.Context().Done():
			}
			return false
		}
		return true
	}
	source.Start()
	r.put(source.latest())
	m := r.add()
	run := m.start()
	r.AwaitLog(run, "waiting for image os to be prepared")
	r.executor.Crash()
	r.executor.Relaunch()
	m.wantUntouched()

	close(held)
	r.OK(m.netboot())
	r.Succeeds(run)
	m.wantImage(file)
}

func TestASourceThatHasGoneBadFailsTheRunBeforeItChangesAnything(t *testing.T) {
	r := newRack(t)
	source := newMirror(t, diskimage.New(t, "uefi"))
	source.Start()
	r.prepare(source.latest(), v1.ImageStatus_READY)
	source.publish(bytes.Repeat([]byte("no disk\n"), 1<<20))
	m := r.add()
	r.Fails(m.start(), "image os cannot be used", "nothing was changed")
	m.wantUntouched()
}

func (r *rack) startRollout() *v1.Rollout {
	request := &v1.StartRolloutRequest{RequestId: "all", Filter: "machine_id=*", Type: "REPAVE", PlanId: r.plan}
	return harness.Must(r.Rollouts.StartRollout(r.Ctx, request))(r)
}

func TestOneRolloutWritesOneVersion(t *testing.T) {
	r := newRack(t)
	first, newer := diskimage.New(t, "uefi"), diskimage.New(t, "uefi")
	source := newMirror(t, diskimage.New(t, "uefi"))
	source.Start()
	r.prepare(source.latest(), v1.ImageStatus_READY)
	source.publish(first)
	machines := []*machine{r.add(), r.add(), r.add()}

	r.startRollout()
	for i, m := range machines {
		r.Until("its turn has come", func() bool { return m.Has("start Pxe") })
		switch i {
		case 0:
			source.publish(newer)
		case 1:
			r.prepare(r.onEdge(newer), v1.ImageStatus_READY)
		}
		r.OK(m.netboot())
		m.wantImage(first)
	}
	r.AwaitEvent("type=rollout.succeeded")
	machines[0].repave(newer)
}

// refuseEdges makes a mirror refuse all requests while the result is false, as one would that only machines may use.
func refuseEdges(source *mirror) *atomic.Bool {
	open := &atomic.Bool{}
	source.before = func(w http.ResponseWriter, _ *http.Request) bool {
		if !open.Load() {
			w.WriteHeader(http.StatusForbidden)
			return false
		}
		return true
	}
	return open
}

func TestARolloutOfADirectImageStopsWhenThatMoves(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	gate := refuseEdges(source)
	source.Start()
	r.prepare(source.latest(), v1.ImageStatus_DIRECT)
	first, second := r.add(), r.add()

	rollout := r.startRollout()
	r.Until("its turn has come", func() bool { return first.Has("start Pxe") })
	harness.Must(r.Rollouts.PauseRollout(r.Ctx, &v1.PauseRolloutRequest{RolloutId: rollout.GetRolloutId()}))(t)
	gate.Store(true)
	r.OK(first.netboot())
	first.wantImage(file)

	gate.Store(false)
	source.publish(diskimage.New(t, "uefi"))
	harness.Must(r.Rollouts.ResumeRollout(r.Ctx, &v1.ResumeRolloutRequest{RolloutId: rollout.GetRolloutId()}))(t)
	r.Until("its turn has come", func() bool { return second.Has("start Pxe") })
	gate.Store(true)
	harness.Contains(t, fmt.Sprint(second.netboot()), "has changed since", "nothing was written")
	second.wantOldData()
}

func TestARolloutThatBeganInAnOutageTakesThePreparedImageLater(t *testing.T) {
	r := newRack(t)
	file := diskimage.New(t, "uefi")
	source := newMirror(t, file)
	gate := refuseEdges(source)
	source.Start()
	r.prepare(source.latest(), v1.ImageStatus_DIRECT)
	first, second := r.add(), r.add()

	r.startRollout()
	r.Until("its turn has come", func() bool { return first.Has("start Pxe") })
	gate.Store(true)
	r.OK(first.netboot())
	r.Until("its turn has come", func() bool { return second.Has("start Pxe") })
	gate.Store(false)
	r.OK(second.netboot())
	second.wantImage(file)
}

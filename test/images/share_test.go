package images_test

import (
	"bytes"
	"crypto/rand"
	"io"
	"strings"
	"sync"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/installer"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/diskimage"
	"github.com/metalrun/metalrun/test/stubapi"
)

// bootWith starts a run, and returns it with the installer that its boot script describes.
func (m *machine) bootWith(console io.Writer) (*v1.Run, *installer.Installer) {
	r := m.rack
	run := m.start()
	r.AwaitLog(run, "waiting for the installer")
	r.Until(m.id+" netboots", func() bool { return m.Has(board.Start + "Pxe") })
	_, script := r.edge.Get("/boot/v1/bootscript?mac=" + m.MAC)
	args := map[string]string{}
	for _, match := range installerArgument.FindAllStringSubmatch(script, -1) {
		args[match[1]] = match[2]
	}
	return run, &installer.Installer{Edge: args["edge"], Token: args["token"], Pin: args["pin"], Machine: m, Console: console}
}

// atLastChunk is a console that calls a function while its installer writes its last chunk.
type atLastChunk func()

func (f atLastChunk) Write(line []byte) (int, error) {
	if bytes.Contains(line, []byte("(100%)")) {
		f()
	}
	return len(line), nil
}

func TestARunTakesItsImageFromAnotherRunsMachine(t *testing.T) {
	r := newRack(t)
	image := diskimage.New(t, "uefi")
	// With these after its partitions, the image takes the late machine's link 20 seconds.
	for range 20 {
		block := make([]byte, 1<<20)
		_, _ = rand.Read(block[:200<<10])
		image = append(image, block...)
	}
	r.prepare(r.onEdge(image), v1.ImageStatus_READY)
	first := r.add()
	late := r.add()

	held := make(chan struct{})
	resume := make(chan struct{})
	release := sync.OnceFunc(func() { close(resume) })
	defer release()
	firstRun, firstAgent := first.bootWith(atLastChunk(func() {
		close(held)
		<-resume
	}))
	ended := make(chan error, 1)
	go func() { ended <- firstAgent.Run(r.Ctx) }()
	select {
	case <-held:
	case err := <-ended:
		t.Fatal("the first installer has ended:", err)
	}

	lateRun, lateAgent := late.bootWith(io.Discard)
	lateAgent.Edge = stubapi.NewSlowLink(t, lateAgent.Edge).Addr
	r.OK(lateAgent.Run(r.Ctx))
	release()
	r.OK(<-ended)
	r.Succeeds(firstRun)
	r.Succeeds(lateRun)
	first.wantImage(image)
	late.wantImage(image)
	log := r.LogText(lateRun, "")
	if !strings.Contains(log, "MiB came from other machines") || strings.Contains(log, "0 of the image's") {
		t.Errorf("the late run's log is\n%s", log)
	}
}

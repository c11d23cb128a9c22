package edge_test

import (
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
)

func TestTheLeastRecentlyUsedGoesAndNothingThrashes(t *testing.T) {
	s := newSite(t, roomForTwo)
	a := s.mirror.publish("a", newImage())
	b := s.mirror.publish("b", newImage())
	c := s.mirror.publish("c", newImage())
	s.ask(a, ready)
	s.ask(b, ready)
	s.ask(a, ready)
	s.ask(c, ready)
	if status := s.await(b, direct); status.GetContents() == nil || !strings.Contains(status.GetMessage(), "image_cache_bytes") {
		t.Errorf("the evicted image is %v", status)
	}
	s.wantDownloads(3)

	// After a restart it is verified once more, and pushes nothing out until somebody asks for it.
	s.restart()
	s.want(b, direct, "no room")
	s.want(a, ready)
	s.want(c, ready)
	s.wantDownloads(4)
	s.ask(b, ready)
	s.await(a, direct)
	s.want(c, ready)
}

func TestWhatNoOrderHasGoesFirstAndWhatIsPinnedNever(t *testing.T) {
	s := newSite(t, roomForTwo)
	pinned := func(name string) *v1.ImageOrder {
		file := newImage()
		order := s.mirror.publish(name, file)
		order.Version = sha(file)
		return order
	}
	old := s.mirror.publish("old", newImage())
	deleted := s.mirror.publish("deleted", newImage())
	s.ask(old, ready)
	s.ask(deleted, ready)
	s.api.Cancel(deleted)
	first := pinned("first")
	s.ask(first, ready)
	s.ask(old, ready)
	s.wantDownloads(3)

	s.ask(pinned("second"), ready)
	s.ask(old, direct, "no room")
	s.ask(&v1.ImageOrder{Image: &v1.Image{ImageId: "up", Url: s.api.Upload(newImage())}}, failed, "no room", "cannot download")
	s.wantDownloads(4)
	s.api.Cancel(first)
	s.ask(old, ready)
}

func TestAnImageLargerThanTheCacheIsVerifiedAndEvictsNothing(t *testing.T) {
	s := newSite(t, roomForTwo)
	small := s.mirror.publish("small", newImage())
	s.ask(small, ready)
	image := append(newImage(), make([]byte, 2*mib)...)
	_, _ = rand.Read(image[mib:])
	for name, file := range map[string][]byte{"qcow2": qcow2Of(t, image), "gzip": gzipped(image)} {
		order := s.mirror.publish(name, file)
		for range 2 {
			if got := s.ask(order, direct, "no room").GetContents(); got.GetVersion() != sha(file) || got.GetMinDiskBytes() != 41*mib {
				t.Errorf("%s has %v", name, got)
			}
		}
		s.mirror.handle("/"+name, serving(append(file, 0)))
		s.ask(order, failed, "checksum mismatch")
	}
	s.ask(small, ready)
	s.wantDownloads(5)
}

func TestDamageIsFoundAndMended(t *testing.T) {
	s := newSite(t)
	order := s.mirror.publish("os", newImage())
	s.ask(order, ready)
	damages := []struct {
		pattern string
		spoil   func(path string)
	}{
		{"*.pack", flipAByte},
		{"*.manifest", flipAByte},
		{"*.pack", func(path string) { must(0, os.Truncate(path, 1000)) }},
		{"*.manifest", func(path string) { must(0, os.Remove(path)) }},
	}
	for i, damage := range damages {
		s.stop()
		damage.spoil(s.cacheFiles(damage.pattern)[0])
		s.start()
		s.want(order, ready)
		s.wantDownloads(int32(i + 2))
	}
	must(0, os.RemoveAll(filepath.Join(s.config.DataDir, "image-cache")))
	s.ask(order, ready)
	s.wantDownloads(6)
}

func flipAByte(path string) {
	data := must(os.ReadFile(path))
	data[len(data)/2] ^= 1
	must(0, os.WriteFile(path, data, 0o600))
}

func TestAnEdgeThatWasKilledMidwayStartsClean(t *testing.T) {
	s := newSite(t)
	file := newImage()
	order := s.mirror.publish("os", file)
	resume, _ := s.mirror.hold("os", file)
	s.api.Order(order)
	s.api.AwaitStatus(order, isHeld)
	// A copy of its folder is what a kill would leave.
	killed := t.TempDir()
	must(0, os.CopyFS(killed, os.DirFS(s.config.DataDir)))
	s.stop()
	s.config.DataDir = killed
	if len(s.cacheFiles("*.partial")) != 1 {
		t.Fatalf("the cache has %q", s.cacheFiles("*"))
	}
	close(resume)
	s.start()
	s.want(order, ready)
	if left := s.cacheFiles("*.partial"); len(left) > 0 {
		t.Errorf("%q is left", left)
	}

	s.config.ImageCacheBytes = 0
	s.restart()
	if s.api.AwaitEdge().GetPreparesImages() || len(s.cacheFiles("*.pack")) > 0 {
		t.Errorf("an edge with no cache has %q, or says that it prepares images", s.cacheFiles("*"))
	}
}

// inOwnMounts runs the test again in a mount namespace, and reports whether this is that run.
func inOwnMounts(t *testing.T) bool {
	const marker = "METALRUN_TEST_OWN_MOUNTS"
	if os.Getenv(marker) != "" {
		return true
	}
	t.Parallel()
	cmd := exec.Command("unshare", "--map-root-user", "--mount", os.Args[0], "-test.run", "^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), marker+"=1")
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	return false
}

func TestAFullDisk(t *testing.T) {
	if !inOwnMounts(t) {
		return
	}
	s := newSite(t, func(c *edge.Config) {
		must(0, syscall.Mount("tmpfs", c.DataDir, "tmpfs", 0, "size=5m"))
		t.Cleanup(func() { must(0, syscall.Unmount(c.DataDir, 0)) })
	})
	a := s.mirror.publish("a", newImage())
	s.ask(a, ready)

	filler := filepath.Join(s.config.DataDir, "filler")
	if err := os.WriteFile(filler, make([]byte, 5*mib), 0o600); err == nil {
		t.Fatal("the disk is not full")
	}
	file := newImage()
	b := s.mirror.publish("b", file)
	if got := s.ask(b, direct, "disk is full").GetContents().GetVersion(); got != sha(file) {
		t.Errorf("got version %q", got)
	}
	s.restart()
	s.want(a, ready)
	s.want(b, direct, "disk is full")

	must(0, os.Remove(filler))
	s.ask(b, ready)
	// A third would fit, and leave the boot tables too little.
	s.ask(s.mirror.publish("c", newImage()), ready)
	s.await(a, direct)
	must(0, os.WriteFile(filler, make([]byte, 2*mib), 0o600))
}

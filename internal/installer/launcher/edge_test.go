package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

func serve(t *testing.T, id, content string) launch.Edge {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		http.ServeContent(w, r, "", time.Time{}, strings.NewReader(content))
	}))
	t.Cleanup(server.Close)
	initrd := launch.File{Name: "initrd", SHA256: fmt.Sprintf("%x", sha256.Sum256([]byte("right"))), Size: 5}
	return launch.Edge{ID: id, Addr: server.Listener.Addr().String(), Initrd: initrd}
}

func TestOnlyTheReportedFileIsTaken(t *testing.T) {
	stranger := serve(t, "stranger", "some other server")
	edge, _, err := findEdge(t.Context(), []launch.Edge{stranger, serve(t, "edge", "right")})
	if err != nil || edge.ID != "edge" {
		t.Fatalf("found %v, %v", edge, err)
	}
	file, err := download(t.Context(), edge, edge.Initrd)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	if content, _ := io.ReadAll(io.NewSectionReader(file, 0, 100)); string(content) != "right" {
		t.Errorf("got %q", content)
	}

	if _, _, err := findEdge(t.Context(), []launch.Edge{stranger}); !strings.Contains(fmt.Sprint(err), "reaches no boot edge (stranger at") {
		t.Errorf("with no edge, got %v", err)
	}
	changed := serve(t, "changed", "wrong")
	if _, err := download(t.Context(), changed, changed.Initrd); !strings.Contains(fmt.Sprint(err), errOtherFile.Error()) {
		t.Errorf("for other bytes of the same size, got %v", err)
	}
}

func TestTheHandoverIsAnArchiveOfItsOwn(t *testing.T) {
	initrd, err := os.Create(filepath.Join(t.TempDir(), "initrd"))
	if err != nil {
		t.Fatal(err)
	}
	defer initrd.Close()
	fmt.Fprint(initrd, "first")
	if err := addToInitrd(initrd, "/handover.json", []byte("{}\n")); err != nil {
		t.Fatal(err)
	}
	unpack := exec.Command("cpio", "--quiet", "-i", "--to-stdout", "handover.json")
	unpack.Stdin = io.NewSectionReader(initrd, 8, 1000)
	if output, err := unpack.CombinedOutput(); err != nil || string(output) != "{}\n" {
		t.Fatalf("cpio gave %q, %v", output, err)
	}
}

func TestAHostWithNoMemoryToSpareIsLeftAlone(t *testing.T) {
	edge := launch.Edge{Kernel: launch.File{Size: 10 << 20}, Initrd: launch.File{Size: 30 << 20}}
	if err := checkMemory("MemFree: 1 kB\nMemAvailable:     204800 kB\n", edge); err != nil {
		t.Error(err)
	}
	if err := checkMemory("MemAvailable:     102400 kB\n", edge); !strings.Contains(fmt.Sprint(err), "100 MiB of memory") {
		t.Errorf("got %v", err)
	}
}

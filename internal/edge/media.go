package edge

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/status"

	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// The ISO has a GRUB script of mediaSlot bytes that is only padding, and a last sector that says where.
// The edge lays each machine's own script over it, so there is one file for all.
const (
	mediaSlot = 4096
	isoSector = 2048
)

// serveMedia serves /media/MACHINE.iso, for a BMC to mount.
func (e *edge) serveMedia(w http.ResponseWriter, r *http.Request) {
	t := e.table.Load()
	if t == nil {
		http.Error(w, errNotReady.Error(), http.StatusServiceUnavailable)
		return
	}
	id, isISO := strings.CutSuffix(r.PathValue("file"), ".iso")
	f := t.byID(id)
	if f.machine == nil || !isISO {
		http.NotFound(w, r)
		return
	}
	c := callerOf(r)
	m := f.resolve()
	file, info, err := e.openFile(boot.InstallerISO(m.Entry.GetArchitecture()))
	if err != nil {
		e.mediaFailed(w, f.machine, c, err)
		return
	}
	defer file.Close()
	iso, err := e.personalize(file, info.Size(), m, cmp.Or(e.AdvertiseAddr, c.host))
	if err != nil {
		e.mediaFailed(w, f.machine, c, err)
		return
	}

	e.count(virtualMedia, nil)
	if m.Entry.GetInstallerToken() != "" {
		e.reporter.saw(f.machine, virtualMedia, mac.Addr{}, c.from, boot.Installer)
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Cache-Control", "no-store")
	http.ServeContent(w, r, "", time.Time{}, io.NewSectionReader(iso, 0, info.Size()))
}

func (e *edge) mediaFailed(w http.ResponseWriter, m *machine, c caller, cause error) {
	cause = fmt.Errorf("the installer's ISO: %w; build it with make installer", cause)
	err := e.renderFailed(m, virtualMedia, mac.Addr{}, c, cause)
	e.count(virtualMedia, err)
	http.Error(w, status.Convert(err).Message(), http.StatusInternalServerError)
}

func (e *edge) personalize(file *os.File, size int64, m boot.Machine, host string) (*overlay, error) {
	iso := &overlay{base: file}
	lastSector := io.NewSectionReader(file, max(size-isoSector, 0), isoSector)
	if _, err := fmt.Fscanf(lastSector, "metalrun-slot %d\n", &iso.at); err != nil {
		return nil, errors.New("it has no place for a machine's settings")
	}
	pin, err := e.installerPin(m.Entry.GetArchitecture())
	if err != nil {
		return nil, err
	}
	script := m.MediaConfig(boot.Edge{Addr: host, Pin: pin, InstallerArgs: e.InstallerArgs})
	if len(script) > mediaSlot {
		return nil, errors.New("the kernel's command line is too long")
	}
	iso.patch = slices.Concat(script, bytes.Repeat([]byte("\n"), mediaSlot-len(script)))
	return iso, nil
}

// overlay is a file with some bytes replaced.
type overlay struct {
	base  io.ReaderAt
	at    int64
	patch []byte
}

func (o *overlay) ReadAt(into []byte, offset int64) (int, error) {
	n, err := o.base.ReadAt(into, offset)
	from := max(offset, o.at)
	to := min(offset+int64(n), o.at+int64(len(o.patch)))
	if from < to {
		copy(into[from-offset:to-offset], o.patch[from-o.at:])
	}
	return n, err
}

package edge

import (
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// openFile opens a regular file in the files folder. os.Root keeps ".." and links from leading out.
func (e *edge) openFile(name string) (*os.File, fs.FileInfo, error) {
	if e.files == nil || !fs.ValidPath(name) || strings.Contains("/"+name, "/.") {
		return nil, nil, fs.ErrNotExist
	}
	file, err := e.files.OpenFile(name, os.O_RDONLY|syscall.O_NONBLOCK, 0) // a pipe would block
	if err != nil {
		return nil, nil, err
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		file.Close()
		return nil, nil, fs.ErrNotExist
	}
	return file, info, nil
}

func (e *edge) serveFile(w http.ResponseWriter, r *http.Request) {
	file, info, err := e.openFile(r.PathValue("path"))
	if err != nil {
		http.NotFound(w, r)
		return
	}
	defer file.Close()
	e.sawFile(r.PathValue("path"), r.URL.Query().Get("mac"), callerOf(r).from)
	// A strong ETag lets a download resume with If-Range, and never mix two versions.
	w.Header().Set("ETag", fmt.Sprintf(`"%x-%x"`, info.ModTime().UnixNano(), info.Size()))
	w.Header().Set("Content-Type", "application/octet-stream")
	if path.Ext(info.Name()) == ".efi" {
		w.Header().Set("Content-Type", "application/efi")
	}
	http.ServeContent(w, r, "", info.ModTime(), file)
}

// sawFile notes how far a machine has got that is on its way to the installer. The request for the kernel
// names its MAC, and one for a loader is known only by the address that it comes from.
func (e *edge) sawFile(name, macText string, from net.Addr) {
	t := e.table.Load()
	if t == nil || from == nil {
		return
	}
	addr, err := mac.Parse(macText)
	if err == nil && strings.HasPrefix(name, "installer/") {
		if m := t.byAddr(addr).machine; m != nil {
			e.count(installerKernel, nil)
			e.reporter.saw(m, installerKernel, addr, from, name)
		}
	}
	if loaderName, ok := strings.CutPrefix(name, "ipxe/"); ok {
		e.count(loader, nil)
		ip, _, _ := net.SplitHostPort(from.String())
		if m := t.installingAt(ip); m != nil {
			e.reporter.saw(m, loader, mac.Addr{}, from, loaderName)
		}
	}
}

// bootFiles lists those of the installer's and iPXE's files that the edge has.
func (e *edge) bootFiles() []string {
	var names []string
	for _, architecture := range []string{"amd64", "arm64"} {
		kernel, initrd := boot.InstallerFiles(architecture)
		names = append(names, kernel, initrd, boot.InstallerISO(architecture))
	}
	for _, firmware := range boot.Firmwares {
		names = append(names, "ipxe/"+firmware.Loader)
	}
	slices.Sort(names)
	names = slices.Compact(names)
	return slices.DeleteFunc(names, func(name string) bool { return !e.hasFile(name) })
}

func (e *edge) hasFile(name string) bool {
	file, _, err := e.openFile(name)
	if err != nil {
		return false
	}
	err = file.Close()
	return err == nil
}

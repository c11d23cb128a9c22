package edge

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/pin/tftp/v3"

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
	if addr, err := mac.Parse(macText); err == nil && strings.HasPrefix(name, "installer/") {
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

// serveTFTP serves the iPXE loaders, and nothing else: all later files go over HTTP.
func (e *edge) serveTFTP(ctx context.Context) error {
	if e.TFTPAddr == "" {
		return nil
	}
	conn, err := new(net.ListenConfig).ListenPacket(ctx, "udp", e.TFTPAddr)
	if err != nil {
		return fmt.Errorf("--tftp-addr: %w", err)
	}
	defer conn.Close()
	server := tftp.NewServer(func(name string, to io.ReaderFrom) error {
		// Old PXE ROMs read past the end of an option 67 that has no NUL, as some DHCP servers send it.
		name, _, _ = strings.Cut(name, "\xff")
		name = "ipxe/" + strings.TrimPrefix(name, "/")
		file, _, err := e.openFile(name)
		if err != nil {
			e.log.Debug("no such loader", "name", name)
			return fs.ErrNotExist
		}
		defer file.Close()
		if transfer, ok := to.(tftp.OutgoingTransfer); ok {
			from := transfer.RemoteAddr()
			e.sawFile(name, "", &from)
		}
		// UEFI asks for the size, aborts and asks again, so an error here is routine.
		_, err = to.ReadFrom(file)
		return err
	}, nil)
	server.SetBlockSize(e.TFTPBlockSize)
	server.SetTimeout(2 * time.Second)
	go func() { _ = server.Serve(conn) }() // ends at Shutdown
	<-ctx.Done()
	go server.Shutdown() // it waits for transfers, and a silent client must not hold up the edge
	return nil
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
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		file, _, err := e.openFile(name)
		return err != nil || file.Close() != nil
	})
}

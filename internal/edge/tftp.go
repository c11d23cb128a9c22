package edge

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"net"
	"strings"
	"time"

	"github.com/pin/tftp/v3"
)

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
	server := tftp.NewServer(e.sendLoader, nil)
	server.SetBlockSize(e.TFTPBlockSize)
	server.SetTimeout(2 * time.Second)
	go func() { _ = server.Serve(conn) }() // ends at Shutdown
	<-ctx.Done()
	go server.Shutdown() // it waits for transfers, and a silent client must not hold up the edge
	return nil
}

func (e *edge) sendLoader(name string, to io.ReaderFrom) error {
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
}

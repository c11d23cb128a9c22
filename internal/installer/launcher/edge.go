package main

import (
	"bufio"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"net/textproto"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/installer/kexec"
)

const (
	findTimeout     = 10 * time.Second
	downloadTimeout = 3 * time.Minute
)

// findEdge returns the first edge to answer that it has the initrd, and the address that it answered at. The edge's Addr
// is that address too, since the installer may not be able to look a name up.
func findEdge(ctx context.Context, edges []launch.Edge) (launch.Edge, netip.AddrPort, error) {
	ctx, cancel := context.WithTimeout(ctx, findTimeout)
	defer cancel()
	type answer struct {
		edge launch.Edge
		addr netip.AddrPort
		err  error
	}
	answers := make(chan answer, len(edges))
	for _, edge := range edges {
		go func() {
			addr, err := tryEdge(ctx, edge)
			answers <- answer{edge, addr, err}
		}()
	}
	var failures []string
	for range edges {
		got := <-answers
		if got.err == nil {
			got.edge.Addr = got.addr.String()
			return got.edge, got.addr, nil
		}
		failures = append(failures, fmt.Sprintf("%s at %s: %v", got.edge.ID, got.edge.Addr, got.err))
	}
	return launch.Edge{}, netip.AddrPort{}, fmt.Errorf("the host reaches no boot edge (%s); check the edges' advertise_addr",
		strings.Join(failures, "; "))
}

func tryEdge(ctx context.Context, edge launch.Edge) (netip.AddrPort, error) {
	conn, _, err := request(ctx, "HEAD", edge.Addr, edge.Initrd)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer conn.Close()
	return netip.ParseAddrPort(conn.RemoteAddr().String())
}

// request returns a connection, and the body that is to come on it. Go's HTTP client would double the launcher's size.
func request(ctx context.Context, method, addr string, file launch.File) (net.Conn, io.Reader, error) {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, nil, err
	}
	context.AfterFunc(ctx, func() { conn.Close() })
	if _, err := fmt.Fprintf(conn, "%s /files/%s HTTP/1.0\r\nHost: %s\r\n\r\n", method, file.Name, addr); err != nil {
		return nil, nil, err
	}
	const headerRoom = 64 << 10
	body := bufio.NewReader(io.LimitReader(conn, headerRoom+file.Size))
	if err := readHeader(textproto.NewReader(body), file); err != nil {
		return nil, nil, err
	}
	return conn, body, nil
}

var errOtherFile = errors.New("it is not the file that the edge has reported")

func readHeader(reply *textproto.Reader, file launch.File) error {
	status, err := reply.ReadLine()
	if err != nil {
		return err
	}
	if words := strings.Fields(status); len(words) < 2 || words[1] != "200" {
		return fmt.Errorf("it answered %.60q", status)
	}
	header, err := reply.ReadMIMEHeader()
	if err != nil {
		return err
	}
	if header.Get("Content-Length") != strconv.FormatInt(file.Size, 10) {
		return errOtherFile
	}
	return nil
}

// download returns a file in memory. The executor has its digest from the edge, and has sent that over SSH.
func download(ctx context.Context, edge launch.Edge, file launch.File) (*os.File, error) {
	into, err := kexec.NewFile("installer")
	if err != nil {
		return nil, err
	}
	if err := copyVerified(ctx, into, edge.Addr, file); err != nil {
		into.Close()
		return nil, fmt.Errorf("fetch %s from edge %s: %w", file.Name, edge.ID, err)
	}
	return into, nil
}

func copyVerified(ctx context.Context, into io.Writer, addr string, file launch.File) error {
	ctx, cancel := context.WithTimeoutCause(ctx, downloadTimeout, fmt.Errorf("it took more than %s", downloadTimeout))
	defer cancel()
	_, body, err := request(ctx, "GET", addr, file)
	if err != nil {
		return err
	}
	digest := sha256.New()
	_, err = io.CopyBuffer(io.MultiWriter(into, digest), io.LimitReader(body, file.Size), make([]byte, 1<<20))
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	if err != nil {
		return err
	}
	if hex.EncodeToString(digest.Sum(nil)) != file.SHA256 {
		return errOtherFile
	}
	return nil
}

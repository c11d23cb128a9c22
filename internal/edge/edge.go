// Package edge answers booting machines: DHCP, TFTP, iPXE scripts, cloud-init, files and prepared images. It
// holds a copy of the boot tables in memory and on disk, and keeps answering with the control plane down.
package edge

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/edge/dhcp"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/internal/process/config"
)

// edge is one replica.
type edge struct {
	Config
	log     *slog.Logger
	api     v1.ReplicationServiceClient
	metrics *metrics
	// files is nil without a files folder.
	files  *os.Root
	images *cache.Cache

	// table is nil until the first sync or a load from disk.
	table    atomic.Pointer[table]
	identity atomic.Pointer[identity]
	reporter *reporter

	costlyRender   sync.Mutex
	costlyMachines [256]sync.Mutex
}

// Run serves until ctx ends.
func Run(ctx context.Context, c Config, log *slog.Logger) error {
	if err := c.check(); err != nil {
		return err
	}
	token, err := config.ReadSecret(c.TokenFile)
	if err != nil {
		return fmt.Errorf("--token-file: %w", err)
	}
	secured, err := client.TLSFiles(c.APICAFile, c.APICertFile, c.APIKeyFile)
	if err != nil {
		return fmt.Errorf("TLS for the apiserver: %w", err)
	}
	api, err := client.Dial(c.APIURL, token, secured)
	if err != nil {
		return fmt.Errorf("--api-url: %w", err)
	}
	defer api.Close()
	e := newEdge(c, v1.NewReplicationServiceClient(api.Conn), log)
	if c.FilesDir != "" {
		e.files, err = os.OpenRoot(c.FilesDir)
		if err != nil {
			return fmt.Errorf("--files-dir: %w", err)
		}
		defer e.files.Close()
	}
	disk, err := openCopy(c.DataDir)
	if err != nil {
		return fmt.Errorf("--data-dir: %w", err)
	}
	defer disk.close()
	e.restore(disk)
	e.images = e.openImages()
	defer e.images.Close()

	listener, err := listen(ctx, c.BootAddr)
	if err != nil {
		return err
	}
	log.Info("listening", "addr", listener.Addr().String())
	bootAddr := listener.Addr().(*net.TCPAddr)
	dhcpServer := dhcp.Server{
		Config:        c.DHCP,
		Machines:      dhcpSource{e},
		AdvertiseAddr: c.AdvertiseAddr,
		BootPort:      bootAddr.Port,
		Log:           log,
	}

	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return e.serveTCP(ctx, listener, v1.NewInstallerServiceClient(api.Conn)) })
	group.Go(func() error { return e.serveTFTP(ctx) })
	group.Go(func() error { return e.serveMediaTLS(ctx, disk, bootAddr) })
	group.Go(func() error { return dhcpServer.Run(ctx) })
	group.Go(func() error { return e.offerLaunches(ctx, v1.NewInstallerServiceClient(api.Conn), bootAddr) })
	group.Go(func() error {
		e.replicate(ctx, disk)
		return nil
	})
	group.Go(func() error {
		e.reporter.run(ctx)
		return nil
	})
	group.Go(func() error {
		e.prepareImages(ctx, v1.NewPreparationServiceClient(api.Conn))
		return nil
	})
	return group.Wait()
}

func newEdge(c Config, api v1.ReplicationServiceClient, log *slog.Logger) *edge {
	e := &edge{Config: c, log: log, api: api, metrics: newMetrics()}
	e.reporter = newReporter(e)
	return e
}

var errNotReady = errors.New("this edge has not synced yet")

func (e *edge) ready(context.Context) error {
	if e.table.Load() == nil {
		return errNotReady
	}
	return nil
}

// dhcpSource is the edge as its DHCP server sees it.
type dhcpSource struct{ *edge }

func (s dhcpSource) Lookup(addr mac.Addr) (entry *v1.BootEntry, ready bool) {
	t := s.table.Load()
	if t == nil {
		return nil, false
	}
	return t.byAddr(addr).resolve().Entry, true
}

func (s dhcpSource) Saw(addr mac.Addr, outcome string) {
	s.metrics.requests[dhcpRequest][answered].Inc()
	m := s.table.Load().byAddr(addr).machine
	s.reporter.saw(m, dhcpRequest, addr, nil, outcome)
}

func (s dhcpSource) SawLoader(addr mac.Addr) {
	if m := s.table.Load().byAddr(addr).machine; m != nil {
		s.reporter.saw(m, loader, addr, nil, "iPXE")
	}
}

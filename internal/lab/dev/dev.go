// Package dev runs a whole metalrun in one process, on a Postgres of its own.
package dev

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/metalrun/metalrun/client"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/process/config"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/providers/fake"
)

// Config holds the settings of all parts. The files for keys and tokens, and the edge's link to the
// apiserver, are filled in.
type Config struct {
	DataDir       string `yaml:"data_dir"`
	server.Config `yaml:",inline"`
	Edge          edge.Config `yaml:"edge"`
}

// DefaultConfig keeps everything on loopback.
func DefaultConfig() Config {
	c := Config{DataDir: filepath.Join(config.StateDir(), "dev"), Config: server.DefaultConfig(), Edge: edge.DefaultConfig()}
	c.OpsAddr, c.Edge.BootAddr, c.Edge.EdgeID = "", "127.0.0.1:7402", "dev"
	return c
}

// Running is an instance whose parts are all ready.
type Running struct {
	API                     *client.Client
	URL, BootURL, TokenFile string
}

// Run starts everything and calls use. It stops everything when use returns, whose context ends if a
// part fails.
func Run(ctx context.Context, c Config, log *slog.Logger, use func(context.Context, Running) error) error {
	unlock, err := c.prepare()
	if err != nil {
		return err
	}
	defer unlock()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	if c.DatabaseURL == "" {
		database, err := postgres.Start(ctx, postgres.Config{Dir: filepath.Join(c.DataDir, "postgres")})
		if err != nil {
			return err
		}
		defer database.Stop()
		database.Watch(fail)
		c.DatabaseURL = database.URL("postgres")
	}
	token, err := config.ReadSecret(c.TokenFile)
	if err != nil {
		return err
	}
	running := Running{URL: c.Edge.APIURL, BootURL: localURL(c.Edge.BootAddr), TokenFile: c.TokenFile}
	if running.API, err = client.Dial(running.URL, token); err != nil {
		return err
	}
	defer running.API.Close()

	// The parts stop in the reverse of their order, so that the edge can say goodbye to the apiserver.
	start := func(name string, run func(context.Context, *slog.Logger) error) (stop func()) {
		own, cancel := context.WithCancel(context.WithoutCancel(ctx))
		var part sync.WaitGroup
		part.Go(func() {
			if err := run(own, log.With("part", name)); own.Err() == nil {
				fail(fmt.Errorf("%s: %w", name, err))
			}
		})
		return func() { cancel(); part.Wait() }
	}
	defer start("apiserver", func(ctx context.Context, log *slog.Logger) error { return server.RunAPI(ctx, c.Config, log) })()
	if err := awaitReady(ctx, running.URL); err != nil {
		return err
	}
	defer start("edge", func(ctx context.Context, log *slog.Logger) error { return edge.Run(ctx, c.Edge, log) })()
	defer start("executor", func(ctx context.Context, log *slog.Logger) error { return server.RunExecutor(ctx, c.Config, log) })()
	if err := awaitReady(ctx, running.BootURL); err != nil {
		return err
	}
	if err = use(ctx, running); err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// prepare takes the data folder for this process, and makes what it lacks.
func (c *Config) prepare() (unlock func(), err error) {
	if c.TLSCertFile != "" {
		return nil, errors.New("metalrun dev serves plain text; for TLS, run the apiserver itself")
	}
	if c.DataDir, err = filepath.Abs(c.DataDir); err != nil {
		return nil, err
	}
	inDir := func(name string) string { return filepath.Join(c.DataDir, name) }
	c.Edge.DataDir, c.Edge.FilesDir = inDir("edge"), cmp.Or(c.Edge.FilesDir, inDir("files"))
	if err := os.MkdirAll(inDir("files"), 0o755); err != nil {
		return nil, err
	}
	dir, err := os.Open(c.DataDir)
	if err != nil {
		return nil, err
	}
	// A process that was just killed may take a moment to let go.
	for began := time.Now(); syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB) != nil; time.Sleep(50 * time.Millisecond) {
		if time.Since(began) > 2*time.Second {
			dir.Close()
			return nil, fmt.Errorf("another metalrun dev is using %s", c.DataDir)
		}
	}

	c.SecretKeyFile, c.TokenFile, c.EdgeTokenFile = cmp.Or(c.SecretKeyFile, inDir("secret-key")), inDir("token"), inDir("edge-token")
	err = errors.Join(ensureSecret(c.SecretKeyFile), ensureSecret(c.TokenFile), ensureSecret(c.EdgeTokenFile), fixPort(&c.APIAddr), fixPort(&c.Edge.BootAddr))
	c.Edge.APIURL, c.Edge.TokenFile = localURL(c.APIAddr), c.EdgeTokenFile
	withFake := map[string]server.ProviderConfig{"fake": {Fake: &fake.Config{}}}
	maps.Copy(withFake, c.Providers)
	c.Providers = withFake
	if err != nil {
		dir.Close()
	}
	return func() { dir.Close() }, err
}

func ensureSecret(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return config.WritePrivate(path, []byte(rand.Text()+rand.Text()+"\n"))
}

// fixPort replaces port 0, because the other parts must know the address.
func fixPort(addr *string) error {
	host, port, err := net.SplitHostPort(*addr)
	if err != nil || port != "0" {
		return err
	}
	free, err := subprocess.FreePort()
	*addr = net.JoinHostPort(host, strconv.Itoa(free))
	return err
}

func localURL(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	if ip := net.ParseIP(host); host == "" || ip.IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, port)
}

func awaitReady(ctx context.Context, url string) error {
	direct := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 5 * time.Second}
	for loop.Pause(ctx, 10*time.Millisecond, nil) == nil {
		if resp, err := direct.Get(url + "/readiness"); err == nil {
			if resp.Body.Close(); resp.StatusCode == http.StatusOK {
				break
			}
		}
	}
	return context.Cause(ctx)
}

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
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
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
	c := Config{
		DataDir: filepath.Join(config.StateDir(), "dev"),
		Config:  server.DefaultConfig(),
		Edge:    edge.DefaultConfig(),
	}
	c.OpsAddr = ""
	c.Edge.BootAddr = "127.0.0.1:7402"
	c.Edge.EdgeID = "dev"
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
	running.API, err = client.Dial(running.URL, token)
	if err != nil {
		return err
	}
	defer running.API.Close()

	// The parts stop in the reverse of their order, so that the edge can say goodbye to the apiserver.
	start := func(name string, run func(context.Context, *slog.Logger) error) (stop func()) {
		own, cancel := context.WithCancel(context.WithoutCancel(ctx))
		var part sync.WaitGroup
		part.Go(func() {
			err := run(own, log.With("part", name))
			if own.Err() == nil {
				fail(fmt.Errorf("%s: %w", name, err))
			}
		})
		return func() {
			cancel()
			part.Wait()
		}
	}
	stopAPI := start("apiserver", func(ctx context.Context, log *slog.Logger) error {
		return server.RunAPI(ctx, c.Config, log)
	})
	defer stopAPI()
	if err := awaitReady(ctx, running.URL); err != nil {
		return err
	}
	stopEdge := start("edge", func(ctx context.Context, log *slog.Logger) error {
		return edge.Run(ctx, c.Edge, log)
	})
	defer stopEdge()
	stopExecutor := start("executor", func(ctx context.Context, log *slog.Logger) error {
		return server.RunExecutor(ctx, c.Config, log)
	})
	defer stopExecutor()
	if err := awaitReady(ctx, running.BootURL); err != nil {
		return err
	}
	if err := awaitSeen(ctx, running.API); err != nil {
		return err
	}
	err = use(ctx, running)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

// prepare takes the data folder for this process, and makes what it lacks.
func (c *Config) prepare() (unlock func(), err error) {
	if c.TLSCertFile != "" {
		return nil, errors.New("metalrun dev serves plain text; for TLS, run the apiserver itself")
	}
	c.DataDir, err = filepath.Abs(c.DataDir)
	if err != nil {
		return nil, err
	}
	c.Edge.DataDir = c.path("edge")
	c.Edge.FilesDir = cmp.Or(c.Edge.FilesDir, c.path("files"))
	if err := os.MkdirAll(c.path("files"), 0o755); err != nil {
		return nil, err
	}
	unlock, err = lockFolder(c.DataDir)
	if err != nil {
		return nil, err
	}
	if err := c.fillIn(); err != nil {
		unlock()
		return nil, err
	}
	return unlock, nil
}

func (c *Config) path(name string) string { return filepath.Join(c.DataDir, name) }

func lockFolder(path string) (unlock func(), err error) {
	dir, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	// A process that was just killed may take a moment to let go.
	began := time.Now()
	for {
		err := syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return func() { dir.Close() }, nil
		}
		if time.Since(began) > 2*time.Second {
			dir.Close()
			return nil, fmt.Errorf("another metalrun dev is using %s", path)
		}
		time.Sleep(50 * time.Millisecond)
	}
}

// fillIn makes the secrets, tells the edge where the apiserver is, and adds the fake provider.
func (c *Config) fillIn() error {
	c.SecretKeyFile = cmp.Or(c.SecretKeyFile, c.path("secret-key"))
	c.TokenFile = c.path("token")
	c.EdgeTokenFile = c.path("edge-token")
	for _, file := range []string{c.SecretKeyFile, c.TokenFile, c.EdgeTokenFile} {
		if err := ensureSecret(file); err != nil {
			return err
		}
	}
	if err := fixPort(&c.APIAddr); err != nil {
		return err
	}
	if err := fixPort(&c.Edge.BootAddr); err != nil {
		return err
	}
	c.Edge.APIURL = localURL(c.APIAddr)
	c.Edge.TokenFile = c.EdgeTokenFile

	withFake := map[string]server.ProviderConfig{"fake": {Fake: &fake.Config{}}}
	maps.Copy(withFake, c.Providers)
	c.Providers = withFake
	return nil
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
	if err != nil {
		return err
	}
	if port != "0" {
		return nil
	}
	free, err := subprocess.FreePort()
	if err != nil {
		return err
	}
	*addr = net.JoinHostPort(host, strconv.Itoa(free))
	return nil
}

func localURL(addr string) string {
	host, port, _ := net.SplitHostPort(addr)
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	return "http://" + net.JoinHostPort(host, port)
}

func awaitReady(ctx context.Context, url string) error {
	direct := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 5 * time.Second}
	for loop.Pause(ctx, 10*time.Millisecond, nil) == nil {
		resp, err := direct.Get(url + "/readiness")
		if err != nil {
			continue
		}
		resp.Body.Close()
		if resp.StatusCode == http.StatusOK {
			break
		}
	}
	return context.Cause(ctx)
}

// awaitSeen returns once the apiserver knows of the executor and the edge.
func awaitSeen(ctx context.Context, api *client.Client) error {
	isMissing := func(check *v1.Check) bool {
		return check.GetResult() == v1.Check_FAILED && (check.GetSubject() == "executors" || check.GetSubject() == "edges")
	}
	for {
		found, err := api.Site.Diagnose(ctx, &v1.DiagnoseRequest{})
		if err == nil && !slices.ContainsFunc(found.GetChecks(), isMissing) {
			return nil
		}
		if err := loop.Pause(ctx, 50*time.Millisecond, nil); err != nil {
			return err
		}
	}
}

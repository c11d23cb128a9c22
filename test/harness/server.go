package harness

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/client"
	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge"
	"github.com/metalrun/metalrun/internal/lab/postgres"
	"github.com/metalrun/metalrun/internal/lab/subprocess"
)

// Server is a process that ends with its test, and fails the test if it dies. Its log is shown if the test fails.
type Server struct {
	*subprocess.Process
	// Addr has its /readiness.
	Addr string

	site    *Site
	log     string
	command []string
}

// Launch starts one of our programs, and does not wait for it.
func (s *Site) Launch(addr, program string, args ...string) *Server {
	s.Helper()
	return s.launch(addr, Program(s, program), args...)
}

// LaunchOther starts a program that is not ours.
func (s *Site) LaunchOther(path string, args ...string) *Server { return s.launch("", path, args...) }

func (s *Site) launch(addr, path string, args ...string) *Server {
	s.Helper()
	program := filepath.Base(path)
	server := &Server{
		Addr:    addr,
		site:    s,
		command: append([]string{path}, args...),
		log:     filepath.Join(s.Dir, program+"-"+rand.Text()[:4]+".log"),
	}
	server.Relaunch()
	s.Cleanup(func() {
		server.Crash()
		if s.Failed() {
			s.Logf("%s:\n%s", program, server.Log())
		}
	})
	return server
}

// Relaunch starts a server that has ended again, on the same address.
func (p *Server) Relaunch() *Server {
	p.site.Helper()
	cmd := exec.Command(p.command[0], p.command[1:]...)
	cmd.Env = append(os.Environ(), "XDG_STATE_HOME="+p.site.Dir)
	cmd.Env = append(cmd.Env, p.site.Env...)
	p.Process = Must(subprocess.Start(cmd, p.log))(p.site)
	p.Watch(p.site.Abort)
	return p
}

// Ready waits for the server's readiness.
func (p *Server) Ready() *Server {
	p.site.Helper()
	p.site.OK(p.Await(p.site.Ctx, func() error {
		if code, body := p.Get("/readiness"); code != http.StatusOK {
			return errors.New(body)
		}
		return nil
	}))
	return p
}

var web = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: 30 * time.Second}

// Get fetches a path. The status is 0 if there was no answer.
func (p *Server) Get(path string) (code int, body string) {
	resp, err := web.Get("http://" + p.Addr + path)
	if err != nil {
		return 0, err.Error()
	}
	defer resp.Body.Close()
	text, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(text)
}

// Log returns the end of its output.
func (p *Server) Log() string { return subprocess.Tail(p.log) }

// WholeLog returns all of it.
func (p *Server) WholeLog() string { return string(Must(os.ReadFile(p.log))(p.site)) }

// Crash is kill -9.
func (p *Server) Crash() { p.Stop(syscall.SIGKILL) }

// Shutdown is SIGTERM.
func (p *Server) Shutdown() { p.Stop(syscall.SIGTERM) }

// Freeze is SIGSTOP, and returns a function that thaws.
func (p *Server) Freeze() (thaw func()) {
	return Must(p.Process.Freeze())(p.site)
}

// FreeAddr returns a loopback address that nothing listens on.
func FreeAddr(t testing.TB) string { return fmt.Sprint("127.0.0.1:", Must(subprocess.FreePort())(t)) }

func configFile[T any](s *Site, settings T) string {
	text := Must(yaml.Marshal(settings))(s)
	return s.File("config-"+rand.Text()[:6]+".yaml", string(text))
}

// APIServer launches an apiserver.
func (s *Site) APIServer(args ...string) *Server {
	s.Helper()
	addr := FreeAddr(s)
	if s.Client == nil {
		s.Client = s.Dial(addr)
		s.APIAddr = addr
	}
	own := []string{"--config", configFile(s, s.Config), "--api-addr", addr}
	return s.Launch(addr, "apiserver", append(own, args...)...)
}

// Dial returns a client of an apiserver.
func (s *Site) Dial(addr string) *client.Client {
	api := Must(client.Dial(addr, Token))(s)
	s.Cleanup(func() { api.Close() })
	return api
}

// Executor launches an executor.
func (s *Site) Executor(args ...string) *Server {
	s.Helper()
	addr := FreeAddr(s)
	own := []string{"--config", configFile(s, s.Config), "--ops-addr", addr}
	return s.Launch(addr, "executor", append(own, args...)...)
}

// EdgeConfig returns the settings of a new edge on loopback, which replicates from the first apiserver.
func (s *Site) EdgeConfig() edge.Config {
	c := edge.DefaultConfig()
	c.APIURL = s.APIAddr
	c.TokenFile = s.Config.EdgeTokenFile
	c.EdgeID = "edge-" + rand.Text()[:4]
	c.BootAddr = FreeAddr(s)
	c.DataDir = filepath.Join(s.Dir, c.EdgeID)
	c.FilesDir = s.TempDir()
	return c
}

// Edge launches an edge.
func (s *Site) Edge(c edge.Config) *Server {
	s.Helper()
	return s.Launch(c.BootAddr, "bootedge", "--config", configFile(s, c))
}

// AwaitEdges waits until every live edge serves all changes so far.
func (s *Site) AwaitEdges() {
	s.Helper()
	s.Until("the edges are in step", func() bool {
		// Listing events has the relay number those that are committed.
		_, relayErr := s.Events.ListEvents(s.Ctx, &v1.ListEventsRequest{PageSize: 1})
		live, err := s.Edges.ListEdges(s.Ctx, &v1.ListEdgesRequest{Filter: "live=true"})
		if relayErr != nil || err != nil {
			return false
		}
		lags := func(e *v1.Edge) bool { return e.GetLagSeconds() > 0 }
		return len(live.GetEdges()) > 0 && !slices.ContainsFunc(live.GetEdges(), lags)
	})
}

// OwnPostgres moves the site to a server of its own, which the test may stop.
func (s *Site) OwnPostgres(config postgres.Config) *postgres.Server {
	s.Helper()
	config.Dir = cmp.Or(config.Dir, s.TempDir())
	database := Must(postgres.Start(s.Ctx, config))(s)
	s.Cleanup(database.Crash)
	database.Watch(s.Abort)
	if config.StandbyOf == nil {
		s.Config.DatabaseURL = database.URL("postgres")
	}
	return database
}

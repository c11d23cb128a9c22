// Package postgres runs a private Postgres server in a folder, for "metalrun dev" and for tests.
package postgres

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/metalrun/metalrun/internal/lab/subprocess"
	"github.com/metalrun/metalrun/internal/process/loop"
)

// Config describes a server.
type Config struct {
	// Dir holds its data and its log, and is made if need be.
	Dir string
	// Port is on loopback. With 0, a free one is taken.
	Port int
	// Settings are such as "fsync=off".
	Settings []string
	// StandbyOf, if set, makes a new server a streaming copy of that one.
	StandbyOf *Server
}

// Server is a running server. It ends with the process that started it, however that ends.
type Server struct {
	Config
	password string
	process  *subprocess.Process
}

// Start runs the server in a folder, which it first fills if it is new.
func Start(ctx context.Context, config Config) (*Server, error) {
	dir, err := filepath.Abs(config.Dir)
	if err != nil {
		return nil, err
	}
	s := &Server{Config: config}
	s.Dir = dir
	if err := os.MkdirAll(s.Dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := s.lock(ctx)
	if err != nil {
		return nil, err
	}
	defer lock.Close()
	if err := s.initialize(lock); err != nil {
		return nil, err
	}
	// Another process may take a free port before the server has bound it.
	for try := 1; ; try++ {
		if config.Port == 0 {
			s.Port, err = subprocess.FreePort()
			if err != nil {
				return nil, err
			}
		}
		err = s.run(ctx, lock)
		if err == nil {
			return s, nil
		}
		if config.Port != 0 || try == 3 || ctx.Err() != nil {
			return nil, err
		}
	}
}

// lock waits until no process of an earlier server is left. They all inherit the lock.
func (s *Server) lock(ctx context.Context) (*os.File, error) {
	file, err := os.OpenFile(s.path("lock"), os.O_CREATE|os.O_RDWR, 0o600)
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for {
		err := syscall.Flock(int(file.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		if err == nil {
			return file, nil
		}
		if err := loop.Pause(ctx, 50*time.Millisecond, nil); err != nil {
			file.Close()
			return nil, fmt.Errorf("another Postgres is still running in %s", s.Dir)
		}
	}
}

func (s *Server) path(name string) string { return filepath.Join(s.Dir, name) }

// initialize makes the data and its password if there is no data, and otherwise reads the password.
func (s *Server) initialize(lock *os.File) error {
	_, err := os.Stat(s.path("data"))
	if errors.Is(err, fs.ErrNotExist) {
		return s.makeData(lock)
	}
	if err != nil {
		return err
	}
	password, err := os.ReadFile(s.path("password"))
	if err != nil {
		return err
	}
	s.password = string(password)
	return nil
}

func (s *Server) makeData(lock *os.File) error {
	// The data gets its name only once it is whole.
	fresh := s.path("data.new")
	var program string
	var args []string
	if s.StandbyOf == nil {
		s.password = rand.Text()
		program = "initdb"
		args = []string{"-D", fresh, "-U", "metalrun", "--pwfile", s.path("password"), "-A", "scram-sha-256", "-E", "UTF8", "--no-locale"}
	} else {
		s.password = s.StandbyOf.password
		program = "pg_basebackup"
		args = []string{"-D", fresh, "-d", s.StandbyOf.URL("postgres"), "-R", "--checkpoint=fast"}
	}
	if slices.Contains(s.Settings, "fsync=off") {
		args = append(args, "--no-sync")
	}
	if err := os.RemoveAll(fresh); err != nil {
		return err
	}
	if err := os.WriteFile(s.path("password"), []byte(s.password), 0o600); err != nil {
		return err
	}
	cmd, err := Command(s.Dir, program, args...)
	if err != nil {
		return err
	}
	cmd.ExtraFiles = []*os.File{lock}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", program, err, output)
	}
	return os.Rename(fresh, s.path("data"))
}

func (s *Server) run(ctx context.Context, lock *os.File) error {
	_ = os.Remove(s.path("data/postmaster.pid")) // stale, since we hold the lock
	args := []string{"-D", s.path("data"), "-p", strconv.Itoa(s.Port), "-h", "127.0.0.1", "-k", ""}
	for _, setting := range s.Settings {
		args = append(args, "-c", setting)
	}
	cmd, err := Command(s.Dir, "postgres", args...)
	if err != nil {
		return err
	}
	cmd.ExtraFiles = []*os.File{lock}
	cmd.SysProcAttr.Pdeathsig = syscall.SIGQUIT
	s.process, err = subprocess.Start(cmd, s.path("log"))
	if err != nil {
		return err
	}
	err = s.process.Await(ctx, func() error {
		conn, err := pgconn.Connect(ctx, s.URL("postgres")+"&connect_timeout=5")
		if err != nil {
			return err
		}
		return conn.Close(ctx)
	})
	if err != nil {
		s.Crash()
	}
	return err
}

// URL returns the URL of a database, with its password.
func (s *Server) URL(database string) string {
	return fmt.Sprintf("postgres://metalrun:%s@127.0.0.1:%d/%s?sslmode=disable", s.password, s.Port, database)
}

// Watch calls failed if the server dies or stops, other than by Stop or Crash.
func (s *Server) Watch(failed func(error)) { s.process.Watch(failed) }

// Stop shuts the server down cleanly.
func (s *Server) Stop() { s.process.Stop(syscall.SIGINT) }

// Crash ends the server at once, so that its next start must recover.
func (s *Server) Crash() { s.process.Stop(syscall.SIGQUIT) }

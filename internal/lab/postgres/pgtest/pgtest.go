// Package pgtest gives each test a database of its own, on one real Postgres for the test binary.
package pgtest

import (
	"context"
	"crypto/rand"
	"log"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/metalrun/metalrun/internal/lab/postgres"
)

var (
	dir    string
	server *postgres.Server
	start  = sync.OnceValue(func() (err error) {
		config := postgres.Config{Dir: dir, Settings: []string{"fsync=off", "max_connections=500"}}
		server, err = postgres.Start(context.Background(), config)
		if err != nil {
			return err
		}
		server.Watch(func(err error) { log.Fatal(err) }) // every test depends on it
		return nil
	})
)

// Main runs the tests, and afterwards stops the server if they used it. Call it from TestMain.
func Main(m *testing.M) {
	var err error
	dir, err = os.MkdirTemp("", "metalrun-pgtest")
	if err != nil {
		panic(err)
	}
	defer os.RemoveAll(dir)
	m.Run()
	if server != nil {
		server.Crash()
	}
}

// Database returns the URL of a new database that has the schema, and nothing else.
func Database(t testing.TB) string {
	t.Helper()
	if err := start(); err != nil {
		t.Fatal(err)
	}
	if err := makeTemplate(); err != nil {
		t.Fatal(err)
	}
	return copyOf(t, migrated)
}

// EmptyDatabase returns the URL of a new database with no schema, for a test of migrations or a dump.
func EmptyDatabase(t testing.TB) string {
	t.Helper()
	if err := start(); err != nil {
		t.Fatal(err)
	}
	return copyOf(t, "template1")
}

func copyOf(t testing.TB, template string) string {
	t.Helper()
	name := "test_" + strings.ToLower(rand.Text())
	Exec(t, server.URL("postgres"), "CREATE DATABASE "+name+" TEMPLATE "+template)
	return server.URL(name)
}

// Exec runs SQL in a database.
func Exec(t testing.TB, url, sql string) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	if _, err := conn.Exec(t.Context(), sql); err != nil {
		t.Fatal(err)
	}
}

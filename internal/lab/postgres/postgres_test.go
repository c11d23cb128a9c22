package postgres

import (
	"os"
	"path/filepath"
	"testing"
)

func TestDataThatCannotBeReachedKeepsItsPassword(t *testing.T) {
	dir := t.TempDir()
	passwordFile := filepath.Join(dir, "password")
	if err := os.WriteFile(passwordFile, []byte("old"), 0o600); err != nil {
		t.Fatal(err)
	}
	// Not even root can follow a link to itself.
	if err := os.Symlink("data", filepath.Join(dir, "data")); err != nil {
		t.Fatal(err)
	}
	server, err := Start(t.Context(), Config{Dir: dir, Settings: []string{"fsync=off"}})
	if err == nil {
		server.Crash()
		t.Fatal("it started")
	}
	password, err := os.ReadFile(passwordFile)
	if err != nil || string(password) != "old" {
		t.Fatalf("the password is now %q: %v", password, err)
	}
}

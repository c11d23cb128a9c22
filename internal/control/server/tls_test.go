package server

import (
	"log/slog"
	"os"
	"path/filepath"
	"testing"
)

func TestEmptyTLSFilesAreRefused(t *testing.T) {
	empty := filepath.Join(t.TempDir(), "empty.pem")
	if err := os.WriteFile(empty, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	c := Config{TLSCertFile: empty, TLSKeyFile: empty}
	if _, err := c.tls(slog.New(slog.DiscardHandler)); err == nil {
		t.Error("they were taken for files that have not changed")
	}
}

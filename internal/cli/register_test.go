package cli

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestABadLabelBesideAFileIsRefused(t *testing.T) {
	api := httptest.NewServer(http.NotFoundHandler())
	defer api.Close()
	t.Setenv("METALRUN_CONTEXT", "")
	t.Setenv("METALRUN_URL", api.URL)
	t.Setenv("METALRUN_TOKEN", "token")
	file := filepath.Join(t.TempDir(), "m-1.yaml")
	if err := os.WriteFile(file, []byte("machine_id: m-1\n"), 0o600); err != nil {
		t.Fatal(err)
	}

	cmd := Command()
	cmd.SetArgs([]string{"machine", "register", "--file", file, "--label", "role"})
	err := cmd.ExecuteContext(t.Context())
	if !strings.Contains(fmt.Sprint(err), "--label role must be KEY=VALUE") {
		t.Errorf("the error is %v", err)
	}
}

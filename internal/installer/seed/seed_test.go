package seed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestTheVolumeSuitsItsSectors(t *testing.T) {
	for _, sector := range []int64{512, 4096} {
		s, err := New(Files{}, &v1.WriteImageTask{}, "52:54:00:00:00:01", sector)
		if err != nil {
			t.Fatal(sector, err)
		}
		path := filepath.Join(t.TempDir(), "seed")
		if err := os.WriteFile(path, s.Volume, 0o600); err != nil {
			t.Fatal(sector, err)
		}
		const check = `PATH=$PATH:/usr/sbin:/sbin; fsck.vfat -nvl "$0"; blkid -p "$0"`
		output, err := exec.Command("sh", "-euc", check, path).CombinedOutput()
		for _, want := range []string{fmt.Sprint(sector, " bytes per logical sector"), "/network-config", `LABEL="CIDATA"`} {
			if err != nil || !strings.Contains(string(output), want) {
				t.Fatalf("%v; want %q in:\n%s", err, want, output)
			}
		}
	}
}

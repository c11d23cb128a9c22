package uefi

import (
	"os"
	"testing"

	"github.com/metalrun/metalrun/internal/installer/disk"
)

// Taking it for empty would drop the machine's other entries from it.
func TestABootOrderThatCannotBeReadStopsAllWriting(t *testing.T) {
	variables := Variables(t.TempDir())
	if err := os.Mkdir(variables.path("BootOrder"), 0o700); err != nil {
		t.Fatal(err)
	}
	if err := variables.AddEntry(disk.Loader{}); err == nil {
		t.Error("got no error")
	}
	if _, err := os.Stat(variables.path("Boot0000")); err == nil {
		t.Error("it went on to write an entry")
	}
}

//go:build lab

package lab_test

import (
	"crypto/sha512"
	"fmt"
	"os"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab"
	"github.com/metalrun/metalrun/test/harness"
)

// A site may upgrade its edges, and keep the boot files that it had.
func TestTheFirstReleasesInstallerWorksWithThisEdge(t *testing.T) {
	r := newRack(t)
	sh(r.Site, fmt.Sprintf(`mkdir released && git -C "$CHECKOUT" archive d01ebc0 | tar -xC released
		CGO_ENABLED=0 go build -C released -o ../init ./cmd/installer
		"$CHECKOUT/scripts/pack-installer" init boot
		cp --remove-destination boot/installer/amd64/initrd %s/installer/amd64/`, r.edgeConfig.FilesDir))
	// It knows no SHA-512, so the control plane must give it the SHA-256 that the edge found.
	file := harness.Must(os.ReadFile(labImage()))(t)
	r.addImage(&v1.Image{ImageId: "os", Url: "/files/os.img", Checksum: fmt.Sprintf("%x", sha512.Sum512(file))})

	m := r.add(lab.Spec{ID: "m", Disks: 1})
	run := r.Succeeds(m.run(netboot, repave("os")))
	harness.Contains(t, r.LogText(run, ""), "image os is prepared", "the checksum matches")
	if log := r.LogText(run, "installer"); strings.Contains(log, "the edge has the image prepared") {
		t.Fatalf("this was the present installer:\n%s", log)
	}
}

package lifecycle

import (
	"fmt"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func TestTheEdgesAnswersMakeOneStatus(t *testing.T) {
	says := func(id string, phase v1.ImageStatus_Phase, message string) EdgeAnswer {
		return EdgeAnswer{EdgeID: id, Live: true, Prepares: true, Status: &v1.ImageStatus{Phase: phase, Message: message}}
	}
	ready := says("a", v1.ImageStatus_READY, "")
	failed := says("b", v1.ImageStatus_FAILED, "mismatch")
	missing := says("g", v1.ImageStatus_FAILED, "no file")
	missing.Status.Missing = true
	stale := says("h", v1.ImageStatus_READY, "no source")
	direct := says("c", v1.ImageStatus_DIRECT, "no route")
	busy := says("d", v1.ImageStatus_PREPARING, "busy")
	silent := EdgeAnswer{EdgeID: "e", Live: true, Prepares: true}
	released := EdgeAnswer{EdgeID: "f", Live: true}
	gone := func(answer EdgeAnswer) EdgeAnswer {
		answer.Live = false
		return answer
	}
	for name, test := range map[string]struct {
		answers []EdgeAnswer
		want    string
	}{
		"no edge":                      {nil, "PREPARING " + noLiveEdge},
		"one has yet to answer":        {[]EdgeAnswer{ready, silent}, "PREPARING waiting for edge e"},
		"one is still at it":           {[]EdgeAnswer{ready, busy}, "PREPARING on edge d: busy"},
		"one lacks the file":           {[]EdgeAnswer{missing, ready}, "READY edge g lacks it: no file"},
		"one has a bad file":           {[]EdgeAnswer{ready, failed}, "FAILED on edge b: mismatch"},
		"one has only its old copy":    {[]EdgeAnswer{stale, ready}, "READY "},
		"the file may be on the other": {[]EdgeAnswer{missing, released}, "DIRECT on edge f: the edge has no image cache"},
		"the one that sees it refuses": {[]EdgeAnswer{direct, failed}, "FAILED on edge b: mismatch"},
		"one that is gone is ignored":  {[]EdgeAnswer{gone(ready), gone(silent), direct}, "DIRECT no route"},
		"all are gone":                 {[]EdgeAnswer{gone(busy), gone(ready)}, "READY "},
		"a released edge beside it":    {[]EdgeAnswer{released, ready}, "READY edge f lacks it: the edge has no image cache"},
		"released edges alone":         {[]EdgeAnswer{released}, "DIRECT the edge has no image cache"},
	} {
		status := ImageStatus(&v1.Image{Url: "/files/os"}, test.answers)
		if got := status.GetPhase().String() + " " + status.GetMessage(); got != test.want {
			t.Errorf("%s: got %q, want %q", name, got, test.want)
		}
	}
}

func TestOnlyADiskThatIsCertainRefusesAnImage(t *testing.T) {
	contents := &v1.ImageContents{MinDiskBytes: 100, SectorBytes: 512}
	small := &v1.Disk{Name: "Drive 1", Serial: "S", Model: "M", SizeBytes: 99}
	other := &v1.Disk{Name: "Drive 2", SizeBytes: 99}
	for name, test := range map[string]struct {
		disks []*v1.Disk
		hints *v1.DiskHints
		want  string
	}{
		"none known":                 {nil, nil, "<nil>"},
		"the only one":               {[]*v1.Disk{small}, nil, "too large"},
		"named by its serial":        {[]*v1.Disk{small, other}, &v1.DiskHints{Serial: "S"}, "too large"},
		"perhaps a member of a RAID": {[]*v1.Disk{small, other}, &v1.DiskHints{Model: "M"}, "<nil>"},
		"just large enough":          {[]*v1.Disk{{Name: "/dev/sda", SizeBytes: 100, SectorBytes: 512}}, nil, "<nil>"},
		"other sectors":              {[]*v1.Disk{{Name: "/dev/sda", SizeBytes: 100, SectorBytes: 4096}}, nil, "512-byte sectors"},
	} {
		machine := &v1.Machine{Spec: &v1.MachineSpec{RootDisk: test.hints}, Status: &v1.MachineStatus{Hardware: &v1.Hardware{Disks: test.disks}}}
		if got := fmt.Sprint(CheckFit(contents, machine, "")); !strings.Contains(got, test.want) {
			t.Errorf("%s: got %s, want %s", name, got, test.want)
		}
	}
}

func TestWhatAnImageMaySay(t *testing.T) {
	sum := strings.Repeat("A", 64)
	for want, images := range map[string][]*v1.Image{
		"<nil>": {
			{Url: "/files/os", Sha256: "sha256:" + sum},
			{Url: "/files/os", Checksum: sum + sum},
			{Url: "oci://registry:5000/team/os:v1.2"},
			{Url: "oci://registry/os@sha256:" + strings.ToLower(sum)},
		},
		"too weak":              {{Url: "/files/os", Checksum: sum[:32]}},
		"give it as checksum":   {{Url: "/files/os", Sha256: sum + sum}},
		"exactly one":           {{Url: "/files/os"}, {Url: "/files/os", Sha256: sum, ChecksumUrl: "/files/SUMS"}},
		"credential_ref":        {{Url: "oci://me:secret@registry/os"}, {Url: "https://me:secret@host/os", Sha256: sum}},
		"has its own digest":    {{Url: "oci://registry/os:1", ChecksumUrl: "/files/SUMS"}},
		"must hold a certifica": {{Url: "/files/os", Sha256: sum, CaPem: "ca.pem"}},
		"must not hold a login": {{Url: "/files/os", Sha256: sum, ProxyUrl: "http://me:secret@proxy"}},
		"such as http://proxy":  {{Url: "/files/os", Sha256: sum, ProxyUrl: "proxy:3128"}},
	} {
		for _, image := range images {
			if got := fmt.Sprint(NormalizeImage(image)); !strings.Contains(got, want) {
				t.Errorf("%v: got %s, want %s", image, got, want)
			}
		}
	}
}

func TestAnImageMustBootAsItsMachineDoes(t *testing.T) {
	for _, test := range []struct {
		modes   []string
		machine string
		fits    bool
	}{
		{[]string{"bios"}, "uefi", false},
		{[]string{"uefi"}, "bios", false},
		{[]string{"uefi", "bios"}, "bios", true},
		{[]string{"bios"}, "", true},
		{nil, "uefi", true},
	} {
		err := CheckFit(&v1.ImageContents{BootModes: test.modes}, &v1.Machine{}, test.machine)
		if (err == nil) != test.fits {
			t.Errorf("an image for %q on a machine of %q: %v", test.modes, test.machine, err)
		}
	}
}

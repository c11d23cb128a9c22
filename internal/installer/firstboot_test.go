package installer

import (
	"bytes"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// layOut gives a disk old partitions, each with a swap signature at its start and our filler at its end.
func (b *testbed) layOut(index int, script string) {
	b.shell(`printf "$2" | sfdisk -q --wipe never --no-reread --no-tell-kernel "$1"
		truncate -s 1M "$1.swap"; mkswap -q "$1.swap" 2>/dev/null
		sfdisk -d "$1" | grep -v type=5 | sed -n 's/.*start= *\([0-9]*\).*/\1/p' |
			while read -r start; do dd if="$1.swap" of="$1" seek="$start" conv=notrunc status=none; done`,
		b.disks[index].GetName(), script)
}

func TestOldPartitionsLoseTheirSignatures(t *testing.T) {
	for label, script := range map[string]string{
		"gpt": `label: gpt\n22M,4M\n28M,5M\n`,
		"dos": `label: dos\n20M,14M,5\n22M,4M\n28M,5M\n`,
	} {
		t.Run(label, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			b.layOut(0, script)
			probe := func() string {
				const script = `for at in 22 28; do blkid -p -o value -s TYPE -O $((at << 20)) -S $((4 << 20)) "$1" || :; done`
				return b.shell(script, b.disks[0].GetName())
			}
			before := probe()
			err := b.installer.Run(t.Context())
			after := probe()
			// RAID keeps its label at a partition's end.
			data := must(os.ReadFile(b.disks[0].GetName()))
			ends := slices.Concat(data[25<<20:26<<20], data[32<<20:33<<20])
			if err != nil || before != "swap\nswap\n" || after != "" || !bytes.Equal(ends, make([]byte, len(ends))) {
				t.Fatalf("%v; blkid found %q before, and %q after", err, before, after)
			}
		})
	}
}

func TestARivalOnAnotherDiskIsNamedAndLeftAlone(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.addDisk("B")
	b.addDisk("C")
	image := b.save(b.raw)
	b.shell(`mke2fs -qF -L root -E offset=$((1 << 20)) "$1" 8M`, image)
	b.shell(`mkfs.vfat -n cidata "$1" 2>/dev/null`, b.disks[1].GetName())
	b.shell(`mke2fs -qF -L root "$1"`, b.disks[2].GetName())
	b.offer(must(os.ReadFile(image)))
	b.task.RootDisk = &v1.DiskHints{Serial: "A"}
	console := b.recordConsole()
	before := must(os.ReadFile(b.disks[1].GetName()))
	err := b.installer.Run(t.Context())
	warnings := regexp.MustCompile(`serial (.)\) has a file system labelled (\w+)`).FindAllString(console.String(), -1)
	named := len(warnings) == 2 && strings.HasSuffix(warnings[0], "cidata") && strings.HasSuffix(warnings[1], "root")
	leftAlone := bytes.Equal(before, must(os.ReadFile(b.disks[1].GetName())))
	if err != nil || !named || !leftAlone {
		t.Fatalf("%v:\n%s", err, console)
	}
}

func TestTheBootEntry(t *testing.T) {
	wide := func(text string) string { return strings.Join(strings.Split(text, ""), "\x00") + "\x00" }
	for want, fill := range map[string]string{
		`\EFI\BOOT\BOOTX64.EFI`: `mmd -i "$esp" ::EFI ::EFI/BOOT; echo x | mcopy -i "$esp" - ::EFI/BOOT/BOOTX64.EFI`,
		`\EFI\debian\shimx64.efi`: `mmd -i "$esp" ::EFI ::EFI/debian; ` +
			`echo shimx64.efi,Debian,, | iconv -t UTF-16 | mcopy -i "$esp" - ::EFI/debian/BOOTX64.CSV`,
	} {
		t.Run(want, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			image := b.save(b.raw)
			b.shell(`sgdisk -t 1:ef00 "$1"; mkfs.vfat --offset 2048 "$1" 18432 2>/dev/null; esp=$1@@1M; `+fill, image)
			b.offer(must(os.ReadFile(image)))
			b.firmware = t.TempDir()
			path := func(name string) string { return b.firmware + "/" + name + "-8be4df61-93ca-11d2-aa0d-00e098032b8c" }
			// It booted from the network, which is first.
			for name, value := range map[string]string{
				"Boot0000":    "network",
				"Boot0001":    "old disk",
				"BootOrder":   "\x00\x00\x01\x00",
				"BootCurrent": "\x00\x00",
			} {
				must(0, os.WriteFile(path(name), []byte("\x07\x00\x00\x00"+value), 0o600))
			}
			for range 2 {
				must(0, b.installer.Run(t.Context()))
			}
			entry := string(must(os.ReadFile(path("Boot0002"))))
			order := must(os.ReadFile(path("BootOrder")))[4:]
			entryIsRight := strings.Contains(entry, wide(want)) && strings.Contains(entry, wide("metalrun"))
			if !entryIsRight || !bytes.Equal(order, []byte{0, 0, 2, 0, 1, 0}) {
				t.Fatalf("the entry is %q, and the order %v", entry, order)
			}
		})
	}
}

// otherPort is a network with a port that the testbed does not show.
var otherPort = &v1.Network{Ethernets: []*v1.Ethernet{{Name: "eno2", MacAddress: "52:54:00:00:00:02"}}}

func TestAPortOnACardWithNoDriverIsOnlyWarnedOf(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.task.GetWriteImage().Network = otherPort
	b.undriven = []string{"PCI 1234:5678"}
	console := b.recordConsole()
	err := b.installer.Run(t.Context())
	if err != nil || !strings.Contains(console.String(), "cannot drive: PCI 1234:5678") {
		t.Fatalf("%v:\n%s", err, console)
	}
}

func TestASeedThatTheEdgeCannotMakeLeavesTheDiskAlone(t *testing.T) {
	b := newTestbed(t, "gpt")
	b.seedError = status.Error(codes.Internal, "the machine has no label")
	err := b.installer.Run(t.Context())
	if err == nil || !strings.HasSuffix(err.Error(), "the machine has no label; nothing was written") || b.state(0) != "untouched" {
		t.Fatalf("the disk is %s after %v", b.state(0), err)
	}
}

func TestAWrongClockIsSetFromTheEdge(t *testing.T) {
	for name, ahead := range map[string]time.Duration{"right": 0, "wrong": 1000 * time.Hour} {
		t.Run(name, func(t *testing.T) {
			b := newTestbed(t, "gpt")
			b.edgeTime = timestamppb.New(time.Now().Add(ahead))
			err := b.installer.Run(t.Context())
			set := b.savedClock.Equal(b.edgeTime.AsTime())
			if err != nil || set != (ahead > 0) {
				t.Fatalf("%v; the clock was set to %s", err, b.savedClock)
			}
		})
	}
}

package volumes

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

const makeDisk = `PATH=$PATH:/usr/sbin:/sbin
truncate -s 40M "$1"
printf 'label: %s\n1M,4M\n5M,8M\n13M,24M\n' "$2" | sfdisk -q --no-reread --no-tell-kernel "$1"
mkfs.vfat --offset 2048 -i 1234abcd -n ESP "$1" 4096
mke2fs -q -t ext4 -L boot -U 11111111-2222-3333-4444-555555555555 -E offset=$((5 << 20)),nodiscard "$1" 8M
mke2fs -q -t ext4 -L root -U 66666666-2222-3333-4444-555555555555 -E offset=$((18 << 20)),nodiscard "$1" 8M`

const metadata = `my-vg {
id = "GGGG-1111"
status = ["RESIZEABLE", "READ", "WRITE"]
flags = []
extent_size = 8192 # 4 MiB
physical_volumes {
pv0 {
id = "aaaaaa-aaaa-aaaa-aaaa-aaaa-aaaa-aaaaaa"
pe_start = 2048
}
}
logical_volumes {
root {
id = "LLLL-2222"
segment_count = 1
segment1 {
extent_count = 2
type = "striped"
stripes = [
"pv0", 1
]
}
}
scattered {
segment_count = 2
segment1 {
extent_count = 1
type = "striped"
stripes = ["pv0", 0]
}
}
}
}
description = "with { and \" in it"
`

// writePhysicalVolume puts the text where it wraps around the end of its ring.
func writePhysicalVolume(disk *os.File, at int64) error {
	const areaAt, ringSize, textAt = 4096, 8192, 8000
	volume := make([]byte, areaAt+ringSize)
	label := volume[lvmSector:]
	copy(label, "LABELONE")
	le.PutUint32(label[20:], 32)
	copy(label[32:], strings.Repeat("a", 32))
	le.PutUint64(label[72:], 1<<20)
	le.PutUint64(label[104:], areaAt)
	ring := volume[areaAt:]
	le.PutUint64(ring[32:], ringSize)
	le.PutUint64(ring[40:], textAt)
	le.PutUint64(ring[48:], uint64(len(metadata)))
	copy(ring[lvmSector:], metadata[copy(ring[textAt:], metadata):])
	_, err := disk.WriteAt(volume, at)
	return err
}

func TestList(t *testing.T) {
	for _, table := range []string{"gpt", "dos"} {
		t.Run(table, func(t *testing.T) {
			path := filepath.Join(t.TempDir(), "disk")
			if output, err := exec.Command("sh", "-euc", makeDisk, "sh", path, table).CombinedOutput(); err != nil {
				t.Fatalf("%v: %s", err, output)
			}
			disk, err := os.OpenFile(path, os.O_RDWR, 0)
			if err != nil {
				t.Fatal(err)
			}
			defer disk.Close()
			if err := writePhysicalVolume(disk, 13<<20); err != nil {
				t.Fatal(err)
			}
			found, err := List(disk, 512)
			var got string
			for _, v := range found {
				got += fmt.Sprintln(v, v.Offset>>20, v.Size>>20, v.Kind, v.UUID, v.Label, v.GroupID+v.ID)
			}
			const want = "partition 1 1 4 vfat 1234-ABCD ESP \n" +
				"partition 2 5 8 ext4 11111111-2222-3333-4444-555555555555 boot \n" +
				"partition 3 13 24    \n" +
				"the logical volume my-vg/root 18 8 ext4 66666666-2222-3333-4444-555555555555 root GGGG-1111LLLL-2222\n"
			if err != nil || got != want {
				t.Fatalf("got %v:\n%s", err, got)
			}
		})
	}
}

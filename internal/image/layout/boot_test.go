package layout

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// makeDisk runs a script on an empty file of 40 MiB.
func makeDisk(t testing.TB, script string) []byte {
	const helpers = `PATH=$PATH:/usr/sbin:/sbin; export MTOOLS_SKIP_CHECK=1; truncate -s 40M disk
		table() { printf "label: $1\n$2\n" | sfdisk -q --no-reread --no-tell-kernel disk; }
		fat() { mkfs.vfat --offset 2048 "$@"; mmd -i disk@@1M ::EFI; }
		put() { mmd -i disk@@1M "::${1%/*}"; printf "${2-x}" | mcopy -i disk@@1M - "::$1"; }
		code() { printf "$1" | dd of=disk conv=notrunc; }
		grub() { code '\353\143\220 GRUB '; }
		parted() { code '\372\270\000\020\216\320\274\000\260'; }
		esp() { table gpt 1M,4M,U; fat disk 4096; }; `
	cmd := exec.Command("sh", "-euc", helpers+script)
	cmd.Dir = t.TempDir()
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, output)
	}
	disk, err := os.ReadFile(filepath.Join(cmd.Dir, "disk"))
	if err != nil {
		t.Fatal(err)
	}
	return disk
}

func parse(t testing.TB, disk []byte) *Table {
	table, err := Parse(disk[:HeadSize], SectorSize(disk))
	if err != nil {
		t.Fatal(err)
	}
	return table
}

func TestWhatADiskBootsBy(t *testing.T) {
	// Each wants what all of the disk shows, and then what its table alone does.
	for script, want := range map[string]string{
		`esp; put EFI/BOOT/BOOTX64.EFI`:         "{[uefi] amd64} [uefi]",
		`esp; put EFI/BOOT/bootaa64.efi`:        "{[uefi] arm64} [uefi]",
		`esp; put EFI/BOOT/BOOTX64.EFI; grub`:   "{[uefi bios] amd64} [uefi bios]",
		`esp; put EFI/BOOT/BOOTAA64.EFI; grub`:  "{[uefi bios] } [uefi bios]",
		`esp; put EFI/a/b.efi; code '\315\030'`: "{[uefi] } [uefi]",
		`esp; grub`:                             "{[bios] amd64} [uefi bios]",
		`table gpt 1M,4M,U; grub`:               "{[uefi bios] amd64} [uefi bios]",
		`table gpt 1M,4M,L; grub`:               "{[bios] amd64} [bios]",
		`table gpt 1M,4M,L`:                     "{[] } []",
		`table dos 1M,4M,83; parted`:            "{[] } []",
		`table dos '1M,4M,83,*'; parted`:        "{[bios] } [bios]",

		`table dos 1M,36M,ef; fat -F 32 -s 1 disk 36864; put EFI/BOOT/BOOTX64.EFI`:      "{[uefi] amd64} [uefi]",
		`table dos 1M,36M,c; fat -F 16 disk 36864; put EFI/systemd/systemd-bootx64.efi`: "{[uefi] amd64} []",
	} {
		disk := makeDisk(t, script)
		table := parse(t, disk)
		if got := fmt.Sprint(table.Inspect(bytes.NewReader(disk), int64(len(disk))), table.InspectHead().Modes); got != want {
			t.Errorf("%s gave %s, want %s", script, got, want)
		}
	}
}

func TestALoaderInAFolderWithALongName(t *testing.T) {
	// The folder outgrows its first cluster before the list is put in it.
	disk := makeDisk(t, `table gpt 1M,1M,U; fat -s 1 disk 1024; put EFI/almalinux-kitten/first
		for n in 1 2 3 4 5 6 7 8 9; do echo | mcopy -i disk@@1M - ::EFI/almalinux-kitten/a-file-with-a-long-name-$n; done
		echo shimx64.efi,Alma,, | iconv -t UTF-16LE | mcopy -i disk@@1M - ::EFI/almalinux-kitten/BOOTX64.CSV`)
	loader, err := parse(t, disk).FindLoader(bytes.NewReader(disk), int64(len(disk)), "X64")
	if err != nil || loader.Path != `\EFI\almalinux-kitten\shimx64.efi` || loader.First != 2048 || loader.Count != 2048 {
		t.Fatalf("got %+v, %v", loader, err)
	}
}

func TestAVolumeThatLoopsEndsAndIsNotCalledUnbootable(t *testing.T) {
	disk := makeDisk(t, `table dos 1M,36M,c; fat -F 16 disk 36864; grub`)
	table := parse(t, disk)
	v, err := openVolume(bytes.NewReader(disk), Partition{Offset: mib, Size: 36 * mib})
	if err != nil {
		t.Fatal(err)
	}
	const firstCluster = 2 // which EFI has
	le.PutUint16(disk[mib+v.tableAt+2*firstCluster:], firstCluster)
	if got := fmt.Sprint(table.Inspect(bytes.NewReader(disk), int64(len(disk))).Modes); got != "[uefi bios]" {
		t.Fatalf("got %s", got)
	}
}

func TestTheSmallestDiskIsExact(t *testing.T) {
	table := parse(t, makeDisk(t, `table gpt 1M,4M,L`))
	for _, size := range []int64{40 * mib, 40*mib + 512, 41*mib - 512} {
		smallest := MinDiskSize(size)
		if table.SeedOffset(smallest, SeedSize) < size || table.SeedOffset(smallest-512, SeedSize) >= size {
			t.Errorf("an image of %d bytes is said to need %d", size, smallest)
		}
	}
}

func FuzzInspect(f *testing.F) {
	disk := makeDisk(f, `table gpt 1M,1M,U; fat -r 16 -s 1 disk 64; put EFI/a-long-name/BOOTX64.CSV 'a\000,\000'`)
	table := parse(f, disk)
	f.Add(disk[mib:][:8<<10])
	f.Fuzz(func(_ *testing.T, volume []byte) {
		disk := make([]byte, 2*mib)
		copy(disk[mib:], volume)
		table.Inspect(bytes.NewReader(disk), 2*mib)
		_, _ = table.FindLoader(bytes.NewReader(disk), 2*mib, "X64")
	})
}

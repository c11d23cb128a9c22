// Package diskimage makes small disk images that an edge takes, and that no firmware could boot.
package diskimage

import (
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

const mib = 1 << 20

// DataAt is where each image has a MiB of random data, by which it can be told from any other.
const DataAt = 6 * mib

// Size is that of each image.
const Size = 10 * mib

// New returns a GPT image with a loader for each of some boot modes, "bios" and "uefi".
func New(t testing.TB, modes ...string) []byte {
	t.Helper()
	dir := t.TempDir()
	path := filepath.Join(dir, "image")
	image := make([]byte, Size)
	_, _ = rand.Read(image[DataAt:][:mib])
	script := `printf 'label: gpt\n1M,4M,L\n5M,1M,L\n6M,3M,L\n' | sfdisk -q --wipe never --no-reread --no-tell-kernel image`
	for _, mode := range modes {
		if mode == "bios" {
			copy(image, "\xeb\x63\x90")
			_, _ = rand.Read(image[0x65:0x180])
			copy(image[0x180:], "GRUB \x00Geom\x00Hard Disk\x00Read\x00 Error\r\n")
			_, _ = rand.Read(image[5*mib:][:4096])
			script += "\nsgdisk -t 2:ef02 image"
		} else {
			write(t, filepath.Join(dir, "loader"), loader())
			script += `
				sgdisk -t 1:ef00 image
				mkfs.vfat -C esp 4096
				mmd -i esp ::EFI ::EFI/BOOT
				mcopy -i esp loader ::EFI/BOOT/BOOTX64.EFI
				dd if=esp of=image bs=1M seek=1 conv=notrunc`
		}
	}
	write(t, path, image)
	cmd := exec.Command("sh", "-euc", "PATH=$PATH:/usr/sbin:/sbin; "+script)
	cmd.Dir = dir
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	image, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return image
}

// loader is the header of an amd64 PE file.
func loader() []byte {
	file := make([]byte, 1024)
	copy(file, "MZ")
	binary.LittleEndian.PutUint32(file[0x3c:], 0x80)
	copy(file[0x80:], "PE\x00\x00\x64\x86")
	return file
}

func write(t testing.TB, path string, data []byte) {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}

// SHA256 returns a file's checksum in hex.
func SHA256(file []byte) string { return fmt.Sprintf("%x", sha256.Sum256(file)) }

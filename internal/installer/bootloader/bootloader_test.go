package bootloader

import (
	"bytes"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/metalrun/metalrun/internal/installer/disk"
	"github.com/metalrun/metalrun/internal/installer/volumes"
)

// prelude has the tools with which a case makes a disk, out of the real boot loaders. The folders esp, boot and lv stand for
// its file systems, and the ESP is on the disk too.
const prelude = `PATH=$PATH:/usr/sbin:/sbin
truncate -s 20M disk
printf 'label: gpt\n1M,1M\n2M,12M,U\n14M,4M\n' | sfdisk -q --no-reread --no-tell-kernel disk
mkdir -p esp/EFI/BOOT boot lv
put() { mkdir -p "$(dirname "$1")"; printf "${2:-$1}" >"$1"; }
for file in vmlinuz-new vmlinuz-old initrd-new initrd-old microcode; do put boot/$file; done
loader=esp/EFI/BOOT/BOOTX64.EFI systemd=$loaders/usr/lib/systemd/boot/efi
efi_grub() { grub-mkimage -d $loaders/usr/lib/grub/x86_64-efi -O x86_64-efi -o $loader "$@" part_gpt; }
bios_grub() {
	grub-mkimage -d $loaders/usr/lib/grub/i386-pc -O i386-pc -o core "$@" biosdisk part_gpt ext2 lvm
	write() { dd of=disk bs=1 seek=$1 conv=notrunc status=none; }
	head -c 440 $loaders/usr/lib/grub/i386-pc/boot.img | write 0
	dd if=core of=disk bs=1M seek=1 conv=notrunc status=none
	printf '\000\010' | write 92
	printf '\001\010' | write $((1048576 + 500))
}
menu() { mkdir -p boot/grub; cp "$testdata/$1.cfg" boot/grub/grub.cfg; put boot/grub/grubenv "# GRUB Environment Block\n${2:-}\n####"; }
entry() { put $1/loader/entries/$2.conf "title Linux $3\nversion $3\nlinux /vmlinuz-$4\ninitrd /initrd-$4 ${6:-}\noptions $5\n"; }
uki() {
	put cmdline "$2"; mkdir -p "$(dirname "$1")"
	objcopy --add-section .cmdline=cmdline --change-section-vma .cmdline=0x30000 --add-section .linux=boot/vmlinuz-new \
		--change-section-vma .linux=0x40000 --add-section .initrd=boot/initrd-new --change-section-vma .initrd=0x50000 \
		$systemd/linuxx64.efi.stub "$1"
}
finish() { mkfs.vfat -C fat 12288 >/dev/null; mcopy -s -i fat esp/* ::; dd if=fat of=disk bs=1M seek=2 conv=notrunc status=none; }
`

var unpackLoaders = sync.OnceValues(exec.Command("../../../scripts/boot-loaders").Output)

func makeDisk(t *testing.T, script string) Disk {
	loaders, err := unpackLoaders()
	if err != nil {
		t.Fatalf("scripts/boot-loaders: %v", err)
	}
	dir := t.TempDir()
	testdata, _ := filepath.Abs("testdata")
	cmd := exec.Command("sh", "-euc", prelude+script+"\nfinish")
	cmd.Dir = dir
	cmd.Env = append(os.Environ(), "testdata="+testdata, "loaders="+strings.TrimSpace(string(loaders)))
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	file, err := os.Open(filepath.Join(dir, "disk"))
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { file.Close() })
	return Disk{
		Disk: disk.Disk{File: file, Size: 20 << 20, Sector: 512},
		Volumes: []volumes.Volume{
			{Partition: 1},
			{Partition: 2, Kind: "vfat", Label: "esp", UUID: "1234-ABCD"},
			{Partition: 3, Kind: "ext4", Label: "boot", UUID: "boot-uuid", ForBootEntries: true},
			{Group: "my-vg", GroupID: "G", Name: "root", ID: "L", Kind: "xfs", Label: "lv"},
		},
		Mount: func(v volumes.Volume) (fs.FS, error) { return os.DirFS(filepath.Join(dir, v.Label)), nil },
	}
}

// describe gives the content of an entry's files, which is their path, and its command line.
func describe(entry *Entry, err error) string {
	if err != nil {
		return "error: " + err.Error()
	}
	var text bytes.Buffer
	_ = entry.CopyKernel(&text)
	for _, initrd := range entry.Initrds {
		text.WriteString(" ")
		_ = initrd.CopyTo(&text)
	}
	return fmt.Sprintf("%s: %s.", &text, entry.Cmdline)
}

func TestDefaultEntry(t *testing.T) {
	const (
		first = `boot/vmlinuz-new boot/microcode boot/initrd-new: BOOT_IMAGE=/vmlinuz-new root=UUID=x ro ds=nocloud;s=/seed "a=b c" quiet.`
		old   = "boot/vmlinuz-old boot/initrd-old: BOOT_IMAGE=/vmlinuz-old root=UUID=x."
		grub  = "efi_grub -p '(,gpt3)/grub'; "
		bls   = grub + `entry boot id-5.14.0-70.el9 5.14.0-70.el9 old '$kernelopts $tuned_params' '$tuned_initrd'
			entry boot id-5.14.0-162.el9 5.14.0-162.el9 new root=/dev/sda; entry boot id-0-rescue 0-rescue-id old 'root=x rescue'; `
		sdBoot = "cp $systemd/systemd-bootx64.efi $loader; "
	)
	for name, c := range map[string]struct{ script, want string }{
		"UEFI, GRUB with a separate /boot": {grub + "menu menu", first},
		"BIOS, GRUB with a separate /boot": {"bios_grub -p '(,gpt3)/grub'; menu menu", first},
		"BIOS, a script in the core": {
			`put early "search.fs_uuid boot-uuid root\nset prefix=(\$root)'/grub'\n"; bios_grub -p /x -c early; menu menu`, first,
		},
		"UEFI, shim and the distribution's signed GRUB": {
			`cp $loaders/usr/lib/shim/shimx64.efi $loader
			cp $loaders/usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed esp/EFI/BOOT/grubx64.efi; menu menu
			put esp/EFI/$(. /etc/os-release; echo $ID)/grub.cfg \
				"search.fs_uuid boot-uuid root hd0,gpt3\nset prefix=(\$root)'/grub'\nconfigfile \$prefix/grub.cfg\n"`,
			first,
		},
		"UEFI, a script in squashfs": {
			`put memory/grub.cfg 'configfile (hd0,3)/grub/grub.cfg'; mksquashfs memory squash -comp xz -quiet -no-progress
			put early 'normal (memdisk)/grub.cfg'; efi_grub -m squash -p '(,gpt3)/grub' -c early; menu menu`, first,
		},
		"BIOS, a root on LVM, and no menu": {
			`bios_grub -p '(lvmid/G/L)/boot/grub'; put lv/boot/k; put lv/boot/grub/grub.cfg 'linux (lvm/my--vg-root)/boot/k root=r\nboot'`,
			"lv/boot/k: BOOT_IMAGE=(lvm/my--vg-root)/boot/k root=r.",
		},
		"UEFI, a saved entry by id":     {grub + "menu menu 'saved_entry=advanced>old'", old},
		"UEFI, a saved entry by number": {grub + "menu menu 'saved_entry=1>1'", old},
		"UEFI, a saved entry by title":  {grub + "menu menu 'saved_entry=Advanced options>Linux, old'", old},
		"UEFI, a saved entry is gone":   {grub + "menu menu saved_entry=gone", first},
		"UEFI, a custom.cfg":            {grub + "menu menu; put boot/grub/custom.cfg 'set default=\"1>old\"'", old},
		"UEFI, BLS with grubenv": {
			bls + `menu blscfg 'saved_entry=id-5.14.0-70.el9\nkernelopts=root=UUID=y quiet'`,
			"boot/vmlinuz-old boot/initrd-old: BOOT_IMAGE=(hd0,gpt3)/vmlinuz-old root=UUID=y quiet.",
		},
		"UEFI, BLS with a stale default": {bls + "menu blscfg saved_entry=other", "boot/vmlinuz-new boot/initrd-new: "},
		"UEFI, systemd-boot's newest": {
			sdBoot + "entry boot os-6.9 6.9 old root=a; entry boot os-6.10 6.10 new root=b; sed -i 's/ $//' boot/loader/entries/*",
			"boot/vmlinuz-new boot/initrd-new: root=b.",
		},
		"UEFI, systemd-boot's default": {
			sdBoot + "entry boot os-6.9 6.9 old root=a; entry boot os-6.10 6.10 new root=b; put esp/loader/loader.conf 'default *-6.9*'",
			"boot/vmlinuz-old boot/initrd-old: root=a.",
		},
		"UEFI, systemd-boot's UKI": {sdBoot + "uki esp/EFI/Linux/os.efi root=u", "boot/vmlinuz-new boot/initrd-new: root=u."},
		"UEFI, a UKI alone":        {"uki $loader root=u", "boot/vmlinuz-new boot/initrd-new: root=u."},

		"BIOS, another boot sector":      {"", "boot sector is not GRUB's"},
		"UEFI, another loader":           {"cp $systemd/linuxx64.efi.stub $loader", "is not GRUB, shim"},
		"UEFI, another OS":               {grub + "menu menu 'saved_entry=Another OS'", `"chainloader" is not understood`},
		"UEFI, an entry for one boot":    {grub + "menu menu next_entry=1", "the next boot is set apart"},
		"UEFI, a kernel that is gone":    {grub + "menu menu; rm boot/vmlinuz-new", "no such file"},
		"UEFI, a search that fails":      {grub + "menu menu; sed -i s/boot-uuid/zfs/ boot/grub/grub.cfg", "fits 0 of"},
		"UEFI, a script that never ends": {grub + "put boot/grub/grub.cfg 'source $prefix/grub.cfg'", "nested too deeply"},
		"UEFI, a script cut short":       {grub + "put boot/grub/grub.cfg 'if true; then linux /vmlinuz-new'", `"fi" is missing`},
		"UEFI, a try with no initrd": {
			grub + `put boot/grub/grub.cfg 'function initrdfail { true; }\nmenuentry a { linux /vmlinuz-new root=x; }'`, "with no initrd",
		},
		"UEFI, BLS in doubt":           {bls + "entry boot other-4.18 4.18 old root=x; menu blscfg", "is in doubt"},
		"UEFI, a root that is found":   {"uki $loader quiet", "names no root="},
		"UEFI, a UKI with add-ons":     {"uki $loader root=u; put esp/loader/addons/a.addon.efi", "takes more from"},
		"UEFI, boots that are counted": {sdBoot + "entry boot os+3 1 new root=a", "counts the boots"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := makeDisk(t, c.script)
			if got := describe(d.DefaultEntry(strings.HasPrefix(name, "UEFI"))); !strings.Contains(got, c.want) {
				t.Errorf("got  %s\nwant %s", got, c.want)
			}
		})
	}
}

func FuzzScript(f *testing.F) {
	for _, name := range []string{"menu", "blscfg"} {
		text, err := os.ReadFile("testdata/" + name + ".cfg")
		if err != nil {
			f.Fatal(err)
		}
		f.Add(string(text))
	}
	d := Disk{
		Volumes: []volumes.Volume{{Partition: 1, Kind: "ext4", UUID: "boot-uuid"}},
		Mount:   func(volumes.Volume) (fs.FS, error) { return os.DirFS("testdata"), nil },
	}
	f.Fuzz(func(t *testing.T, script string) {
		entry, err := newGRUB(d, "pc").start(core{script: script, prefix: "(,1)/"})
		if (entry == nil) == (err == nil) {
			t.Fatalf("got %v and %v", entry, err)
		}
	})
}

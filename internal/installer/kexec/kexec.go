// Package kexec has the running kernel start another, with no firmware between. It uses kexec_file_load, which is the
// one way that a kernel in lockdown allows.
package kexec

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// NewFile returns an empty file in memory, for a kernel or an initrd.
func NewFile(name string) (*os.File, error) {
	fd, err := unix.MemfdCreate(name, unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("make a file in memory: %w", err)
	}
	return os.NewFile(uintptr(fd), name), nil
}

// Pad ends an archive of an initrd where the kernel looks for the next.
func Pad(initrd *os.File) error {
	info, err := initrd.Stat()
	if err != nil {
		return err
	}
	_, err = initrd.Write(make([]byte, -info.Size()&3))
	return err
}

// Check says why this kernel would load no other. It changes nothing.
func Check() error {
	// The kernel asks whether the caller may before it looks at the flags, and no kernel knows this one.
	const unknownFlag = 1 << 30
	err := unix.KexecFileLoad(-1, -1, "", unknownFlag)
	if errors.Is(err, unix.EINVAL) {
		return nil
	}
	return explain(err)
}

// Load gives the kernel the one that Start will start. The initrd may be empty.
func Load(kernel, initrd *os.File, cmdline string) error {
	info, err := initrd.Stat()
	if err != nil {
		return err
	}
	flags := 0
	if info.Size() == 0 {
		flags = unix.KEXEC_FILE_NO_INITRAMFS
	}
	return explain(unix.KexecFileLoad(int(kernel.Fd()), int(initrd.Fd()), cmdline, flags))
}

// Unload takes back what Load gave. Some versions of systemd would start it at the next reboot.
func Unload() error {
	return explain(unix.KexecFileLoad(-1, -1, "", unix.KEXEC_FILE_UNLOAD))
}

// Start starts the loaded kernel at once, and returns only if that fails.
func Start() error {
	unix.Sync()
	return fmt.Errorf("start the loaded kernel: %w", unix.Reboot(unix.LINUX_REBOOT_CMD_KEXEC))
}

var refusals = map[unix.Errno]string{
	unix.ENOSYS:       "the running kernel was built without kexec_file_load",
	unix.EPERM:        "the running kernel forbids kexec, by kernel.kexec_load_disabled, lockdown or a security policy",
	unix.EKEYREJECTED: "the running kernel does not trust the new one's signature",
	unix.ENOKEY:       "the running kernel does not trust the new one's signature",
	unix.ENODATA:      "the running kernel takes only a signed one",
	unix.ENOEXEC:      "the new kernel is of a form that kexec does not take",
	unix.ENOMEM:       "there is too little memory for the new kernel",
}

func explain(err error) error {
	if err == nil {
		return nil
	}
	errno, _ := errors.AsType[unix.Errno](err)
	if text, known := refusals[errno]; known {
		return fmt.Errorf("%s (%w)", text, err)
	}
	return fmt.Errorf("kexec_file_load: %w", err)
}

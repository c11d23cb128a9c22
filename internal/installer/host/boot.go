// Package host brings up the in-memory system that the installer is the init of, and says what hardware it has.
package host

import (
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Boot mounts the kernel's file systems and returns the arguments of its command line.
func Boot() (map[string]string, error) {
	mounts := []struct{ kind, dir string }{{"proc", "/proc"}, {"sysfs", "/sys"}, {"devtmpfs", "/dev"}, {"tmpfs", "/tmp"}}
	for _, m := range mounts {
		if err := mount(m.kind, m.dir); err != nil {
			return nil, fmt.Errorf("mount %s: %w", m.dir, err)
		}
	}
	args := map[string]string{}
	for arg := range strings.FieldsSeq(read("/proc/cmdline")) {
		name, value, _ := strings.Cut(arg, "=")
		args[name] = value
	}
	return args, nil
}

func mount(kind, dir string) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	return unix.Mount(kind, dir, kind, 0, "")
}

// read returns the trimmed text of the first of some small files that has any.
func read(paths ...string) string {
	for _, path := range paths {
		data, _ := os.ReadFile(path)
		text := strings.ToValidUTF8(string(data), "")
		text = strings.Trim(text, " \t\n\x00")
		if text != "" {
			return strings.ReplaceAll(text, "\x00", "")
		}
	}
	return ""
}

func readNumber(path string) int64 {
	n, _ := strconv.ParseInt(read(path), 10, 64)
	return n
}

package postgres

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// Command prepares one of Postgres's programs, or PgBouncer, to work in a folder. They refuse to run
// as root, so root gives the folder and the process to another user.
func Command(dir, program string, args ...string) (*exec.Cmd, error) {
	path, err := find(program, filepath.Join(dir, "data", "PG_VERSION"))
	if err != nil {
		return nil, err
	}
	cmd := exec.Command(path, args...)
	cmd.Dir = "/"
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	if os.Geteuid() != 0 {
		return cmd, nil
	}

	uid, gid := 65534, 65534
	if account, err := user.Lookup("postgres"); err == nil {
		uid, _ = strconv.Atoi(account.Uid)
		gid, _ = strconv.Atoi(account.Gid)
	}
	if err := os.Chown(dir, uid, gid); err != nil {
		// Root of a user namespace has no other user, but can look like one in a nested namespace.
		cmd.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{ContainerID: uid, HostID: 0, Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{ContainerID: gid, HostID: 0, Size: 1}}
		return cmd, nil
	}
	cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
	if !reachableByAll(filepath.Dir(dir)) {
		cmd.SysProcAttr.AmbientCaps = []uintptr{unix.CAP_DAC_OVERRIDE}
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	for _, entry := range entries {
		if err := os.Lchown(filepath.Join(dir, entry.Name()), uid, gid); err != nil {
			return nil, err
		}
	}
	return cmd, nil
}

func reachableByAll(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil || info.Mode()&0o001 == 0 {
		return false
	}
	parent := filepath.Dir(dir)
	return parent == dir || reachableByAll(parent)
}

// find prefers the version that made the data, and otherwise takes the newest.
func find(program, versionFile string) (string, error) {
	stored, _ := os.ReadFile(versionFile)
	version := cmp.Or(strings.TrimSpace(string(stored)), "[1-9][0-9]")
	candidates, _ := filepath.Glob(filepath.Join("/usr/lib/postgresql", version, "bin", program))
	slices.Reverse(candidates)
	candidates = append(candidates, program, "/usr/sbin/"+program)
	for _, candidate := range candidates {
		if path, err := exec.LookPath(candidate); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("%s is not installed; on Debian or Ubuntu, install the package postgresql", program)
}

package ssh

import (
	"context"
	"fmt"
	"strings"

	"github.com/metalrun/metalrun/internal/text/shell"
	"github.com/metalrun/metalrun/providers"
)

// BootID returns the kernel's id of this boot.
func (h *Host) BootID(ctx context.Context) (string, error) {
	id, err := h.ask(ctx, `echo "$boot"`)
	if err != nil {
		return "", err
	}
	if id == "" {
		return "", providers.Permanent(fmt.Errorf("machine %s has no /proc/sys/kernel/random/boot_id", h.Machine.GetMachineId()))
	}
	return id, nil
}

// Flush has the OS write its caches to disk.
func (h *Host) Flush(ctx context.Context) error {
	_, err := h.ask(ctx, "sync")
	return err
}

// Reboot asks the OS to restart. It does so a moment later, so that the reply gets out.
func (h *Host) Reboot(ctx context.Context) error {
	_, err := h.ask(ctx, `$as_root setsid sh -c '(sleep 1; systemctl reboot || reboot) >/dev/null 2>&1 &'`)
	return err
}

// haltScript first makes sure that the host is the machine. An address that has passed to another host, which
// takes the same key, must not bring that one down. A bond hides its ports' own addresses in perm_hwaddr.
const haltScript = `if [ -n "$macs" ] && ` +
	`! cat /sys/class/net/*/address /sys/class/net/*/bonding_slave/perm_hwaddr 2>/dev/null | grep -qixF "$macs"; then
	echo "it has none of spec.mac_addresses" >&2
	exit 1
fi
$as_root setsid sh -c '(sleep 1; systemctl poweroff || poweroff) >/dev/null 2>&1 &'`

// Halt asks the OS to shut down and power off. It does so a moment later, so that the reply gets out.
func (h *Host) Halt(ctx context.Context) error {
	macs := strings.Join(h.Machine.GetSpec().GetMacAddresses(), "\n")
	_, err := h.ask(ctx, "macs="+shell.Quote(macs)+"\n"+haltScript)
	return err
}

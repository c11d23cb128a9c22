package ssh

import (
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/providers"
)

// BootID returns the kernel's id of this boot.
func (h *Host) BootID(ctx context.Context) (string, error) {
	id, err := h.ask(ctx, `echo "$boot"`)
	if err == nil && id == "" {
		err = providers.Permanent(fmt.Errorf("machine %s has no /proc/sys/kernel/random/boot_id", h.Machine.GetMachineId()))
	}
	return id, err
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

// AwaitCloudInit waits for cloud-init's result file, through any reboot that its user-data asks for.
// cloud-init starts before the network does, so with no status file by now it is absent or disabled.
func (h *Host) AwaitCloudInit(ctx context.Context, _ providers.Job) error {
	const script = `cd /run/cloud-init 2>/dev/null && [ -e status.json ] || { echo '{}'; exit; }
		until [ -s result.json ]; do sleep 1; done; cat result.json`
	for {
		text, err := h.ask(ctx, script)
		var result struct{ V1 struct{ Errors []string } }
		if err == nil {
			err = json.Unmarshal([]byte(text), &result)
		}
		switch {
		case err == nil && len(result.V1.Errors) > 0:
			return fmt.Errorf("%w on machine %s: %s; see /var/log/cloud-init.log there",
				providers.ErrCloudInitFailed, h.Machine.GetMachineId(), strings.Join(result.V1.Errors, "; "))
		case err == nil:
			return nil
		case providers.IsPermanent(err) || loop.Pause(ctx, 2*time.Second, nil) != nil:
			return fmt.Errorf("waiting for cloud-init: %w", err)
		}
	}
}

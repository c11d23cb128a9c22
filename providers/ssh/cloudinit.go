package ssh

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/text/shell"
	"github.com/metalrun/metalrun/providers"
)

// asRootIfAble runs a script as root, because the RHEL family closes cloud-init's files to others. A login
// with no sudo reads what it can.
func asRootIfAble(script string) string {
	return `$as_root true 2>/dev/null || as_root=; $as_root sh -c ` + shell.Quote(script)
}

// resultScript prints cloud-init's result on one line, and then the errors of the installer's boot hook.
// cloud-init starts before the network does, so with no status file by now it is absent or disabled.
const resultScript = `
cd /run/cloud-init 2>/dev/null || { [ -d /run/cloud-init ] && cd /var/lib/cloud/data; } && [ -e status.json ] || { echo '{}'; exit; }
hook_works() { pid=$(cat /run/metalrun/settling 2>/dev/null) && [ -d "/proc/$pid" ]; }
until [ -s result.json ] && ! hook_works; do sleep 1; done
tr -d '\n' <result.json; echo; cat /run/metalrun/errors 2>/dev/null || :`

// AwaitCloudInit waits for cloud-init's result file, through any reboot that its user-data asks for.
func (h *Host) AwaitCloudInit(ctx context.Context, _ providers.Job) error {
	for {
		failures, err := h.cloudInitFailures(ctx)
		if err == nil && len(failures) > 0 {
			return fmt.Errorf("%w on machine %s: %s; see /var/log/cloud-init.log there",
				providers.ErrCloudInitFailed, h.Machine.GetMachineId(), strings.Join(failures, "; "))
		}
		if err == nil {
			return nil
		}
		// User-data may change the host key or shut us out, until the boot hook has mended that.
		mayPass := !providers.IsPermanent(err) || errors.Is(err, providers.ErrPinChanged) || errors.Is(err, providers.ErrLoginRefused)
		if !mayPass {
			return fmt.Errorf("waiting for cloud-init: %w", err)
		}
		if cause := loop.Pause(ctx, 2*time.Second, nil); cause != nil {
			return fmt.Errorf("waiting for cloud-init: %w", err)
		}
	}
}

func (h *Host) cloudInitFailures(ctx context.Context) ([]string, error) {
	text, err := h.ask(ctx, asRootIfAble(resultScript))
	if err != nil {
		return nil, err
	}
	lines := strings.Split(text, "\n")
	var result struct{ V1 struct{ Errors []string } }
	if err := json.Unmarshal([]byte(lines[0]), &result); err != nil {
		return nil, err
	}
	return append(result.V1.Errors, lines[1:]...), nil
}

// warningScript prints the boot hook's warnings, and cloud-init's since this OS first booted. Only versions
// from 23.4 list theirs in status.json, and only those of this boot, so they are taken from the log.
//
// Where the hook has set up the network, cloud-init's opinion of it does not count. And of user-data that
// breaks the schema, later versions log only that it does, so they are asked for the keys.
const warningScript = `
cat /run/metalrun/warnings 2>/dev/null
log=/var/log/cloud-init.log
first=$(grep -n 'will now be targeting instance id.*new=True' $log 2>/dev/null | tail -n 2 | head -n 1 | cut -d: -f1)
[ -n "$first" ] || exit 0
ignored='^$'
[ ! -e /run/metalrun/own-network ] || ignored='network-config.* failed schema validation'
warnings=$(tail -n +"$first" $log | awk '
	/^[0-9][0-9][0-9][0-9]-/ { if (text != "") print text; text = ""; more = 0 }
	/^[^[]*\[(WARNING|ERROR)\]: / { text = $0; sub(/^[^[]*\[[A-Z]*\]: /, "", text); more = 3; next }
	more-- > 0 { text = text " " $0 }
	END { if (text != "") print text }' | grep -v "$ignored" | head -n 100)
echo "$warnings"
case $warnings in *"cloud-config failed schema validation"*)
	cloud-init schema --config-file /var/lib/cloud/instance/cloud-config.txt 2>&1 | ` +
	`sed -n 's/^Error: Cloud config schema errors: /user-data: /p' ;;
esac`

var traceback = regexp.MustCompile(` Traceback \(most recent.*`)

// CloudInitWarnings returns what cloud-init ignored or could not do when this OS first booted.
func (h *Host) CloudInitWarnings(ctx context.Context) ([]string, error) {
	text, err := h.ask(ctx, asRootIfAble(warningScript))
	if err != nil {
		return nil, err
	}
	var warnings []string
	for line := range strings.Lines(text) {
		line = traceback.ReplaceAllString(line, "")
		warning := fmt.Sprintf("%.500s", strings.TrimSpace(line))
		if warning != "" && !slices.Contains(warnings, warning) {
			warnings = append(warnings, warning)
		}
	}
	return warnings, nil
}

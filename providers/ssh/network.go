package ssh

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/crypto/ssh"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/loop"
	"github.com/metalrun/metalrun/internal/netplan"
	"github.com/metalrun/metalrun/providers"
)

// trialScript tries a network, and keeps it only if the executor says so in time.
//
// The trial lives in /run, whose files hide those of the same name in /etc, so a reboot undoes it too.
// The verdict is a link that either side may make, and only one can.
const trialScript = `set -u
trial=%s seconds=%d
umask 077
mkdir -p "$trial" /run/netplan; cd "$trial"
command -v netplan >/dev/null || { echo "netplan is not installed" >&2; ln -s refused verdict; exit 1; }
exec 9>/run/metalrun-network.lock; flock 9
cat >new.yaml <<'END'
%s
END
ip -o link | sed -n 's/^\([0-9]*\): \([^:@]*\):.*/\1 \2/p' >names

# netplan leaves behind the bonds and VLANs that it no longer has.
switch() {
	before=$(ls /run/systemd/network/10-netplan-*.netdev 2>/dev/null)
	(umask 022; netplan generate) || return
	for file in $before; do
		name=${file##*/10-netplan-}
		[ -e "$file" ] || ip link delete "${name%%.netdev}"
	done
	(umask 022; netplan apply 9>&-)
}
end_trial() { while read -r name; do rm -f "/run/netplan/$name"; done <hidden; }

{ ls /etc/netplan | grep '\.yaml$'; echo 90-metalrun.yaml; } >hidden
while read -r name; do echo 'network: {version: 2}' >"/run/netplan/$name"; done <hidden
cp new.yaml /run/netplan/90-metalrun.yaml
if switch; then
	sleep 3; touch applied
	deadline=$(($(cut -d. -f1 /proc/uptime) + seconds))
	until [ -L verdict ] || [ "$(cut -d. -f1 /proc/uptime)" -ge $deadline ]; do sleep 1; done
	ln -s expired verdict 2>/dev/null
else
	ln -s refused verdict
fi

if [ "$(readlink verdict)" = confirmed ]; then
	set -e
	mkdir -p /etc/netplan /etc/cloud/cloud.cfg.d
	echo 'network: {config: disabled}' >/etc/cloud/cloud.cfg.d/99-metalrun-network.cfg
	cp new.yaml /etc/netplan/90-metalrun.new; mv /etc/netplan/90-metalrun.new /etc/netplan/90-metalrun.yaml
	for file in /etc/netplan/*.yaml; do [ "${file##*/}" = 90-metalrun.yaml ] || mv "$file" "$file.before-metalrun"; done
	sync; end_trial
	exit 0
fi
end_trial
while read -r index name; do
	now=$(ip -o link | sed -n "s/^$index: \([^:@]*\):.*/\1/p")
	[ -z "$now" ] || [ "$now" = "$name" ] || { ip link set "$now" down; ip link set "$now" name "$name"; }
done <names
switch || systemctl restart systemd-networkd
exit 1
`

// confirmScript prints the verdict, if there is one. Each call is a new connection, so one that finds the
// trial applied has come over the new network.
const confirmScript = `$as_root sh -c 'cd "$0" 2>/dev/null || { echo unstarted; exit; }
[ ! -e applied ] || ln -s confirmed verdict 2>/dev/null; readlink verdict || :' %s`

// Apply tries the machine's spec.network with netplan, reconnects, and confirms it.
func (h *Host) Apply(ctx context.Context, job providers.Job, confirmWithin time.Duration) (string, error) {
	trial, config := quote("/run/metalrun-network/"+job.ID()), "network:"
	for line := range strings.Lines(string(netplan.Render(h.Machine.GetSpec().GetNetwork(), nil))) {
		config += "\n  " + strings.TrimSuffix(line, "\n")
	}
	var complaints brief
	cmd := providers.Command{
		Script: fmt.Sprintf(trialScript, trial, int(confirmWithin.Seconds()), config), Sudo: true,
		Stdout: providers.Output{Writer: io.Discard}, Stderr: providers.Output{Writer: &complaints},
	}
	if _, begun := job.Recall(confirmed); !begun {
		err := h.with(ctx, func(client *ssh.Client) error { return h.start(ctx, client, job, cmd) })
		if _, mayHave := job.Recall(startedIn); err != nil && !mayHave {
			return "", err
		}
	}
	job.Logf("trying the new network; the host rolls back unless it is reached within %s", confirmWithin)

	at, verdict, cutOff, err := h.awaitVerdict(ctx, trial)
	if err != nil {
		return "", err
	}
	code, err := at.Run(ctx, job, cmd)
	switch id := h.Machine.GetMachineId(); {
	case err != nil:
		return "", err
	case verdict == "expired" && cutOff:
		return "", providers.Permanent(fmt.Errorf("the new network cut machine %s off, and it has rolled back; check spec.network", id))
	case verdict == "expired":
		return "", fmt.Errorf("the new network was not confirmed in time, and machine %s has rolled back", id)
	case code != 0:
		return "", providers.Permanent(fmt.Errorf("machine %s could not take the new network: %s", id, bytes.TrimSpace(complaints)))
	case at != h:
		return at.Machine.GetSpec().GetSshEndpoint(), nil
	}
	return "", nil
}

// awaitVerdict confirms the trial if it can, and returns where the host answers.
func (h *Host) awaitVerdict(ctx context.Context, trial string) (at *Host, verdict string, cutOff bool, err error) {
	for addresses, unstarted := h.afterMove(), 0; ; {
		for _, at = range addresses {
			briefly, cancel := context.WithTimeout(ctx, 20*time.Second)
			verdict, err = at.ask(briefly, fmt.Sprintf(confirmScript, trial))
			cancel()
			switch {
			case err != nil:
				cutOff = true
			case verdict != "unstarted" && verdict != "":
				return at, verdict, cutOff, nil
			case verdict == "unstarted":
				// It has rebooted, or never got the command. Following the command tells which.
				if unstarted++; unstarted > 30 {
					return at, verdict, cutOff, nil
				}
			}
		}
		if cause := loop.Pause(ctx, time.Second, nil); cause != nil {
			return nil, "", cutOff, fmt.Errorf("%w while waiting for machine %s to answer on its new network or to roll back", cause, h.Machine.GetMachineId())
		}
	}
}

// afterMove returns the host at its ssh_endpoint, and also at spec.ip if the new network moves it there.
func (h *Host) afterMove() []*Host {
	spec := h.Machine.GetSpec()
	endpoint, _ := providers.ParseSSHEndpoint(spec.GetSshEndpoint())
	old, port, _ := net.SplitHostPort(endpoint)
	if _, err := netip.ParseAddr(old); err != nil || netplan.HasAddress(spec.GetNetwork(), old) || !netplan.HasAddress(spec.GetNetwork(), spec.GetIp()) {
		return []*Host{h}
	}
	moved := &Host{Config: h.Config, Site: h.Site, Machine: proto.CloneOf(h.Machine)}
	moved.Machine.Spec.SshEndpoint = net.JoinHostPort(spec.GetIp(), port)
	return []*Host{moved, h}
}

package ssh

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/crypto/ssh"
	"google.golang.org/protobuf/proto"

	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/internal/process/loop"
	"github.com/metalrun/metalrun/internal/text/shell"
	"github.com/metalrun/metalrun/providers"
)

// trialScript tries a network, and keeps it only if the executor says so in time. It follows the functions
// of netplan.Script.
//
// A reboot undoes the trial too. The verdict is a link that either side may make, and only one can.
const trialScript = `
trial=%s seconds=%d
umask 077
mkdir -p "$trial"; cd "$trial"
refuse() { echo "$*" >&2; ln -s refused verdict; exit 1; }
manager=$(network_manager)
[ -n "$manager" ] || refuse "the host has neither netplan nor NetworkManager"
[ "$manager" = netplan ] || nm_runs || refuse "NetworkManager is not running"
[ "$manager" = netplan ] || [ -z "$netplan_only" ] || refuse "the host has NetworkManager, and these need netplan: $netplan_only"
exec 9>/run/metalrun-network.lock; flock 9

if "${manager}_try" 9>&- && sleep 3 && await_network 45 >&2; then
	touch applied
	deadline=$(($(cut -d. -f1 /proc/uptime) + seconds))
	until [ -L verdict ] || [ "$(cut -d. -f1 /proc/uptime)" -ge $deadline ]; do sleep 1; done
	ln -s expired verdict 2>/dev/null
else
	ln -s refused verdict
fi

if [ "$(readlink verdict)" = confirmed ]; then
	put /etc/cloud/cloud.cfg.d/99-metalrun-network.cfg 'network: {config: disabled}
' && chmod 644 /etc/cloud/cloud.cfg.d/99-metalrun-network.cfg && "${manager}_keep" 9>&-
	exit
fi
"${manager}_undo" 9>&-
exit 1
`

// confirmScript prints the verdict, if there is one. Each call is a new connection, so one that finds the
// trial applied has come over the new network.
const confirmScript = `$as_root sh -c 'cd "$0" 2>/dev/null || { echo unstarted; exit; }
[ ! -e applied ] || ln -s confirmed verdict 2>/dev/null; readlink verdict || :' %s`

// Apply tries the machine's spec.network with netplan or NetworkManager, reconnects, and confirms it.
func (h *Host) Apply(ctx context.Context, job providers.Job, confirmWithin time.Duration) (string, error) {
	network, err := netplan.Load(h.Machine.GetSpec().GetNetwork())
	if err != nil {
		return "", providers.Permanent(fmt.Errorf("spec.network: %w", err))
	}
	trial := shell.Quote("/run/metalrun-network/" + job.ID())
	var complaints cappedBuffer
	cmd := providers.Command{
		Script: network.Script() + fmt.Sprintf(trialScript, trial, int(confirmWithin.Seconds())),
		Sudo:   true,
		Stdout: providers.Output{Writer: io.Discard},
		Stderr: providers.Output{Writer: &complaints},
	}
	if _, begun := job.Recall(confirmed); !begun {
		err := h.with(ctx, func(client *ssh.Client) error { return h.start(ctx, client, job, cmd) })
		_, mayHaveStarted := job.Recall(startedIn)
		if err != nil && !mayHaveStarted {
			return "", err
		}
	}
	job.Logf("trying the new network; the host rolls back unless it is reached within %s", confirmWithin)

	end, err := awaitVerdict(ctx, h.afterMove(network), trial)
	if err != nil {
		return "", err
	}
	code, err := end.host.Run(ctx, job, cmd)
	if err != nil {
		return "", err
	}
	id := h.Machine.GetMachineId()
	switch {
	case end.verdict == "expired" && end.cutOff:
		return "", providers.Permanent(fmt.Errorf("the new network cut machine %s off, and it has rolled back; check spec.network", id))
	case end.verdict == "expired":
		return "", fmt.Errorf("the new network was not confirmed in time, and machine %s has rolled back", id)
	case code != 0:
		return "", providers.Permanent(fmt.Errorf("machine %s could not take the new network: %s", id, bytes.TrimSpace(complaints)))
	case end.host != h:
		return end.host.Machine.GetSpec().GetSshEndpoint(), nil
	}
	return "", nil
}

// trialEnd is how the trial of a network came out.
type trialEnd struct {
	// host is the machine at the address where it answers.
	host    *Host
	verdict string
	// cutOff means that some try to reach it failed.
	cutOff bool
}

// awaitVerdict confirms the trial if it can.
func awaitVerdict(ctx context.Context, addresses []*Host, trial string) (trialEnd, error) {
	cutOff := false
	unstarted := 0
	for {
		for _, host := range addresses {
			briefly, cancel := context.WithTimeout(ctx, 20*time.Second)
			verdict, err := host.ask(briefly, fmt.Sprintf(confirmScript, trial))
			cancel()
			switch {
			case err != nil:
				cutOff = true
			case verdict == "unstarted":
				// It has rebooted, or never got the command. Following the command tells which.
				unstarted++
				if unstarted > 30 {
					return trialEnd{host, verdict, cutOff}, nil
				}
			case verdict != "":
				return trialEnd{host, verdict, cutOff}, nil
			}
		}
		if cause := loop.Pause(ctx, time.Second, nil); cause != nil {
			return trialEnd{}, fmt.Errorf("%w while waiting for machine %s to answer on its new network or to roll back",
				cause, addresses[0].Machine.GetMachineId())
		}
	}
}

// afterMove returns the host at its ssh_endpoint, and also at spec.ip if the new network moves it there.
func (h *Host) afterMove(network *netplan.Config) []*Host {
	spec := h.Machine.GetSpec()
	endpoint, _ := providers.ParseSSHEndpoint(spec.GetSshEndpoint())
	old, port, _ := net.SplitHostPort(endpoint)
	if _, err := netip.ParseAddr(old); err != nil {
		return []*Host{h}
	}
	if network.HasAddress(old) || !network.HasAddress(spec.GetIp()) {
		return []*Host{h}
	}
	moved := &Host{Config: h.Config, Site: h.Site, Machine: proto.CloneOf(h.Machine)}
	moved.Machine.Spec.SshEndpoint = net.JoinHostPort(spec.GetIp(), port)
	return []*Host{moved, h}
}

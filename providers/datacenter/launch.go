package datacenter

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/network/mac"
	"github.com/metalrun/metalrun/providers"
)

// launchTimeout bounds all that is done in the old OS, which may be sick enough to answer and never finish.
const launchTimeout = 6 * time.Minute

// launching is one try at having the machine's OS start the installer, through the launcher.
type launching struct {
	*machine
	job  providers.FastJob
	req  providers.FastInstallation
	task *v1.Task

	offers []*v1.LaunchOffer
	// reached means that the launcher has run on the host.
	reached bool
	orders  *json.Encoder
	replies *json.Decoder
}

// refusal is the word of the launcher, or ours, that the OS is not going to start the installer.
type refusal string

func (r refusal) Error() string { return string(r) }

func refuse(reason string) error { return providers.Permanent(refusal(reason)) }

func (m *machine) newLaunch(job providers.FastJob, req providers.FastInstallation, task *v1.Task) *launching {
	return &launching{machine: m, job: job, req: req, task: task}
}

// check goes as far as nothing is changed. Only a load shows whether the kernel trusts the installer's, and the launcher
// takes that back when it gets no Start.
func (l *launching) check(ctx context.Context) error {
	return l.survey(ctx, func(_ context.Context, found *launch.Findings) error {
		if _, err := l.newNetwork(found); err != nil {
			return err
		}
		_, err := l.order(launch.Order{Load: &launch.Load{Cmdline: "panic=10"}})
		return err
	})
}

// run returns once the OS is stopping.
func (l *launching) run(ctx context.Context) error {
	return l.survey(ctx, func(ctx context.Context, found *launch.Findings) error {
		if found.Stopping {
			return nil
		}
		if oldBoot, launched := l.job.Recall(providers.Launching); launched && oldBoot != found.BootID {
			return refuse("the machine came back in its old OS; its console may say why")
		}
		cmdline, err := l.offer(ctx, found)
		if err != nil {
			return err
		}
		l.job.Logf("loading the installer from edge %s at %s", found.EdgeID, found.EdgeAddr)
		if _, err := l.order(launch.Order{Load: &launch.Load{Cmdline: cmdline, Patience: l.config.KexecTimeout}}); err != nil {
			return err
		}
		l.job.Logf("stopping the OS, to start the installer by kexec")
		if err := l.job.Record(ctx, providers.Launching, found.BootID); err != nil {
			return err
		}
		_, err = l.order(launch.Order{Start: &launch.Start{Force: l.req.Force}})
		return err
	})
}

// survey puts the launcher on the host, has it look around, and goes on with what it has found.
func (l *launching) survey(ctx context.Context, goOn func(context.Context, *launch.Findings) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, launchTimeout, fmt.Errorf("the OS has not loaded the installer in %s", launchTimeout))
	defer cancel()
	program, err := l.findLauncher(ctx)
	if err != nil {
		return err
	}
	return l.os.Converse(ctx, program, func(in io.Writer, out io.Reader) error {
		const maxReplies = 1 << 20
		l.orders = json.NewEncoder(in)
		l.replies = json.NewDecoder(io.LimitReader(out, maxReplies))
		if _, err := l.readReply(); err != nil {
			return err
		}
		l.reached = true
		spec := l.GetSpec()
		survey := &launch.Survey{JobID: l.job.ID(), MACs: spec.GetMacAddresses(), Serial: spec.GetSerial(), Edges: l.edges()}
		reply, err := l.order(launch.Order{Survey: survey})
		if err != nil {
			return err
		}
		if reply.Findings == nil {
			return errors.New("the launcher has not said what it found")
		}
		return goOn(ctx, reply.Findings)
	})
}

func (l *launching) order(order launch.Order) (launch.Reply, error) {
	_ = l.orders.Encode(order) // if the launcher has ended, its output says why
	return l.readReply()
}

func (l *launching) readReply() (launch.Reply, error) {
	var reply launch.Reply
	if err := l.replies.Decode(&reply); err != nil {
		return reply, err
	}
	if reply.Refusal != "" {
		return reply, refuse(fmt.Sprintf("%.2000s", reply.Refusal))
	}
	return reply, nil
}

// offer makes the attempt's offer, and returns the command line of the installer that may take it.
func (l *launching) offer(ctx context.Context, found *launch.Findings) (string, error) {
	index := slices.IndexFunc(l.offers, func(offer *v1.LaunchOffer) bool { return offer.GetEdgeId() == found.EdgeID })
	if index < 0 {
		return "", fmt.Errorf("the launcher has named the unknown edge %.200q", found.EdgeID)
	}
	network, err := l.newNetwork(found)
	if err != nil {
		return "", err
	}
	task := proto.CloneOf(l.task)
	task.GetWriteImage().Network = network
	if l.carriesNetwork(found.Network) && len(found.Network.LeftOut) > 0 {
		l.job.Logf("warning: the new OS will not have %s; spec.network could give it those", strings.Join(found.Network.LeftOut, ", "))
	}
	if err := l.job.OfferInstaller(ctx, task); err != nil {
		return "", err
	}
	token, err := l.job.InstallerToken(ctx)
	if err != nil {
		return "", err
	}
	if token == "" {
		return "", errors.New("another installer has taken the offer")
	}
	edge := boot.Edge{Addr: found.EdgeAddr, Pin: l.offers[index].GetPin(), InstallerArgs: l.offers[index].GetInstallerArgs()}
	// A kernel that panics goes back through the firmware.
	return "panic=10 " + boot.InstallerArguments(token, l.bootMAC(found), edge), nil
}

// bootMAC names the port on which a new OS with no spec.network asks for DHCP, as the port that netboots does.
func (l *launching) bootMAC(found *launch.Findings) string {
	own := l.GetSpec().GetMacAddresses()
	port, err := mac.Parse(found.PortMAC)
	if err == nil && slices.Contains(own, port.String()) {
		return port.String()
	}
	return own[0]
}

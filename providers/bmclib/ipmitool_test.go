package bmclib

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/bmcfault"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/board"
	"github.com/metalrun/metalrun/test/ipmisim"
)

// onBoard returns a server that is on, and a driver for the lab's IPMI service in front of it.
func onBoard(t *testing.T, host string, settings bmc.IPMI, options string) (*board.Board, *BMC) {
	t.Parallel()
	server := board.New("0a:00:00:00:00:01")
	url := strings.Replace(server.IPMI(t, host, settings), "ipmi:", "ipmitool:", 1)
	return server, driver(url+options, board.Password)
}

// No code of the driver takes part: ipmitool encodes and decodes each command by itself.
func TestIpmitoolDrivesTheLabBMC(t *testing.T) {
	server, b := onBoard(t, "127.0.0.1", bmc.IPMI{}, "")
	server.ShutsDownIn(board.Never)
	host, port, _ := net.SplitHostPort(b.Endpoint.HostPort)
	for _, step := range []struct{ args, want string }{
		{"-C 17 chassis power status", "Chassis Power is on"},
		{"-C 3 chassis power soft", "Soft"},
		{"-C 17 chassis power off", "Down/Off"},
		{"-C 3 chassis power status", "Chassis Power is off"},
		{"-C 17 chassis bootdev pxe options=efiboot", "Set Boot Device to pxe"},
		{"-C 17 chassis bootparam get 5", "Force PXE"},
		{"-C 17 chassis power on", "Up/On"},
	} {
		args := append([]string{"-I", "lanplus", "-H", host, "-p", port, "-U", board.Username, "-E"}, strings.Fields(step.args)...)
		cmd := exec.CommandContext(t.Context(), "ipmitool", args...)
		cmd.Env = []string{"IPMITOOL_PASSWORD=" + board.Password}
		if said, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(said), step.want) {
			t.Fatalf("%s: %v: %s", step.args, err, said)
		}
	}
	if history := server.History(); !slices.Equal(history, []string{board.Pressed, board.Cut, "start Pxe"}) {
		t.Errorf("the power did %q", history)
	}
}

func TestIpmitoolBootsEachKindOfBMC(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		host, options string
		settings      bmc.IPMI
	}{
		"IPv6":                 {host: "::1"},
		"an operator":          {host: "127.0.0.1", settings: bmc.IPMI{Operator: true}},
		"an operator, by name": {host: "127.0.0.1", settings: bmc.IPMI{Operator: true}, options: "?privilegelevel=operator&cipher=3"},
		"Supermicro":           {host: "127.0.0.1", settings: bmc.IPMI{Supermicro: true}},
	} {
		t.Run(name, func(t *testing.T) {
			server, b := onBoard(t, c.host, c.settings, c.options)
			ctx := t.Context()
			err := errors.Join(b.PowerOff(ctx), b.BootOnce(ctx, providers.BootDisk), b.PowerOn(ctx))
			if history := server.History(); err != nil || !slices.Equal(history, []string{board.Cut, "start Hdd"}) {
				t.Fatalf("%v; the power did %q", err, history)
			}
		})
	}
}

func TestIpmitoolNetbootsThroughFaults(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]bmcfault.Set{
		"silent":        {SilentAfterPowerChange: 8 * time.Second},
		"busy":          {ErrorsAfterPowerChange: 3 * time.Second},
		"refuses on":    {RefusesOnAfterOff: 4 * time.Second},
		"slow":          {RepliesAfter: 100 * time.Millisecond},
		"switches late": {SwitchesPowerAfter: 2 * time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			server, b := onBoard(t, "127.0.0.1", bmc.IPMI{}, "")
			server.Inflict(fault)
			err := providers.PowerCycle(briefly(t, 2*time.Minute), providertest.NewJob(), b, func(ctx context.Context) error {
				return b.BootOnce(ctx, providers.BootPXE)
			})
			if history := server.History(); err != nil || !slices.Equal(history, []string{board.Cut, "start Pxe"}) {
				t.Fatalf("%v; the power did %q", err, history)
			}
		})
	}
}

func TestIpmitoolDoesNotTakeSilenceForARefusal(t *testing.T) {
	server, b := onBoard(t, "127.0.0.1", bmc.IPMI{}, "")
	server.GoSilent(time.Hour)
	_, err := b.IsOn(t.Context())
	if providers.IsPermanent(err) || !strings.Contains(fmt.Sprint(err), "BMC of m: no answer; check") || b.Gates.Len() > 0 {
		t.Fatalf("got %v, and %d BMCs are held off", err, b.Gates.Len())
	}
}

func TestIpmitoolCertainRefusals(t *testing.T) {
	for name, c := range map[string]struct{ user, password, options, want string }{
		"a wrong password": {board.Username, "wrong", "", "refused the login; check credential rack"},
		"no such user":     {"nobody", board.Password, "", "refused the login; check credential rack"},
		"no administrator": {board.Username, board.Password, "?privilegelevel=ADMINISTRATOR", "whose account must be"},
		"no such level":    {board.Username, board.Password, "?privilegelevel=USER", "must be ADMINISTRATOR or OPERATOR"},
		"no such suite":    {board.Username, board.Password, "?cipher=0", "must be 17 or 3"},
	} {
		t.Run(name, func(t *testing.T) {
			_, b := onBoard(t, "127.0.0.1", bmc.IPMI{Operator: true}, c.options)
			login, _ := b.Site.Credential(t.Context(), "rack")
			login.Username, login.Password = c.user, c.password
			if _, err := b.IsOn(t.Context()); !providers.IsPermanent(err) || !strings.Contains(err.Error(), c.want) {
				t.Fatalf("got %v", err)
			}
		})
	}
}

func TestIpmitoolWithABMCThatLacksASuiteAndKeepsNoOverride(t *testing.T) {
	t.Parallel()
	const chassis = `[ "$3" = boot ] && echo boot:none || echo "$3:0"`
	url := strings.Replace(ipmisim.Start(t, t.TempDir(), chassis), "ipmi:", "ipmitool:", 1)
	if _, err := driver(url+"?cipher=17", ipmisim.Password).IsOn(t.Context()); err == nil || providers.IsPermanent(err) {
		t.Errorf("suite 17 gave %v", err)
	}
	if err := driver(url, ipmisim.Password).BootOnce(t.Context(), providers.BootPXE); !errors.Is(err, providers.ErrOverrideIgnored) {
		t.Errorf("an override that is not kept gave %v", err)
	}
}

func TestIpmitoolPowerButton(t *testing.T) {
	server, b := onBoard(t, "127.0.0.1", bmc.IPMI{}, "")
	server.ShutsDownIn(board.Never)
	ctx := t.Context()
	err := errors.Join(press(ctx, b), b.PowerOff(ctx), press(ctx, b), b.PowerOn(ctx))
	if history := server.History(); err != nil || !slices.Equal(history, []string{board.Pressed, board.Cut, board.Start}) {
		t.Fatalf("%v; the power did %q", err, history)
	}
	server.Inflict(bmcfault.Set{LacksPowerButton: true})
	if err := press(ctx, b); !providers.IsPermanent(err) {
		t.Errorf("with no button, got %v", err)
	}
}

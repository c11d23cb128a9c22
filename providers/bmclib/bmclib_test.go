package bmclib

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/ipmisim"
)

func driver(url, password string) *BMC {
	endpoint, _ := providers.ParseBMCEndpoint(url)
	return &BMC{
		Machine:  &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{BmcCredentialRef: "rack"}},
		Endpoint: endpoint,
		Gates:    &gate.Set{},
		Site:     &providertest.Site{Credentials: []*v1.Credential{{CredentialId: "rack", Username: ipmisim.Username, Password: password}}},
	}
}

func TestIpmitool(t *testing.T) {
	dir := t.TempDir()
	const chassis = `if [ "$2" = get ]; then echo "$3:$(cat "$3" 2>/dev/null || echo 0)"; exit; fi
		echo "$3 $4" >>changes; echo "$4" >"$3"`
	url := strings.Replace(ipmisim.Start(t, dir, chassis), "ipmi:", "ipmitool:", 1)
	program, err := exec.LookPath("ipmitool")
	if err != nil {
		t.Fatal(err)
	}
	// The wrapper names the suite, since ipmi_sim lists none, and warns as ipmitool does where it must guess.
	wrapper := "#!/bin/sh\necho 'Unable to Get Channel Cipher Suites' >&2\nexec " + program + ` -C 3 "$@"`
	if err := os.WriteFile(dir+"/ipmitool", []byte(wrapper), 0o700); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)

	b := driver(url, ipmisim.Password)
	ctx := t.Context()
	err = errors.Join(b.BootOnce(ctx, providers.BootPXE), b.PowerOn(ctx), b.PowerOn(ctx), b.PowerOff(ctx), b.PowerOff(ctx))
	if changes, _ := os.ReadFile(dir + "/changes"); err != nil || string(changes) != "boot pxe\npower 1\npower 0\n" {
		t.Fatalf("%v; the changes were %q", err, changes)
	}
	if err := driver(url, "wrong").PowerOn(ctx); !errors.Is(err, providers.ErrLoginRefused) {
		t.Errorf("a wrong password gave %v", err)
	}
	t.Setenv("PATH", "")
	if err := b.PowerOn(ctx); !providers.IsPermanent(err) || !strings.Contains(err.Error(), "not installed") {
		t.Errorf("with no ipmitool, got %v", err)
	}
}

func TestIpmitoolTriesAgainAfterALateReply(t *testing.T) {
	for name, said := range map[string]string{
		"to a read": "Unable to send RAW command (channel=0x0 netfn=0x0 lun=0x0 cmd=0x1)",
		"in the login": "Error: no response from RAKP 1 message\n> RAKP 2 HMAC is invalid\n" +
			"Error: Unable to establish IPMI v2 / RMCP+ session",
	} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			failsOnce := fmt.Sprintf("#!/bin/sh\n[ -e $0.ran ] && echo ' 01 00 00' && exit\n: >$0.ran\necho '%s' >&2\nexit 1\n", said)
			if err := os.WriteFile(dir+"/ipmitool", []byte(failsOnce), 0o700); err != nil {
				t.Fatal(err)
			}
			t.Setenv("PATH", dir)
			if isOn, err := driver("ipmitool://127.0.0.1", "secret").IsOn(t.Context()); err != nil || !isOn {
				t.Fatalf("got %v, %v", isOn, err)
			}
		})
	}
}

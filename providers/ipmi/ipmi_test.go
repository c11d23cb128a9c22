package ipmi

import (
	"errors"
	"os"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/ipmisim"
)

// chassisScript is the machine behind ipmi_sim: a file for each setting, and a log of changes.
const chassisScript = `if [ "$2" = get ]; then echo "$3:$(cat "$3" 2>/dev/null || echo 0)"; exit; fi
echo "$3 $4" >>changes
[ -e "deaf-$3" ] || echo "$4" >"$3"
`

func simulate(t *testing.T) (b *BMC, login *v1.Credential, dir string) {
	t.Parallel()
	dir = t.TempDir()
	login = &v1.Credential{CredentialId: "rack", Username: ipmisim.Username, Password: ipmisim.Password}
	endpoint, _ := providers.ParseBMCEndpoint(ipmisim.Start(t, dir, chassisScript))
	if err := os.WriteFile(dir+"/boot", []byte("none"), 0o600); err != nil {
		t.Fatal(err)
	}
	b = &BMC{
		Machine:  &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{BmcCredentialRef: "rack"}},
		Endpoint: endpoint,
		Gates:    &gate.Set{},
		Site:     &providertest.Site{Credentials: []*v1.Credential{login}},
	}
	return b, login, dir
}

// More calls are made than the simulator has sessions, so a leak would show.
func TestPowerAndBoot(t *testing.T) {
	b, _, dir := simulate(t)
	ctx := t.Context()
	err := errors.Join(
		b.BootOnce(ctx, providers.BootPXE), b.PowerOn(ctx), b.PowerOn(ctx),
		b.BootOnce(ctx, providers.BootDisk), b.PowerOff(ctx), b.PowerOn(ctx),
	)
	on, onErr := b.IsOn(ctx)
	health, healthErr := b.Health(ctx)
	changes, _ := os.ReadFile(dir + "/changes")
	const want = "boot pxe\npower 1\nboot default\npower 0\npower 1\n"
	err = errors.Join(err, onErr, healthErr)
	if err != nil || !on || health != "OK" || string(changes) != want {
		t.Fatalf("%v; on is %v, health %s, and the changes were %q", err, on, health, changes)
	}
}

func TestAnIgnoredOverrideIsAnError(t *testing.T) {
	b, _, dir := simulate(t)
	if err := os.WriteFile(dir+"/deaf-boot", nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if err := b.BootOnce(t.Context(), providers.BootPXE); !errors.Is(err, providers.ErrOverrideIgnored) {
		t.Fatalf("got %v", err)
	}
}

func TestBadLogins(t *testing.T) {
	b, login, _ := simulate(t)
	for _, c := range []struct{ user, password, want string }{
		{"admin", "wrong", "refused the login; check credential rack"},
		{"nobody", "secret", "refused the login"},
		{"admin", strings.Repeat("x", 21), "password of 20"},
	} {
		login.Username, login.Password = c.user, c.password
		if err := b.PowerOn(t.Context()); !providers.IsPermanent(err) || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%+v gave %v", c, err)
		}
	}
	login.Username, login.Password = "admin", "secret"
	b.Endpoint.Options.Set("cipher", "17")
	if err := b.PowerOn(t.Context()); err == nil || providers.IsPermanent(err) {
		t.Errorf("a suite that it lacks gave %v", err)
	}
}

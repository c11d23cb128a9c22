package bmclib

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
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
		Machine: &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{BmcCredentialRef: "rack"}}, Endpoint: endpoint, Gates: &gate.Set{},
		Site: &providertest.Site{Credentials: []*v1.Credential{{CredentialId: "rack", Username: ipmisim.Username, Password: password}}},
	}
}

func TestIpmitool(t *testing.T) {
	dir := t.TempDir()
	url := strings.Replace(ipmisim.Start(t, dir, `if [ "$2" = get ]; then echo "$3:$(cat "$3" 2>/dev/null || echo 0)"; exit; fi
		echo "$3 $4" >>changes; echo "$4" >"$3"`), "ipmi:", "ipmitool:", 1)
	program, err := exec.LookPath("ipmitool")
	// The wrapper names the suite, since ipmi_sim lists none, and warns as ipmitool does where it must guess.
	// bmclib takes that warning for a failure.
	wrapper := "#!/bin/sh\necho 'Unable to Get Channel Cipher Suites' >&2\nexec " + program + ` -C 3 "$@"`
	if err := errors.Join(err, os.WriteFile(dir+"/ipmitool", []byte(wrapper), 0o700)); err != nil {
		t.Fatal(err)
	}
	t.Setenv("PATH", dir)

	b, ctx := driver(url, ipmisim.Password), t.Context()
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

// amt is as much of WS-Management as bmclib uses. It does not check the digest, only that there is one.
type amt struct {
	mu       sync.Mutex
	power    string
	commands []string
	refuse   bool
}

var soapField = regexp.MustCompile(`(?s)<(?:\w+:)?(Action|ResourceURI|PowerState)\b[^>]*>(.*?)<`)

func (a *amt) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if r.Header.Get("Authorization") == "" || a.refuse {
		w.Header().Set("WWW-Authenticate", `Digest realm="Digest:1", nonce="n", qop="auth"`)
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	request, _ := io.ReadAll(r.Body)
	fields := map[string]string{}
	for _, field := range soapField.FindAllStringSubmatch(string(request), -1) {
		fields[field[1]] = cmp.Or(fields[field[1]], strings.TrimSpace(field[2]))
	}
	action, resource := path.Base(fields["Action"]), path.Base(fields["ResourceURI"])
	var body string
	switch {
	case resource == "CIM_AssociatedPowerManagementService":
		body = "<w:Items><g:" + resource + "><g:PowerState>" + a.power + "</g:PowerState><g:AvailableRequestedPowerStates>2</g:AvailableRequestedPowerStates>" +
			"<g:AvailableRequestedPowerStates>8</g:AvailableRequestedPowerStates></g:" + resource + "></w:Items><w:EndOfSequence/>"
	case action == "Enumerate":
		for _, selector := range []string{`"Name">ManagedSystem`, `"InstanceID">Intel(r) AMT: Boot Configuration 0`, `"InstanceID">Intel(r) AMT: Force PXE Boot`} {
			body += "<a:EndpointReference><w:Selector Name=" + selector + "</w:Selector></a:EndpointReference>"
		}
		body = "<w:Items>" + body + "</w:Items><w:EndOfSequence/>"
	case resource == "AMT_BootSettingData":
		body = "<g:AMT_BootSettingData><g:BIOSSetup>false</g:BIOSSetup></g:AMT_BootSettingData>"
	default:
		a.power, a.commands = cmp.Or(fields["PowerState"], a.power), append(a.commands, action+fields["PowerState"])
		body = "<g:" + action + "_OUTPUT><g:ReturnValue>0</g:ReturnValue></g:" + action + "_OUTPUT>"
	}
	fmt.Fprintf(w, `<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope" xmlns:a="http://schemas.xmlsoap.org/ws/2004/08/addressing"
		xmlns:w="http://schemas.dmtf.org/wbem/wsman/1/wsman.xsd" xmlns:g=%q><s:Header><a:Action>%sResponse</a:Action></s:Header>
		<s:Body>%s</s:Body></s:Envelope>`, fields["ResourceURI"], fields["Action"], body)
}

func TestAMT(t *testing.T) {
	firmware := &amt{power: "8"}
	server := httptest.NewServer(firmware)
	defer server.Close()
	b, ctx := driver(strings.Replace(server.URL, "http:", "amt:", 1), "secret"), t.Context()
	err := errors.Join(b.BootOnce(ctx, providers.BootPXE), b.PowerOn(ctx), b.PowerOn(ctx), b.BootOnce(ctx, providers.BootDisk), b.PowerOff(ctx))
	want := []string{"SetBootConfigRole", "ChangeBootOrder", "RequestPowerStateChange2", "RequestPowerStateChange8"}
	if err != nil || !slices.Equal(firmware.commands, want) {
		t.Fatalf("%v; the commands were %v", err, firmware.commands)
	}
	firmware.refuse = true
	if err := b.PowerOn(ctx); !errors.Is(err, providers.ErrLoginRefused) {
		t.Errorf("a refused login gave %v", err)
	}
}

func TestASilentAMTDoesNotOutlastItsContext(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	cause, release := errors.New("cancelled"), make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { cancel(cause); <-release }))
	defer server.Close()
	defer close(release)
	if err := driver(strings.Replace(server.URL, "http:", "amt:", 1), "secret").PowerOn(ctx); !errors.Is(err, cause) {
		t.Fatalf("got %v", err)
	}
}

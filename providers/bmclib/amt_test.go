package bmclib

import (
	"cmp"
	"context"
	"crypto/md5"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"net/http/httptest"
	"path"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/bmc-toolbox/bmclib/v2/providers/intelamt"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
)

// amt is a stand-in for Intel's firmware. Its replies have the shapes of those in Intel's go-wsman-messages.
type amt struct {
	mu    sync.Mutex
	power string
	// hasAgent means that the OS runs Intel's agent, without which there is no graceful shutdown.
	hasAgent bool
	// redirecting means that a KVM session is open, which blocks a power cut.
	redirecting bool
	erases      bool
	// dropsLink is how many requests go unanswered after a change of power, its own included.
	dropsLink int
	// forgetsNonce is how many good logins are met with a new challenge.
	forgetsNonce int
	refuse       bool

	dropping, nonce, signedRequests int
	armed, pxe                      bool
	commands, boots                 []string
}

var (
	soapField   = regexp.MustCompile(`(?s)<(?:\w+:)?(Action|ResourceURI|PowerState|Role|EnumerationContext|SecureErase)\b[^>]*>(.*?)<`)
	digestField = regexp.MustCompile(`(\w+)="?([^",]*)`)
)

func (a *amt) admits(r *http.Request) bool {
	given := map[string]string{}
	for _, match := range digestField.FindAllStringSubmatch(r.Header.Get("Authorization"), -1) {
		given[match[1]] = match[2]
	}
	if len(given) == 0 {
		return false
	}
	a.signedRequests++
	if a.forgetsNonce > 0 {
		a.forgetsNonce--
		a.nonce++
	}
	secret := md5.Sum([]byte("admin:Digest:1:secret"))
	request := md5.Sum([]byte("POST:/wsman"))
	want := md5.Sum(fmt.Appendf(nil, "%x:n%d:%s:%s:auth:%x", secret, a.nonce, given["nc"], given["cnonce"], request))
	return !a.refuse && given["response"] == fmt.Sprintf("%x", want)
}

func (a *amt) dropIfLinkIsDown() {
	if a.dropping > 0 {
		a.dropping--
		panic(http.ErrAbortHandler)
	}
}

func (a *amt) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dropIfLinkIsDown()
	request, _ := io.ReadAll(r.Body)
	if !a.admits(r) {
		w.Header().Set("WWW-Authenticate", fmt.Sprintf(`Digest realm="Digest:1", nonce="n%d",stale="false",qop="auth"`, a.nonce))
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	fields := map[string]string{}
	for _, match := range soapField.FindAllStringSubmatch(string(request), -1) {
		fields[match[1]] = cmp.Or(fields[match[1]], strings.TrimSpace(match[2]))
	}
	body := a.answer(fields, string(request))
	a.dropIfLinkIsDown()
	if body == "" {
		w.WriteHeader(http.StatusBadRequest)
		body = `<s:Fault><s:Code><s:Value>s:Sender</s:Value></s:Code><s:Reason><s:Text>It is not valid.</s:Text></s:Reason></s:Fault>`
	}
	fmt.Fprintf(w, `<s:Envelope xmlns:s="http://www.w3.org/2003/05/soap-envelope"
		xmlns:a="http://schemas.xmlsoap.org/ws/2004/08/addressing"
		xmlns:w="http://schemas.dmtf.org/wbem/wsman/1/wsman.xsd" xmlns:n="http://schemas.xmlsoap.org/ws/2004/09/enumeration" xmlns:g=%q>
		<s:Header><a:Action>%sResponse</a:Action></s:Header><s:Body>%s</s:Body></s:Envelope>`,
		fields["ResourceURI"], fields["Action"], body)
}

// answer returns "" for a request that it refuses with a fault.
func (a *amt) answer(fields map[string]string, request string) string {
	action := path.Base(fields["Action"])
	resource := path.Base(fields["ResourceURI"])
	returned := 0
	switch {
	case action == "Enumerate":
		return "<n:EnumerateResponse><n:EnumerationContext>07000000</n:EnumerationContext></n:EnumerateResponse>"
	case action == "Pull" && fields["EnumerationContext"] == "07000000":
		return "<n:PullResponse><n:Items>" + a.items(resource) + "</n:Items><n:EndOfSequence/></n:PullResponse>"
	case action == "Put" && !strings.Contains(request, "BIOSLastStatus") && strings.Contains(request, "BootSettingData 0"):
		a.erases = fields["SecureErase"] == "true"
		fallthrough
	case action == "Get":
		return fmt.Sprintf(`<g:AMT_BootSettingData><g:BIOSLastStatus>2</g:BIOSLastStatus><g:BIOSLastStatus>0</g:BIOSLastStatus>
			<g:BIOSSetup>false</g:BIOSSetup><g:InstanceID>Intel(r) AMT:BootSettingData 0</g:InstanceID>
			<g:SecureErase>%t</g:SecureErase></g:AMT_BootSettingData>`, a.erases)
	case action == "SetBootConfigRole" && strings.Contains(request, "Boot Configuration 0"):
		a.armed = fields["Role"] == "1"
	case action == "ChangeBootOrder":
		a.pxe = strings.Contains(request, "Force PXE Boot")
	case action == "RequestPowerStateChange" && strings.Contains(request, "ManagedSystem"):
		returned = a.changePower(fields["PowerState"])
	default:
		return ""
	}
	a.commands = append(a.commands, action+fields["PowerState"])
	return fmt.Sprintf("<g:%s_OUTPUT><g:ReturnValue>%d</g:ReturnValue></g:%[1]s_OUTPUT>", action, returned)
}

func (a *amt) offered() []string {
	switch {
	case a.power == "8":
		return []string{"2"}
	case a.power == "4":
		return []string{"2", "8"}
	case a.hasAgent:
		return []string{"10", "8", "5", "14", "12"}
	}
	return []string{"10", "8", "5"}
}

func (a *amt) items(resource string) string {
	var items strings.Builder
	if resource == "CIM_AssociatedPowerManagementService" {
		for _, state := range a.offered() {
			fmt.Fprintf(&items, "<g:AvailableRequestedPowerStates>%s</g:AvailableRequestedPowerStates>", state)
		}
		return fmt.Sprintf("<g:%s>%s<g:PowerState>%s</g:PowerState></g:%[1]s>", resource, &items, a.power)
	}
	for _, name := range []string{
		`"Name">ManagedSystem`, `"InstanceID">Intel(r) AMT: Boot Configuration 0`, `"InstanceID">Intel(r) AMT: Force PXE Boot`,
	} {
		fmt.Fprintf(&items, "<a:EndpointReference><w:Selector Name=%s</w:Selector></a:EndpointReference>", name)
	}
	return items.String()
}

func (a *amt) changePower(state string) (returned int) {
	if !slices.Contains(a.offered(), state) || (a.redirecting && state == "8") {
		return 2
	}
	if state == "12" {
		return 0 // the OS takes its time
	}
	if state == "2" && a.power == "8" {
		boot := "disk"
		if a.armed && a.pxe {
			boot = "pxe"
		}
		a.boots = append(a.boots, boot)
		a.armed = false
	}
	a.power = state
	a.dropping = a.dropsLink
	return 0
}

func (a *amt) serve(t *testing.T) *BMC {
	t.Parallel()
	server := httptest.NewServer(a)
	t.Cleanup(server.Close)
	return driver(strings.Replace(server.URL, "http:", "amt:", 1), "secret")
}

func briefly(t *testing.T, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	return ctx
}

func press(ctx context.Context, b providers.Power) error {
	button, ok := b.(providers.PowerButton)
	if !ok {
		return errors.New("the driver has no button")
	}
	return button.PressPowerButton(ctx)
}

func TestAMT(t *testing.T) {
	firmware := &amt{power: "8"}
	b := firmware.serve(t)
	ctx := t.Context()
	err := errors.Join(b.BootOnce(ctx, providers.BootPXE), b.PowerOn(ctx), b.PowerOn(ctx),
		b.BootOnce(ctx, providers.BootDisk), b.PowerOff(ctx))
	want := []string{"SetBootConfigRole", "ChangeBootOrder", "RequestPowerStateChange2", "ChangeBootOrder", "RequestPowerStateChange8"}
	if err != nil || !slices.Equal(firmware.commands, want) || !slices.Equal(firmware.boots, []string{"pxe"}) {
		t.Fatalf("%v; the commands were %v, and the boots %v", err, firmware.commands, firmware.boots)
	}
	firmware.refuse = true
	if err := b.PowerOn(ctx); !errors.Is(err, providers.ErrLoginRefused) {
		t.Errorf("a refused login gave %v", err)
	}
}

// The stand-in is ours, so a client that is not, and that is used on real machines, must be content with it too.
func TestAMTStandInServesAnotherClient(t *testing.T) {
	firmware := &amt{power: "8"}
	addr, err := net.ResolveTCPAddr("tcp", firmware.serve(t).Endpoint.HostPort)
	if err != nil {
		t.Fatal(err)
	}
	client := &intelamt.Conn{Host: addr.IP.String(), Port: uint32(addr.Port), User: "admin", Pass: "secret"}
	ctx := t.Context()
	if err := client.Open(ctx); err != nil {
		t.Fatal(err)
	}
	_, bootErr := client.BootDeviceSet(ctx, "pxe", false, true)
	_, powerErr := client.PowerSet(ctx, "on")
	if err := errors.Join(bootErr, powerErr); err != nil || !slices.Equal(firmware.boots, []string{"pxe"}) {
		t.Fatalf("%v; the boots were %v", err, firmware.boots)
	}
}

func TestAMTDiskBootTakesBackPXE(t *testing.T) {
	firmware := &amt{power: "8"}
	b := firmware.serve(t)
	ctx := t.Context()
	err := errors.Join(b.BootOnce(ctx, providers.BootPXE), b.BootOnce(ctx, providers.BootDisk), b.PowerOn(ctx))
	if err != nil || !slices.Equal(firmware.boots, []string{"disk"}) {
		t.Fatalf("%v; the boots were %v", err, firmware.boots)
	}
}

func TestAMTDoesNotArmAnEraseThatWasLeftSet(t *testing.T) {
	firmware := &amt{power: "8", erases: true}
	if err := firmware.serve(t).BootOnce(t.Context(), providers.BootPXE); err != nil || firmware.erases || !firmware.pxe {
		t.Fatalf("%v; the erase is %v, and PXE %v", err, firmware.erases, firmware.pxe)
	}
}

func TestAMTPowerOffIsNotGraceful(t *testing.T) {
	firmware := &amt{power: "2", hasAgent: true}
	if err := firmware.serve(t).PowerOff(briefly(t, 10*time.Second)); err != nil || firmware.power != "8" {
		t.Fatalf("%v; the commands were %v", err, firmware.commands)
	}
}

func TestAMTMachineThatSleepsIsNotOff(t *testing.T) {
	firmware := &amt{power: "4"}
	if err := firmware.serve(t).PowerOff(t.Context()); err != nil || firmware.power != "8" {
		t.Fatalf("%v; the state is %s", err, firmware.power)
	}
}

func TestAMTPowerButton(t *testing.T) {
	for name, c := range map[string]struct {
		firmware  *amt
		want      []string
		permanent bool
	}{
		"with the agent": {firmware: &amt{power: "2", hasAgent: true}, want: []string{"RequestPowerStateChange12"}},
		"without it":     {firmware: &amt{power: "2"}, permanent: true},
		"off":            {firmware: &amt{power: "8"}},
	} {
		t.Run(name, func(t *testing.T) {
			err := press(t.Context(), c.firmware.serve(t))
			if (err != nil) != c.permanent || providers.IsPermanent(err) != c.permanent || !slices.Equal(c.firmware.commands, c.want) {
				t.Fatalf("%v; the commands were %v", err, c.firmware.commands)
			}
		})
	}
}

func TestAMTRefusalInAReturnValueIsSeen(t *testing.T) {
	firmware := &amt{power: "2", redirecting: true}
	err := firmware.serve(t).PowerOff(briefly(t, 30*time.Second))
	if !strings.Contains(fmt.Sprint(err), "KVM") || !strings.Contains(err.Error(), "BMC of m") || providers.IsPermanent(err) {
		t.Fatalf("got %v", err)
	}
}

func TestAMTPowerCycleThroughALostLink(t *testing.T) {
	firmware := &amt{power: "2", dropsLink: 3, forgetsNonce: 1}
	b := firmware.serve(t)
	err := providers.PowerCycle(briefly(t, time.Minute), providertest.NewJob(), b, func(ctx context.Context) error {
		return b.BootOnce(ctx, providers.BootPXE)
	})
	want := []string{"RequestPowerStateChange8", "SetBootConfigRole", "ChangeBootOrder", "RequestPowerStateChange2"}
	if err != nil || !slices.Equal(firmware.commands, want) {
		t.Fatalf("%v; the commands were %v", err, firmware.commands)
	}
}

func TestAMTWrongPasswordIsNotTriedUntilItLocksTheAccount(t *testing.T) {
	firmware := &amt{power: "8"}
	b := driver("amt://"+firmware.serve(t).Endpoint.HostPort, "wrong")
	for range 5 {
		if err := b.PowerOn(t.Context()); !errors.Is(err, providers.ErrLoginRefused) {
			t.Fatalf("got %v", err)
		}
	}
	if firmware.signedRequests != 2 {
		t.Errorf("it was tried %d times", firmware.signedRequests)
	}
}

func serveTLS(t *testing.T, firmware *amt, config *tls.Config) (url string) {
	t.Parallel()
	server := httptest.NewUnstartedServer(firmware)
	server.TLS = config
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return "amt+" + server.URL
}

func TestAMTOverTLSIsPinned(t *testing.T) {
	firmware := &amt{power: "8"}
	url := serveTLS(t, firmware, nil)
	ctx := briefly(t, 20*time.Second)
	b := driver(url, "secret")
	peer := providers.BMCPeer(b.Endpoint.HostPort)
	if err := b.Site.Trust(ctx, peer, "sha256:another"); err != nil {
		t.Fatal(err)
	}
	if err := b.PowerOn(ctx); !errors.Is(err, providers.ErrPinChanged) || firmware.signedRequests > 0 {
		t.Fatalf("another certificate gave %v after %d logins", err, firmware.signedRequests)
	}
	b = driver(url, "secret")
	err := b.PowerOn(ctx)
	if pin, _ := b.Site.Pinned(ctx, peer); err != nil || firmware.power != "2" || !strings.HasPrefix(pin, "sha256:") {
		t.Fatalf("%v; the state is %s, and the pin %q", err, firmware.power, pin)
	}
}

func TestAMTOldTLSOnlyWhenAskedFor(t *testing.T) {
	old := &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_RSA_WITH_AES_128_CBC_SHA}}
	url := serveTLS(t, &amt{power: "8"}, old)
	ctx := briefly(t, 20*time.Second)
	if err := driver(url, "secret").PowerOn(ctx); !strings.Contains(fmt.Sprint(err), "?tls=legacy") {
		t.Errorf("got %v", err)
	}
	if err := driver(url+"?tls=legacy", "secret").PowerOn(ctx); err != nil {
		t.Errorf("with tls=legacy, got %v", err)
	}
}

func TestASilentAMTDoesNotOutlastItsContext(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	cause := errors.New("cancelled")
	release := make(chan struct{})
	server := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		cancel(cause)
		<-release
	}))
	defer server.Close()
	defer close(release)
	if err := driver(strings.Replace(server.URL, "http:", "amt:", 1), "secret").PowerOn(ctx); !errors.Is(err, cause) {
		t.Fatalf("got %v", err)
	}
}

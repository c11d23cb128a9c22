package redfish

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
	"github.com/metalrun/metalrun/providers/providertest"
)

type lamp struct{ on atomic.Bool }

func (l *lamp) IsOn() bool { return l.on.Load() }
func (l *lamp) PowerOff()  { l.on.Store(false) }

func (l *lamp) PowerOn() error {
	l.on.Store(true)
	return nil
}

// quirk answers a request itself, or returns false to leave it to the BMC.
type quirk func(http.ResponseWriter, *http.Request) bool

func newBMC(t *testing.T, odd quirk) (*BMC, *bmc.BMC) {
	t.Parallel()
	service := &bmc.BMC{
		Power: &lamp{}, Username: "admin", Password: "right",
		Serial: "S1", MAC: "AA:BB:CC:DD:EE:FF", UEFI: true, MediaFile: t.TempDir() + "/iso",
	}
	handler := service.Handler()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if odd == nil || !odd(w, r) {
			handler.ServeHTTP(w, r)
		}
	}))
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	t.Cleanup(server.Close)
	return driverFor(server.URL), service
}

func driverFor(url string) *BMC {
	endpoint, _ := providers.ParseBMCEndpoint(url)
	return &BMC{
		Machine:  &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{BmcCredentialRef: "rack"}},
		Endpoint: endpoint,
		Gates:    &gate.Set{},
		Site:     &providertest.Site{Credentials: []*v1.Credential{{CredentialId: "rack", Username: "admin", Password: "right"}}},
	}
}

func TestPowerAndBootThroughQuirks(t *testing.T) {
	refuse := func(times int32, code int, body string, when func(*http.Request) bool) quirk {
		var seen atomic.Int32
		return func(w http.ResponseWriter, r *http.Request) bool {
			if !when(r) || seen.Add(1) > times {
				return false
			}
			http.Error(w, body, code)
			return true
		}
	}
	is := func(method string) func(*http.Request) bool {
		return func(r *http.Request) bool { return r.Method == method }
	}
	hasETag := func(r *http.Request) bool { return r.Header.Get("If-Match") != "" }
	for name, odd := range map[string]quirk{
		"none":           nil,
		"needs If-Match": refuse(99, 428, "", func(r *http.Request) bool { return r.Method == http.MethodPatch && !hasETag(r) }),
		"takes no ETag":  refuse(99, 412, "", hasETag),
		"busy":           refuse(1, 503, "", is("POST")),
		"in POST":        refuse(1, 400, `{"error": {"code": "iLO.2.UnableToModifyDuringSystemPOST"}}`, is("PATCH")),
		"one stray 401":  refuse(1, 401, "", is("PATCH")),
		"needs the mode": func(w http.ResponseWriter, r *http.Request) bool {
			body, _ := io.ReadAll(r.Body)
			r.Body = io.NopCloser(bytes.NewReader(body))
			lacksMode := r.Method == http.MethodPatch && !bytes.Contains(body, []byte("UEFI"))
			if lacksMode {
				http.Error(w, "", http.StatusBadRequest)
			}
			return lacksMode
		},
	} {
		t.Run(name, func(t *testing.T) {
			b, service := newBMC(t, odd)
			ctx := t.Context()
			if err := errors.Join(b.PowerOff(ctx), b.BootOnce(ctx, providers.BootPXE), b.PowerOn(ctx), b.PowerOn(ctx)); err != nil {
				t.Fatal(err)
			}
			first := service.TakeOverride()
			second := service.TakeOverride()
			if !service.Power.IsOn() || first != "Pxe" || second != "" {
				t.Fatalf("on is %v, and the next boots are %q and %q", service.Power.IsOn(), first, second)
			}
			if b.Gates.Len() > 0 {
				t.Error("an idle BMC still takes memory")
			}
		})
	}
}

func TestAnIgnoredOverrideIsAnError(t *testing.T) {
	b, _ := newBMC(t, func(_ http.ResponseWriter, r *http.Request) bool { return r.Method == http.MethodPatch })
	if err := b.BootOnce(t.Context(), providers.BootPXE); !errors.Is(err, providers.ErrOverrideIgnored) {
		t.Fatalf("got %v", err)
	}
}

func TestAWrongPasswordIsNotTriedUntilItLocksTheAccount(t *testing.T) {
	var failures atomic.Int32
	b, _ := newBMC(t, func(_ http.ResponseWriter, r *http.Request) bool {
		if _, password, _ := r.BasicAuth(); password != "right" && r.URL.Path != "/redfish/v1/" {
			failures.Add(1)
		}
		return false
	})
	login, _ := b.Site.Credential(t.Context(), "rack")
	login.Password = "wrong"
	for range 10 {
		if err := b.PowerOn(t.Context()); !providers.IsPermanent(err) || err.Error() != "BMC of m: refused the login; check credential rack" {
			t.Fatalf("got %v", err)
		}
	}
	tries := failures.Load()
	login.Password = "right"
	if err := b.PowerOn(t.Context()); tries != 2 || err != nil {
		t.Fatalf("it was tried %d times, and the mended one gives %v", tries, err)
	}
}

func TestThePasswordGoesOnlyToThePinnedBMC(t *testing.T) {
	var requests atomic.Int32
	elsewhere := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { requests.Add(1) }))
	defer elsewhere.Close()
	b, _ := newBMC(t, func(w http.ResponseWriter, r *http.Request) bool {
		requests.Add(1)
		http.Redirect(w, r, elsewhere.URL, http.StatusTemporaryRedirect)
		return true
	})
	if err := b.PowerOn(t.Context()); !strings.Contains(fmt.Sprint(err), "redirects") || requests.Load() != 1 {
		t.Fatalf("a redirect gave %v after %d requests", err, requests.Load())
	}
	b = driverFor("https://" + b.Endpoint.HostPort)
	_ = b.Site.Trust(t.Context(), providers.BMCPeer(b.Endpoint.HostPort), "sha256:another")
	if err := b.PowerOn(t.Context()); !errors.Is(err, providers.ErrPinChanged) || requests.Load() != 1 {
		t.Fatalf("another certificate gave %v after %d requests", err, requests.Load())
	}
}

func TestAnotherServersPowerIsLeftAlone(t *testing.T) {
	b, service := newBMC(t, nil)
	_ = service.Power.PowerOn()
	b.Machine.Spec.Serial = "S2"
	if err := b.PowerOff(t.Context()); !providers.IsPermanent(err) || !service.Power.IsOn() {
		t.Fatalf("got %v", err)
	}
}

func TestAChangeThatIsOnlyAcceptedIsFollowed(t *testing.T) {
	for want, looks := range map[string][]string{
		"<nil>":               {"404", "Running", "Completed"},
		"the PSU is too weak": {"Running", "Exception"},
		"<nil> ":              {"404", "404", "404", "404"},
	} {
		t.Run(want, func(t *testing.T) {
			var service *bmc.BMC
			var b *BMC
			b, service = newBMC(t, func(w http.ResponseWriter, r *http.Request) bool {
				switch {
				case r.Method == http.MethodPost:
					w.Header().Set("Location", "/task")
					w.WriteHeader(http.StatusAccepted)
				case r.URL.Path != "/task":
					return false
				case looks[0] == "404":
					http.NotFound(w, r)
				default:
					fmt.Fprintf(w, `{"TaskState": %q, "Messages": [{"Message": "the PSU is too weak"}]}`, looks[0])
				}
				if r.URL.Path == "/task" {
					if len(looks) == 1 && looks[0] != "Exception" {
						_ = service.Power.PowerOn()
					}
					looks = looks[1:]
				}
				return true
			})
			if err := b.PowerOn(t.Context()); !strings.Contains(fmt.Sprint(err), strings.TrimSpace(want)) || len(looks) > 0 {
				t.Fatalf("got %v, with %v to go", err, looks)
			}
		})
	}
}

func TestAFullSessionTableIsNamed(t *testing.T) {
	b, _ := newBMC(t, func(w http.ResponseWriter, _ *http.Request) bool {
		http.Error(w, `{"error": {"@Message.ExtendedInfo": {"MessageId": "IDRAC.2.8.RAC0218"}}}`, http.StatusServiceUnavailable)
		return true
	})
	if err := b.PowerOn(t.Context()); !errors.Is(err, ErrSessionLimit) || providers.IsPermanent(err) {
		t.Fatalf("got %v", err)
	}
}

func TestMediaThroughQuirks(t *testing.T) {
	iso := httptest.NewServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}))
	t.Cleanup(iso.Close)
	for _, needed := range []string{"Image", "TransferProtocolType", "Inserted", "deaf"} {
		t.Run(needed, func(t *testing.T) {
			b, service := newBMC(t, func(w http.ResponseWriter, r *http.Request) bool {
				body, _ := io.ReadAll(r.Body)
				r.Body = io.NopCloser(bytes.NewReader(body))
				refused := strings.HasSuffix(r.URL.Path, "InsertMedia") && !bytes.Contains(body, []byte(needed))
				if refused {
					http.Error(w, "a parameter is missing", http.StatusBadRequest)
				}
				return refused
			})
			err := errors.Join(
				b.InsertMedia(t.Context(), iso.URL+"/old.iso"),
				b.InsertMedia(t.Context(), iso.URL+"/m.iso"),
				b.EjectMedia(t.Context(), iso.URL+"/old.iso"),
			)
			mounted := service.Media() == iso.URL+"/m.iso"
			wantMounted := needed != "deaf"
			if mounted != (err == nil) || mounted != wantMounted {
				t.Fatalf("it holds %q after %v", service.Media(), err)
			}
		})
	}
}

func TestOldTLSOnlyWhenAskedFor(t *testing.T) {
	server := httptest.NewUnstartedServer((&bmc.BMC{Power: &lamp{}, Username: "admin", Password: "right"}).Handler())
	server.TLS = &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{tls.TLS_RSA_WITH_AES_128_GCM_SHA256}}
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.StartTLS()
	defer server.Close()
	usual := driverFor(server.URL).PowerOn(t.Context())
	legacy := driverFor(server.URL + "?tls=legacy").PowerOn(t.Context())
	if usual == nil || legacy != nil {
		t.Fatalf("got %v, and with tls=legacy %v", usual, legacy)
	}
}

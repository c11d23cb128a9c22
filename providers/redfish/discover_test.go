package redfish

import (
	"crypto/tls"
	"errors"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"

	"github.com/metalrun/metalrun/internal/lab/bmc"
	"github.com/metalrun/metalrun/providers"
)

func TestPlaceholdersAreNoIdentity(t *testing.T) {
	for _, serial := range []string{" ", "000", "To Be Filled By O.E.M.", "Default string", "Not Specified", "SKU", "123456789", "...."} {
		if got := RealSerial(serial); got != "" {
			t.Errorf("%q is taken for a serial number", got)
		}
	}
	if got := RealSerial(" F54P1G3 "); got != "F54P1G3" {
		t.Errorf("a service tag reads as %q", got)
	}
	for uuid, want := range map[string]string{
		"":                                     "",
		"00000000-0000-0000-0000-000000000000": "",
		"FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF": "",
		"03000200-0400-0500-0006-000700080009": "",
		"00000000-0000-0000-0000-7CC25550A8FF": "00000000-0000-0000-0000-7cc25550a8ff",
	} {
		if got := realUUID(uuid); got != want {
			t.Errorf("%q reads as %q", uuid, got)
		}
	}
}

func TestGreetFindsOutWhatTLSIsNeeded(t *testing.T) {
	only := func(suite uint16) *tls.Config {
		return &tls.Config{MaxVersion: tls.VersionTLS12, CipherSuites: []uint16{suite}}
	}
	for name, c := range map[string]struct {
		config  *tls.Config
		legacy  bool
		wantErr error
	}{
		"current":           {},
		"RSA key exchange":  {config: only(tls.TLS_RSA_WITH_AES_128_GCM_SHA256), legacy: true},
		"TLS 1.0":           {config: &tls.Config{MinVersion: tls.VersionTLS10, MaxVersion: tls.VersionTLS10}, legacy: true},
		"nothing in common": {config: only(tls.TLS_RSA_WITH_3DES_EDE_CBC_SHA), wantErr: errHandshake},
	} {
		t.Run(name, func(t *testing.T) {
			server := httptest.NewUnstartedServer((&bmc.BMC{Power: &lamp{}}).Handler())
			server.TLS = c.config
			server.Config.ErrorLog = log.New(io.Discard, "", 0)
			server.StartTLS()
			defer server.Close()
			greeting, err := Greet(t.Context(), driverFor(server.URL).Endpoint)
			if !errors.Is(err, c.wantErr) || greeting.LegacyTLS != c.legacy {
				t.Errorf("got %+v, %v", greeting, err)
			}
		})
	}
}

func TestTryLoginSendsAWrongLoginOnce(t *testing.T) {
	var requests atomic.Int32
	b, _ := newBMC(t, func(w http.ResponseWriter, _ *http.Request) bool {
		requests.Add(1)
		w.WriteHeader(http.StatusUnauthorized)
		return true
	})
	err := b.TryLogin(t.Context(), "/redfish/v1/Systems")
	if !errors.Is(err, providers.ErrLoginRefused) || requests.Load() != 1 {
		t.Errorf("after %d requests: %v", requests.Load(), err)
	}
}

func TestDiscoveryOutlastsPassingTrouble(t *testing.T) {
	// By the number of the request: two greetings, the login, and then the reading of the systems.
	statuses := map[int32]int{1: 503, 3: 500, 6: 401, 8: 500}
	var requests atomic.Int32
	b, _ := newBMC(t, func(w http.ResponseWriter, _ *http.Request) bool {
		status, refused := statuses[requests.Add(1)]
		if refused {
			w.WriteHeader(status)
		}
		return refused
	})
	greeting, err := Greet(t.Context(), b.Endpoint)
	if err != nil {
		t.Fatal(err)
	}
	if err := b.TryLogin(t.Context(), greeting.SystemsPath); err != nil {
		t.Fatal(err)
	}
	systems, err := b.AwaitSystems(t.Context())
	if err != nil || len(systems) != 1 || systems[0].Serial != "S1" {
		t.Errorf("got %v, %v", systems, err)
	}
}

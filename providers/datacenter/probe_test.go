package datacenter

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"
	"google.golang.org/protobuf/testing/protocmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
	"github.com/metalrun/metalrun/test/sshd"
)

func TestProbe(t *testing.T) {
	var health, password atomic.Value
	bmc := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if _, given, _ := r.BasicAuth(); given != password.Load() {
			w.WriteHeader(http.StatusUnauthorized)
		}
		fmt.Fprintf(w, `{"Status": {"Health": "OK", "HealthRollup": %q}}`, health.Load())
	}))
	defer bmc.Close()
	live := sshd.Start(t, "").Addr
	const dead = "127.0.0.1:1"

	for want, c := range map[string]struct{ ssh, bmc, health, password, pinned string }{
		"BMCReachable=true/RedfishOK Degraded=false/HealthOK Reachable=true/SSHOK": {live, bmc.URL, "OK", "p", ""},
		"BMCReachable=true/RedfishOK Degraded=true/HealthCritical":                 {"", bmc.URL, "Critical", "p", ""},
		"BMCReachable=false/NoAnswer Reachable=false/NoAnswer":                     {dead, dead, "", "", ""},
		"BMCReachable=false/LoginRefused":                                          {"", bmc.URL, "OK", "changed", ""},
		"BMCReachable=false/PinChanged":                                            {"", bmc.URL, "OK", "p", "sha256:other"},
	} {
		health.Store(c.health)
		password.Store(c.password)
		site := &providertest.Site{Credentials: []*v1.Credential{{CredentialId: "c", Username: "u", Password: "p"}}}
		if c.pinned != "" {
			_ = site.Trust(t.Context(), providers.BMCPeer(bmc.Listener.Addr().String()), c.pinned)
		}
		spec := &v1.MachineSpec{SshEndpoint: c.ssh, BmcEndpoint: c.bmc + "/system", BmcCredentialRef: "c"}
		can, err := New(Config{}).Open(&v1.Machine{Spec: spec}, site)
		if err != nil {
			t.Fatal(err)
		}
		first := can.Probe.Probe(t.Context())
		var got []string
		for _, c := range first {
			got = append(got, fmt.Sprint(c.GetType(), "=", c.GetStatus(), "/", c.GetReason()))
		}
		if strings.Join(got, " ") != want {
			t.Errorf("got %v, want %s", got, want)
		}
		// Otherwise the condition would be written at every probe.
		second := can.Probe.Probe(t.Context())
		if diff := gocmp.Diff(first, second, protocmp.Transform()); diff != "" {
			t.Errorf("the same facts read differently: %s", diff)
		}
	}
}

package scaleway

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/scaleway/scaleway-sdk-go/api/baremetal/v1"
	iam "github.com/scaleway/scaleway-sdk-go/api/iam/v1alpha1"
	"github.com/scaleway/scaleway-sdk-go/scw"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/providertest"
)

const (
	serverID  = "11111111-1111-1111-1111-111111111111"
	secretKey = "22222222-2222-2222-2222-222222222222"
)

// cloud is Scaleway's API for one server, in the SDK's own types. Each change takes a few looks to end.
type cloud struct {
	mu       sync.Mutex
	server   baremetal.Server
	keys     []*iam.SSHKey
	made     int
	installs int
	// next holds what the coming looks will find.
	next []func()
	// odd, if set, may answer a request itself.
	odd func(w http.ResponseWriter, r *http.Request, usual http.Handler) bool
}

func reply[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body)
}

func refuse(w http.ResponseWriter, code int, kind string) {
	reply(w, code, scw.ResponseError{Type: kind, Message: kind})
}

func (c *cloud) routes() http.Handler {
	mux, zone := http.NewServeMux(), "/baremetal/v1/zones/fr-par-2"
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { refuse(w, http.StatusNotFound, "not_found") })
	mux.HandleFunc("GET "+zone+"/servers/"+serverID, func(w http.ResponseWriter, _ *http.Request) {
		if reply(w, http.StatusOK, c.server); len(c.next) > 0 {
			c.next[0]()
			c.next = c.next[1:]
		}
	})
	mux.HandleFunc("POST "+zone+"/servers/"+serverID+"/{action}", func(w http.ResponseWriter, r *http.Request) {
		var req baremetal.InstallServerRequest
		_ = json.NewDecoder(r.Body).Decode(&req)
		switch action, s := r.PathValue("action"), &c.server; {
		case len(c.next) > 0:
			refuse(w, http.StatusConflict, "transient_state")
			return
		case action == "stop" && s.Status == baremetal.ServerStatusReady:
			s.Status, c.next = baremetal.ServerStatusStopping, []func(){func() { s.Status = baremetal.ServerStatusStopped }}
		case action == "start" && s.Status == baremetal.ServerStatusStopped:
			s.Status, c.next = baremetal.ServerStatusStarting, []func(){func() { s.Status = baremetal.ServerStatusReady }}
		case action == "install" && req.Hostname != "" && len(req.SSHKeyIDs) > 0:
			c.installs++
			s.Install = &baremetal.ServerInstall{OsID: req.OsID, SSHKeyIDs: req.SSHKeyIDs, User: *req.User, Status: baremetal.ServerInstallStatusToInstall}
			c.next = []func(){
				func() { s.Install.Status = baremetal.ServerInstallStatusInstalling },
				func() { s.Install.Status = baremetal.ServerInstallStatusCompleted },
			}
		default:
			refuse(w, http.StatusBadRequest, "invalid_arguments")
			return
		}
		reply(w, http.StatusOK, c.server)
	})
	mux.HandleFunc("GET "+zone+"/offers/offer", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, baremetal.Offer{
			Name: "EM-A", CPUs: []*baremetal.CPU{{Name: "Xeon", CoreCount: 4}}, Memories: []*baremetal.Memory{{Capacity: 32 * scw.GB}},
			Disks: []*baremetal.Disk{{Capacity: scw.TB, Type: "HDD"}},
		})
	})
	mux.HandleFunc("GET "+zone+"/os", func(w http.ResponseWriter, r *http.Request) {
		systems := []*baremetal.OS{
			{ID: "debian", Name: "Debian", Version: "12 (Bookworm)", Enabled: true, User: &baremetal.OSOSField{Editable: true}},
			{ID: "ubuntu", Name: "Ubuntu", Version: "22.04 LTS (Jammy Jellyfish)", Enabled: true, User: &baremetal.OSOSField{Editable: true}},
		}
		reply(w, http.StatusOK, baremetal.ListOSResponse{TotalCount: 2, Os: pageOf(r, systems)})
	})
	mux.HandleFunc("GET /iam/v1alpha1/ssh-keys", func(w http.ResponseWriter, r *http.Request) {
		reply(w, http.StatusOK, iam.ListSSHKeysResponse{TotalCount: uint32(len(c.keys)), SSHKeys: pageOf(r, c.keys)})
	})
	mux.HandleFunc("POST /iam/v1alpha1/ssh-keys", func(w http.ResponseWriter, r *http.Request) {
		c.made++
		key := &iam.SSHKey{ID: fmt.Sprint("key-", c.made)}
		_ = json.NewDecoder(r.Body).Decode(key)
		c.keys = append(c.keys, key)
		reply(w, http.StatusOK, key)
	})
	mux.HandleFunc("DELETE /iam/v1alpha1/ssh-keys/{id}", func(w http.ResponseWriter, r *http.Request) {
		c.keys = slices.DeleteFunc(c.keys, func(key *iam.SSHKey) bool { return key.ID == r.PathValue("id") })
		w.WriteHeader(http.StatusNoContent)
	})
	return mux
}

// pageOf gives one item to a page.
func pageOf[T any](r *http.Request, all []T) []T {
	page, _ := strconv.Atoi(r.FormValue("page"))
	return all[min(max(page, 1)-1, len(all)):min(max(page, 1), len(all))]
}

func newCloud(t *testing.T) (providertest.Subject, *cloud) {
	c := &cloud{server: baremetal.Server{ID: serverID, OfferID: "offer", ProjectID: "project", Status: baremetal.ServerStatusReady}}
	routes := c.routes()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c.mu.Lock()
		defer c.mu.Unlock()
		if r.Header.Get("X-Auth-Token") != secretKey {
			refuse(w, http.StatusUnauthorized, "denied_authentication")
		} else if c.odd == nil || !c.odd(w, r, routes) {
			routes.ServeHTTP(w, r)
		}
	}))
	t.Cleanup(server.Close)
	return providertest.Subject{
		Provider: New(Config{Credential: "key", APIURL: server.URL, PollInterval: time.Millisecond, Images: map[string]string{"ours": "debian"}}),
		Machine:  &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{ProviderId: "fr-par-2/" + serverID}},
		Site: &providertest.Site{Credentials: []*v1.Credential{
			{CredentialId: "key", Username: "SCW0123456789ABCDEFG", Password: secretKey},
			{CredentialId: providers.OwnCredential, Username: "metalrun", PublicKey: "ssh-ed25519 OWN"},
		}},
		Image: "ubuntu-22.04",
		Installs: func() int {
			c.mu.Lock()
			defer c.mu.Unlock()
			return c.installs
		},
	}, c
}

func TestConforms(t *testing.T) {
	providertest.Conform(t, func(t *testing.T) providertest.Subject {
		subject, _ := newCloud(t)
		return subject
	})
}

func TestInstall(t *testing.T) {
	// once has the first order to install go wrong.
	once := func(answer func(http.ResponseWriter, *http.Request, http.Handler)) func(*providertest.Subject, *cloud) {
		return func(_ *providertest.Subject, c *cloud) {
			c.odd = func(w http.ResponseWriter, r *http.Request, usual http.Handler) bool {
				ordering := strings.HasSuffix(r.URL.Path, "/install")
				if ordering {
					c.odd = nil
					answer(w, r, usual)
				}
				return ordering
			}
		}
	}
	for name, c := range map[string]struct {
		prepare   func(*providertest.Subject, *cloud)
		installs  int
		permanent string
	}{
		"a mapped image": {func(s *providertest.Subject, _ *cloud) { s.Image = "ours" }, 1, ""},
		"a rate limit": {once(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.Header().Set("Retry-After", "1")
			refuse(w, http.StatusTooManyRequests, "")
		}), 1, ""},
		"an order that is lost": {once(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) }), 1, ""},
		"a reply that is lost": {once(func(w http.ResponseWriter, r *http.Request, usual http.Handler) {
			usual.ServeHTTP(httptest.NewRecorder(), r)
			w.WriteHeader(http.StatusGatewayTimeout)
		}), 1, ""},
		"an earlier install of the same system": {func(_ *providertest.Subject, c *cloud) {
			c.server.Install = &baremetal.ServerInstall{OsID: "ubuntu", SSHKeyIDs: []string{"old"}, Status: baremetal.ServerInstallStatusCompleted}
		}, 1, ""},
		"no permission":    {once(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { refuse(w, 403, "permissions_denied") }), 0, "permissions"},
		"an unknown image": {func(s *providertest.Subject, _ *cloud) { s.Image = "plan9" }, 0, "debian-12, ubuntu-22.04"},
		"a locked server":  {func(_ *providertest.Subject, c *cloud) { c.server.Status = baremetal.ServerStatusLocked }, 0, "locked"},
		"a wrong key":      {func(s *providertest.Subject, _ *cloud) { s.Site.Credentials[0].Password = serverID }, 0, "check credential key"},
		"a malformed key":  {func(s *providertest.Subject, _ *cloud) { s.Site.Credentials[0].Password = "planted" }, 0, "secret key as its password"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s, backend := newCloud(t)
			c.prepare(&s, backend)
			can, _ := s.Provider.Open(s.Machine, s.Site)
			_, err := can.Imaging.Install(t.Context(), providertest.NewJob(), providers.Installation{ImageID: s.Image})
			text := fmt.Sprint(err)
			if s.Installs() != c.installs || (err == nil) != (c.permanent == "") || (err != nil && !providers.IsPermanent(err)) ||
				!strings.Contains(text, c.permanent) || strings.Contains(text, "planted") {
				t.Fatalf("%d installations, and %v", s.Installs(), err)
			}
			if err == nil && (len(backend.keys) != 1 || backend.keys[0].PublicKey != "ssh-ed25519 OWN" || backend.server.Install.User != "metalrun") {
				t.Errorf("the project is left with the keys %v, and the user is %s", backend.keys, backend.server.Install.User)
			}
		})
	}
}

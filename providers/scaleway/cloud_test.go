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
	ownKey    = "ssh-ed25519 OWN"
)

// cloud is Scaleway's API for one server. Each change takes a few looks to end. docs/scaleway.md says which of
// its answers follow recordings of the real API, and which are assumed.
type cloud struct {
	mu      sync.Mutex
	server  baremetal.Server
	deleted bool
	keys    []*iam.SSHKey
	made    int
	// installs counts the orders that were taken, and history holds each "cut" and "start".
	installs int
	history  []string
	// next holds what the coming looks will find.
	next []func()
	// odd, if set, may answer a request itself.
	odd func(w http.ResponseWriter, r *http.Request, usual http.Handler) bool
}

// answer is a way to deal with a request.
type answer func(w http.ResponseWriter, r *http.Request, usual http.Handler)

// times has the first n requests that match a method and the end of a path, as in "POST /stop", go wrong.
func (c *cloud) times(n int, request string, instead answer) {
	method, suffix, _ := strings.Cut(request, " ")
	c.odd = func(w http.ResponseWriter, r *http.Request, usual http.Handler) bool {
		if n == 0 || r.Method != method || !strings.HasSuffix(r.URL.Path, suffix) {
			return false
		}
		n--
		instead(w, r, usual)
		return true
	}
}

func badGateway(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.WriteHeader(http.StatusBadGateway)
}

func loseReply(w http.ResponseWriter, r *http.Request, usual http.Handler) {
	usual.ServeHTTP(httptest.NewRecorder(), r)
	w.WriteHeader(http.StatusGatewayTimeout)
}

func dropLink(_ http.ResponseWriter, r *http.Request, usual http.Handler) {
	usual.ServeHTTP(httptest.NewRecorder(), r)
	panic(http.ErrAbortHandler)
}

func refusing(code int, kind string) answer {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { refuse(w, code, kind) }
}

func saying(code int, message string) answer {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { say(w, code, message) }
}

func reply[T any](w http.ResponseWriter, code int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(body)
}

// refuse gives an error with a type, as IAM does.
func refuse(w http.ResponseWriter, code int, kind string) {
	reply(w, code, scw.ResponseError{Type: kind, Message: kind})
}

// say gives an error that is only a message, as Elastic Metal does.
func say(w http.ResponseWriter, code int, message string) {
	reply(w, code, map[string]string{"message": message})
}

// systems has one of each kind that Scaleway offers. None lets its user be chosen.
func systems() []*baremetal.OS {
	system := func(id, name, version, user string, needs ...string) *baremetal.OS {
		password := func(field string) *baremetal.OSOSField {
			needed := slices.Contains(needs, field)
			return &baremetal.OSOSField{Editable: needed, Required: needed}
		}
		return &baremetal.OS{
			ID: id, Name: name, Version: version, Enabled: true, Allowed: !slices.Contains(needs, "consent"),
			LicenseRequired: slices.Contains(needs, "licence"),
			SSH:             &baremetal.OSOSField{Required: slices.Contains(needs, "keys")},
			User:            &baremetal.OSOSField{DefaultValue: &user},
			Password:        password("password"),
			ServiceUser:     &baremetal.OSOSField{},
			ServicePassword: password("service password"),
		}
	}
	return []*baremetal.OS{
		system("custom", "Custom install", "via Remote access", "root"),
		system("debian", "Debian", "12 (Bookworm)", "root", "keys"),
		system("ubuntu", "Ubuntu", "22.04 LTS (Jammy Jellyfish)", "ubuntu", "keys"),
		system("rocky", "Rocky Linux", "9", "root", "keys"),
		system("unfit", "CentOS", "7", "root", "keys"),
		system("barred", "Oracle Linux", "8", "root", "keys", "consent"),
		system("proxmox-8", "Proxmox", "VE 8 | Debian 12 (Bookworm)", "root", "service password"),
		system("proxmox-7", "Proxmox", "VE 7 | Debian 11 (Bullseye)", "root", "service password"),
		system("esxi", "ESXi", "7.0U3c", "root", "service password"),
		system("windows", "Windows", "2022 64BITS standard", "Administrateur", "password", "licence"),
	}
}

func (c *cloud) routes() http.Handler {
	const zone = "/baremetal/v1/zones/fr-par-2"
	mux := http.NewServeMux()
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { say(w, http.StatusNotFound, "Not Found") })
	mux.HandleFunc("GET "+zone+"/servers/"+serverID, c.getServer)
	mux.HandleFunc("POST "+zone+"/servers/"+serverID+"/{action}", c.act)
	mux.HandleFunc("GET "+zone+"/offers/offer", func(w http.ResponseWriter, _ *http.Request) {
		reply(w, http.StatusOK, baremetal.Offer{
			Name:              "EM-A",
			CPUs:              []*baremetal.CPU{{Name: "Xeon", CoreCount: 4}},
			Memories:          []*baremetal.Memory{{Capacity: 32 * scw.GB}},
			Disks:             []*baremetal.Disk{{Capacity: scw.TB, Type: "HDD"}},
			IncompatibleOsIDs: []string{"unfit"},
		})
	})
	mux.HandleFunc("GET "+zone+"/os", func(w http.ResponseWriter, r *http.Request) {
		all := systems()
		reply(w, http.StatusOK, baremetal.ListOSResponse{TotalCount: uint32(len(all)), Os: pageOf(r, all, 4)})
	})
	mux.HandleFunc("GET /iam/v1alpha1/ssh-keys", func(w http.ResponseWriter, r *http.Request) {
		reply(w, http.StatusOK, iam.ListSSHKeysResponse{TotalCount: uint32(len(c.keys)), SSHKeys: pageOf(r, c.keys, 1)})
	})
	mux.HandleFunc("POST /iam/v1alpha1/ssh-keys", c.addKey)
	mux.HandleFunc("DELETE /iam/v1alpha1/ssh-keys/{id}", c.deleteKey)
	return mux
}

func (c *cloud) getServer(w http.ResponseWriter, _ *http.Request) {
	if c.deleted {
		say(w, http.StatusNotFound, "Not Found")
		return
	}
	reply(w, http.StatusOK, c.server)
	if len(c.next) > 0 {
		c.next[0]()
		c.next = c.next[1:]
	}
}

func (c *cloud) act(w http.ResponseWriter, r *http.Request) {
	action := r.PathValue("action")
	switch {
	case c.server.Status == baremetal.ServerStatusDelivering:
		say(w, http.StatusBadRequest, "Server is not delivered")
	case len(c.next) > 0:
		refuse(w, http.StatusConflict, "transient_state")
	case action == "stop" && c.server.Status == baremetal.ServerStatusReady:
		c.history = append(c.history, "cut")
		c.pass(baremetal.ServerStatusStopping, baremetal.ServerStatusStopped)
		reply(w, http.StatusOK, c.server)
	case action == "start" && c.server.Status == baremetal.ServerStatusStopped:
		c.history = append(c.history, "start")
		c.pass(baremetal.ServerStatusStarting, baremetal.ServerStatusReady)
		reply(w, http.StatusOK, c.server)
	case action == "install":
		c.install(w, r)
	default:
		refuse(w, http.StatusBadRequest, "invalid_arguments")
	}
}

// pass has the server show one status to the next look, and another from then on.
func (c *cloud) pass(through, to baremetal.ServerStatus) {
	c.server.Status = through
	c.next = []func(){func() { c.server.Status = to }}
}

// install leaves the server's own status as it is, and makes the system's own user.
func (c *cloud) install(w http.ResponseWriter, r *http.Request) {
	var req baremetal.InstallServerRequest
	err := json.NewDecoder(r.Body).Decode(&req)
	all := systems()
	index := slices.IndexFunc(all, func(system *baremetal.OS) bool { return system.ID == req.OsID })
	if err != nil || index < 0 || req.Hostname == "" || len(req.SSHKeyIDs) == 0 || req.User != nil {
		refuse(w, http.StatusBadRequest, "invalid_arguments")
		return
	}
	c.installs++
	install := &baremetal.ServerInstall{
		OsID: req.OsID, Hostname: req.Hostname, SSHKeyIDs: req.SSHKeyIDs,
		User: *all[index].User.DefaultValue, Status: baremetal.ServerInstallStatusToInstall,
	}
	c.server.Install = install
	c.next = []func(){
		func() { install.Status = baremetal.ServerInstallStatusInstalling },
		func() { install.Status = baremetal.ServerInstallStatusCompleted },
	}
	reply(w, http.StatusOK, c.server)
}

// addKey drops the key's comment.
func (c *cloud) addKey(w http.ResponseWriter, r *http.Request) {
	key := &iam.SSHKey{}
	err := json.NewDecoder(r.Body).Decode(key)
	words := strings.Fields(key.PublicKey)
	if err != nil || len(words) < 2 {
		refuse(w, http.StatusBadRequest, "invalid_arguments")
		return
	}
	c.made++
	key.ID = fmt.Sprint("key-", c.made)
	key.PublicKey = words[0] + " " + words[1]
	c.keys = append(c.keys, key)
	reply(w, http.StatusOK, key)
}

func (c *cloud) deleteKey(w http.ResponseWriter, r *http.Request) {
	index := slices.IndexFunc(c.keys, func(key *iam.SSHKey) bool { return key.ID == r.PathValue("id") })
	if index < 0 {
		refuse(w, http.StatusNotFound, "not_found")
		return
	}
	c.keys = slices.Delete(c.keys, index, index+1)
	w.WriteHeader(http.StatusNoContent)
}

// pageOf gives pages that are smaller than Scaleway's, so that there are several.
func pageOf[T any](r *http.Request, all []T, size int) []T {
	page, _ := strconv.Atoi(r.FormValue("page"))
	page = max(page, 1)
	return all[min((page-1)*size, len(all)):min(page*size, len(all))]
}

func newCloud(t *testing.T) (providertest.Subject, *cloud) {
	c := &cloud{server: baremetal.Server{
		ID: serverID, OfferID: "offer", ProjectID: "project", Status: baremetal.ServerStatusReady, BootType: baremetal.ServerBootTypeNormal,
	}}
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
	config := Config{Credential: "key", APIURL: server.URL, PollInterval: time.Millisecond, Images: map[string]string{"ours": "debian"}}
	return providertest.Subject{
		Provider: New(config),
		Machine:  &v1.Machine{MachineId: "m", Spec: &v1.MachineSpec{ProviderId: "fr-par-2/" + serverID}},
		Site: &providertest.Site{Credentials: []*v1.Credential{
			{CredentialId: "key", Username: "SCW0123456789ABCDEFG", Password: secretKey},
			{CredentialId: providers.OwnCredential, Username: "metalrun", PublicKey: ownKey},
		}},
		Image: "ubuntu-22.04",
		Installs: func() int {
			c.mu.Lock()
			defer c.mu.Unlock()
			return c.installs
		},
	}, c
}

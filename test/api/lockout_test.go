package api_test

import (
	"net/http"
	"sync"
	"testing"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/control/server"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/datacenter"
)

// account counts the failed logins at a BMC. As the recorded Supermicro says of itself, it locks at the third in a row,
// and starts to count afresh 30 seconds after the last.
type account struct {
	mu               sync.Mutex
	password         string
	failures, inARow int
	lastFailure      time.Time
	wasLocked        bool
}

func (a *account) fail() {
	if time.Since(a.lastFailure) >= 30*time.Second {
		a.inARow = 0
	}
	a.failures++
	a.inARow++
	a.lastFailure = time.Now()
	a.wasLocked = a.wasLocked || a.inARow >= 3
}

func (a *account) setPassword(password string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.password = password
}

func (a *account) failed() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.failures
}

// serveAccount gives the rack's three credentials one user, and puts a BMC with that user in slot 1.
func (r *scannedRack) serveAccount(password string) *account {
	r.rest(200, "POST", "/v1/credentials", `{"credential_id": "worse", "username": "admin", "password": "worse"}`)
	a := &account{password: password}
	node := rackNode("A", "a")
	handler := node.Handler()
	r.serve(1, http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		_, given, ok := req.BasicAuth()
		a.mu.Lock()
		refused := ok && (given != a.password || a.wasLocked)
		if refused {
			a.fail()
		}
		a.mu.Unlock()
		if refused {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		req.SetBasicAuth(node.Username, node.Password)
		handler.ServeHTTP(w, req)
	}), nil)
	return a
}

func (e *env) ageLogins() {
	must(e.database().Exec(e.ctx, "UPDATE events SET ts = ts - interval '31 minutes' WHERE type LIKE 'discovery.login%'"))(e)
}

func TestAScanFindsTheRightThirdPassword(t *testing.T) {
	r := newScannedRack(t)
	account := r.serveAccount("right")
	wantEqual(t, r.scan(1, 1, ""), []string{"REGISTERED m-a"})
	wantEqual(t, account.failed(), 2)
}

func TestScansNeverReachALockout(t *testing.T) {
	r := newScannedRack(t)
	account := r.serveAccount("none of the three")
	for range 2 {
		wantEqual(t, r.scan(1, 1, ""), []string{"FAILED"})
		wantText(t, r.messages, "check credential wrong, worse, right")
	}
	// A new password is no new account.
	r.rest(200, "POST", "/v1/credentials", `{"credential_id": "wrong", "username": "admin", "password": "none of the three"}`)
	wantEqual(t, r.scan(1, 1, ""), []string{"FAILED"})
	wantText(t, r.messages, `credential wrong was not tried, since user "admin" has had 3 failed`)
	wantEqual(t, account.failed(), 3)

	r.ageLogins()
	wantEqual(t, r.scan(1, 1, ""), []string{"REGISTERED m-a"})
}

func TestProbesAndScansShareWhatAnAccountCanTake(t *testing.T) {
	r := newScannedRack(t)
	r.stopExecutor()
	r.config.ProbeInterval = 100 * time.Millisecond
	r.config.Providers = map[string]server.ProviderConfig{"dc": {Datacenter: &datacenter.Config{}}}
	r.config.DefaultProvider = "dc"
	account := r.serveAccount("right")
	r.registerAt("m", r.address(1), `, "serial": "A"`)
	reachable := func() *v1.Condition { return lifecycle.Condition(r.machine("m").GetStatus(), providers.BMCReachable) }
	stop := r.startExecutor()
	r.until("it is reachable", func() bool { return reachable().GetStatus() })
	account.setPassword("rotated")
	r.until("a probe is refused", func() bool { return reachable().GetReason() == providers.ReasonLoginRefused })
	stop()

	// This one has not seen the refusal itself.
	r.startExecutor()
	wantEqual(t, r.scan(1, 1, ""), []string{"FAILED m"})
	wantText(t, r.messages, "credential wrong was not tried")
	r.rest(200, "PATCH", "/v1/machines/m", `{"spec": {"ssh_endpoint": "127.0.0.1:1"}}`)
	r.until("it has been probed again", func() bool { return lifecycle.Condition(r.machine("m").GetStatus(), providers.Reachable) != nil })
	wantEqual(t, account.failed(), 2)
	wantEqual(t, reachable().GetReason(), providers.ReasonLoginRefused)

	r.rest(200, "POST", "/v1/credentials", `{"credential_id": "right", "username": "admin", "password": "rotated"}`)
	must(r.database().Exec(r.ctx, "UPDATE events SET ts = ts - interval '2 minutes' WHERE type LIKE 'discovery.login%'"))(t)
	r.until("the new password is taken", func() bool { return reachable().GetStatus() })
}

package kea

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Debian's Kea has no host_cmds, so this server answers as Kea's manual says that one with it does.
// test/dhcp runs the real one.
func TestSingleReservationsGoThroughHostCmds(t *testing.T) {
	var sent []string
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var request struct {
			Command   string
			Arguments json.RawMessage
		}
		if user, password, _ := r.BasicAuth(); json.NewDecoder(r.Body).Decode(&request) != nil || user+password != "kea"+"secret" {
			fmt.Fprint(w, `{"result": 401, "text": "Unauthorized"}`)
			return
		}
		reply, ok := map[string]string{
			"list-commands": `["reservation-add", "reservation-del", "reservation-update"]`,
			"config-get": `{"hash": "x", "Dhcp4": {"shared-networks": [{"subnet4": [{"id": 3, "subnet": "192.0.2.0/24", "reservations": [
				{"hw-address": "02:00:00:00:00:09"}, {"hw-address": "02:00:00:00:00:01", "user-context": {"metalrun-machine": "gone"}}]}]}]}}`,
		}[request.Command]
		if !ok {
			reply, sent = "{}", append(sent, request.Command+" "+string(request.Arguments))
		}
		fmt.Fprintf(w, `[{"result": 0, "arguments": %s}]`, reply)
	}))
	defer server.Close()

	config := Config{URL: server.URL, Strategy: DirectHTTP, BootFileName: "f", Persist: true}
	entries := []*v1.BootEntry{{MachineId: "m", Ip: "192.0.2.5", MacAddresses: []string{"02:00:00:00:00:02"}}, {MachineId: "twin", Ip: "192.0.2.5", MacAddresses: []string{"02:00:00:00:00:03"}}}
	if _, err := config.Sync(t.Context(), entries); !strings.Contains(fmt.Sprint(err), "Unauthorized") {
		t.Fatalf("with no login: %v", err)
	}
	config.Username, config.PasswordFile = "kea", filepath.Join(t.TempDir(), "password")
	if err := os.WriteFile(config.PasswordFile, []byte("secret\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	result, err := config.Sync(t.Context(), entries)
	diff := gocmp.Diff([]string{
		`reservation-del {"identifier":"02:00:00:00:00:01","identifier-type":"hw-address","operation-target":"memory","subnet-id":3}`,
		`reservation-add {"operation-target":"memory","reservation":{"hw-address":"02:00:00:00:00:02","ip-address":"192.0.2.5","boot-file-name":"f","subnet-id":3,"user-context":{"metalrun-machine":"m"}}}`,
		"config-write ",
	}, sent)
	if err != nil || diff != "" || len(result.Skipped) != 1 {
		t.Fatal(err, diff, result)
	}
}

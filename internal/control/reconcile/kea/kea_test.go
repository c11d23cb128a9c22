package kea

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

func oneMachine() []*v1.BootEntry {
	return []*v1.BootEntry{{MachineId: "m", Ip: "192.0.2.5", MacAddresses: []string{"02:00:00:00:00:02"}}}
}

// wantInStep checks that the subnet holds oneMachine and the operator's reservation, and that another sync does nothing.
func wantInStep(t *testing.T, s *server, config Config) {
	t.Helper()
	if macs := s.macs(subnetID); !slices.Equal(macs, []string{"02:00:00:00:00:02", "02:00:00:00:00:09"}) {
		t.Fatalf("Kea has reserved %v", macs)
	}
	before := len(s.sent)
	if _, err := config.Sync(t.Context(), oneMachine()); err != nil || len(s.sent) != before {
		t.Fatalf("another sync gave %v, and sent %q", err, s.sent[before:])
	}
}

func TestSingleReservationsGoThroughHostCmds(t *testing.T) {
	s, config := newServer(t)
	config.Persist = true
	twin := &v1.BootEntry{MachineId: "twin", Ip: "192.0.2.5", MacAddresses: []string{"02:00:00:00:00:03"}}
	result, err := config.Sync(t.Context(), append(oneMachine(), twin))
	diff := gocmp.Diff([]string{
		`reservation-del {"identifier":"02:00:00:00:00:01","identifier-type":"hw-address","operation-target":"memory","subnet-id":3}`,
		`reservation-add {"operation-target":"memory","reservation":{"hw-address":"02:00:00:00:00:02","ip-address":"192.0.2.5",` +
			`"boot-file-name":"f","subnet-id":3,"user-context":{"metalrun-machine":"m"}}}`,
		"config-write ",
	}, s.sent)
	if err != nil || diff != "" || len(result.Skipped) != 1 {
		t.Fatal(err, diff, result)
	}
	wantInStep(t, s, config)
}

func TestGlobalReservationsGoThroughHostCmds(t *testing.T) {
	s, config := newServer(t)
	config.Strategy = IPXEChain
	config.BootFileName = ""
	config.EdgeAddr = "192.0.2.1:7402"
	for _, entries := range [][]*v1.BootEntry{nil, oneMachine()} {
		if _, err := config.Sync(t.Context(), entries); err != nil {
			t.Fatal(err)
		}
	}
	if len(s.sent) != 3 || !slices.Equal(s.macs(0), []string{"02:00:00:00:00:02"}) {
		t.Fatalf("want the classes set and two reservations added, and got %q", s.sent)
	}
	wantInStep(t, s, config)
}

func TestARefusalIsPassedOn(t *testing.T) {
	s, config := newServer(t)
	s.offline = true
	if _, err := config.Sync(t.Context(), oneMachine()); !strings.Contains(fmt.Sprint(err), "likely to be offline") {
		t.Errorf("with kea-dhcp4 down: %v", err)
	}
	config.PasswordFile = ""
	if _, err := config.Sync(t.Context(), oneMachine()); !strings.Contains(fmt.Sprint(err), "Unauthorized") {
		t.Errorf("with no login: %v", err)
	}
}

func TestAReservationThatHasJustGoneIsNoError(t *testing.T) {
	s, config := newServer(t)
	s.afterRead = func() { s.remove(subnetID, "02:00:00:00:00:01") }
	if _, err := config.Sync(t.Context(), oneMachine()); err != nil || slices.Contains(s.sent, "config-set") {
		t.Fatal(err, s.sent)
	}
	wantInStep(t, s, config)
}

func TestAHookThatCannotChangeTheConfigIsPassedOver(t *testing.T) {
	s, config := newServer(t)
	s.refusesMemory = "Unable to delete a host because there is no hosts-database configured."
	result, err := config.Sync(t.Context(), oneMachine())
	if err != nil || result.Added != 1 || result.Removed != 1 {
		t.Fatal(result, err)
	}
	wantInStep(t, s, config)
}

func TestTheOperatorWinsARaceForAnAddress(t *testing.T) {
	s, config := newServer(t)
	s.afterRead = func() { s.add(subnetID, host{"hw-address": "02:00:00:00:00:08", "ip-address": "192.0.2.5"}) }
	result, err := config.Sync(t.Context(), oneMachine())
	if err != nil || len(result.Skipped) != 1 || result.Added != 0 || result.Removed != 1 {
		t.Fatal(result, err)
	}
	if macs := s.macs(subnetID); !slices.Equal(macs, []string{"02:00:00:00:00:08", "02:00:00:00:00:09"}) {
		t.Fatalf("Kea has reserved %v", macs)
	}
}

func TestAConfigFileThatCouldNotBeWrittenIsWrittenLater(t *testing.T) {
	for name, takeover := range map[string]bool{"by the same executor": false, "after a takeover": true} {
		s, config := newServer(t)
		config.Persist = true
		syncer := &Syncer{Config: config}
		if _, err := syncer.Sync(t.Context(), nil); err != nil {
			t.Fatal(err)
		}
		s.readOnly = true
		for range 2 {
			if _, err := syncer.Sync(t.Context(), oneMachine()); !strings.Contains(fmt.Sprint(err), "Unable to open") {
				t.Fatalf("%s: got %v", name, err)
			}
		}
		s.readOnly = false
		s.sent = nil
		if takeover {
			syncer = &Syncer{Config: config}
		}
		for range 2 {
			if _, err := syncer.Sync(t.Context(), oneMachine()); err != nil || !slices.Equal(s.sent, []string{"config-write "}) {
				t.Fatalf("%s: it sent %q, and gave %v", name, s.sent, err)
			}
		}
	}
}

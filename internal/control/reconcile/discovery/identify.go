package discovery

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/redfish"
)

// A machine follows its hardware, so that BMCs which swap addresses cannot turn a repave on the wrong server.
// No one field identifies hardware: nodes share their chassis's serial number, boards share a UUID, and cards move.

// likeness is how a system compares with what is known of a machine.
type likeness struct {
	// macs counts those that both have, and no other system.
	macs int
	// otherMACs means that both have MACs, and none of them counts.
	otherMACs bool
	// These say that the field agrees, and the unique ones that no other system is known to have it.
	serial, uniqueSerial bool
	uuid, uniqueUUID     bool
	// contradicted means that the serial number, the UUID or the SKU differs.
	contradicted bool
}

func agree(a, b string) bool  { return a != "" && strings.EqualFold(a, b) }
func differ(a, b string) bool { return a != "" && b != "" && !strings.EqualFold(a, b) }

// hasSerial reports whether a system goes by a serial number. A Dell also goes by its service tag.
func hasSerial(found redfish.Identity, serial string) bool {
	return agree(serial, found.Serial) || agree(serial, found.SKU)
}

func (inv *inventory) compare(machine *v1.Machine, found redfish.Identity) likeness {
	scanned := lastScanned(machine)
	known := macsOf(machine)
	var l likeness
	telling := 0
	for _, addr := range found.MACs {
		if inv.shared(addr) {
			continue
		}
		telling++
		if slices.Contains(known, addr) {
			l.macs++
		}
	}
	l.otherMACs = l.macs == 0 && telling > 0 && len(known) > 0

	serial := cmp.Or(serialOf(machine), scanned.GetSerial())
	l.serial = hasSerial(found, serial)
	l.uniqueSerial = l.serial && !inv.shared(serialKey(serial))
	l.uuid = agree(scanned.GetUuid(), found.UUID)
	l.uniqueUUID = l.uuid && !inv.shared(uuidKey(found.UUID))
	l.contradicted = (differ(serial, found.Serial) && !l.serial) || differ(scanned.GetSerial(), found.Serial) ||
		differ(scanned.GetUuid(), found.UUID) || differ(scanned.GetSku(), found.SKU)
	return l
}

// possible reports whether the system may be the machine. A card that has moved does not make it so.
func (l likeness) possible() bool {
	if l.contradicted {
		return l.macs > 0 && (l.serial || l.uuid)
	}
	return l.macs > 0 || l.serial || l.uuid
}

func (l likeness) unique() bool { return l.uniqueSerial || l.uniqueUUID }

// weight orders likenesses, the weightiest evidence first. Being in the machine's place counts for less than its MACs.
func (l likeness) weight(here bool) []int {
	count := func(holds bool) int {
		if holds {
			return 1
		}
		return 0
	}
	return []int{count(!l.contradicted), l.macs, count(here), count(l.uuid), count(l.serial)}
}

// candidate is a machine that a system may be.
type candidate struct {
	likeness
	machine *v1.Machine
	// here means that its bmc_endpoint leads to the system.
	here bool
}

// candidates has the likeliest first.
func (inv *inventory) candidates(a answer, found redfish.Identity) []candidate {
	behind := inv.behind(a.host, a.port)
	listed := map[*v1.Machine]bool{}
	var all []candidate
	for _, key := range systemKeys(found) {
		for _, machine := range inv.byKey[key] {
			if listed[machine] {
				continue
			}
			listed[machine] = true
			c := candidate{likeness: inv.compare(machine, found), machine: machine}
			if !c.possible() {
				continue
			}
			// An endpoint with no path does not say which of several systems it means.
			meant := bmcOf(machine).Path != "" || len(a.systems) == 1 || c.macs > 0 || c.unique()
			c.here = slices.Contains(behind, machine) && mayLeadTo(machine, found) && meant
			all = append(all, c)
		}
	}
	slices.SortStableFunc(all, func(x, y candidate) int { return slices.Compare(y.weight(y.here), x.weight(x.here)) })
	return all
}

// mayLeadTo is false for a machine whose bmc_endpoint names another system.
func mayLeadTo(machine *v1.Machine, found redfish.Identity) bool {
	path := bmcOf(machine).Path
	return path == "" || !speaksRedfish(machine) || strings.EqualFold(path, strings.TrimRight(found.SystemPath, "/"))
}

// occupant is the machine that is registered where a system was found, or nil.
func (inv *inventory) occupant(a answer, found redfish.Identity) *v1.Machine {
	var machines []*v1.Machine
	for _, machine := range inv.behind(a.host, a.port) {
		if isOfBMC(machine, a) {
			machines = append(machines, machine)
		}
	}
	sole := len(a.systems) == 1
	for _, machine := range machines {
		if mayLeadTo(machine, found) && (sole || bmcOf(machine).Path != "") {
			return machine
		}
	}
	if sole && len(machines) == 1 {
		return machines[0] // hardware of another make has another path
	}
	return nil
}

// isOfBMC reports whether a machine behind an address is surely of the BMC that answered. Between protocols
// that holds only for the usual ports, since others may be forwarded to different BMCs.
func isOfBMC(machine *v1.Machine, a answer) bool {
	usual := []string{"80", "443", "623", "16992", "16993"}
	return speaksRedfish(machine) || (slices.Contains(usual, portOf(machine)) && slices.Contains(usual, a.port))
}

// action is what a scan does about a system.
type action int

const (
	register action = iota // it is a new machine
	keep                   // it is the machine in whose place it is
	move                   // it is a machine that was elsewhere
	alias                  // it is a machine that still answers elsewhere too
	replace                // it has taken the place of a machine's hardware
	refuse                 // it cannot be told which it is
)

// turn is when a system can be settled.
type turn int

const (
	now turn = iota
	// afterAllAnswers is for a match by a serial number or a UUID alone, which a later address may show to be shared.
	afterAllAnswers
	// afterAllMoves is for a machine whose own hardware may yet turn up elsewhere.
	afterAllMoves
)

type verdict struct {
	action  action
	turn    turn
	machine *v1.Machine
	// reason goes with refuse.
	reason string
}

// askFunc asks the BMC at a machine's bmc_endpoint.
type askFunc func(*v1.Machine) answer

// turnOf is when all the systems of an answer can be settled.
func (inv *inventory) turnOf(a answer, askOldBMC askFunc) turn {
	latest := now
	for _, found := range a.systems {
		latest = max(latest, inv.identify(a, found, askOldBMC).turn)
	}
	return latest
}

// identify says which machine a system is. It changes nothing.
func (inv *inventory) identify(a answer, found redfish.Identity, askOldBMC askFunc) verdict {
	if found.Serial == "" && found.UUID == "" && len(found.MACs) == 0 && len(inv.candidates(a, found)) == 0 {
		return verdict{action: refuse, reason: "it reports no serial number, no UUID and no MAC; register it by hand"}
	}
	for _, c := range inv.candidates(a, found) {
		if c.here && c.otherMACs {
			return inv.takePlace(keep, c.machine)
		}
		if c.here {
			return verdict{action: keep, machine: c.machine}
		}
		if v, concerns := inv.considerMove(c, found, askOldBMC); concerns {
			return v
		}
	}

	machine := inv.occupant(a, found)
	if machine == nil {
		return verdict{action: register}
	}
	// A MAC that the BMC does not list proves nothing, unless it listed it before.
	l := inv.compare(machine, found)
	if l.contradicted || (l.otherMACs && len(lastScanned(machine).GetMacAddresses()) > 0) {
		return inv.takePlace(replace, machine)
	}
	return inv.takePlace(keep, machine)
}

// takePlace gives a machine the hardware that is in its place, unless its own may have been seen elsewhere.
func (inv *inventory) takePlace(act action, machine *v1.Machine) verdict {
	if elsewhere := inv.sighted[machine.GetMachineId()]; elsewhere != "" {
		reason := fmt.Sprintf("it is in the place of machine %s, whose hardware may be at %s; settle that, and scan again",
			machine.GetMachineId(), elsewhere)
		return verdict{action: refuse, turn: afterAllMoves, reason: reason}
	}
	return verdict{action: act, turn: afterAllMoves, machine: machine}
}

// considerMove weighs a machine that is registered elsewhere. It returns false if the system is not that machine.
func (inv *inventory) considerMove(c candidate, found redfish.Identity, askOldBMC askFunc) (verdict, bool) {
	if (c.otherMACs || c.contradicted) && !c.unique() {
		return verdict{}, false
	}
	old := askOldBMC(c.machine)
	for _, there := range old.systems {
		l := inv.compare(c.machine, there)
		if !mayLeadTo(c.machine, there) || !l.possible() || slices.Compare(l.weight(false), c.weight(false)) < 0 {
			continue
		}
		// The machine is still where it was.
		return verdict{action: alias, machine: c.machine}, isSameSystem(there, found)
	}
	if old.unidentified && c.otherMACs && !speaksRedfish(c.machine) {
		return verdict{}, false // its BMC lives, and this one has other ports
	}

	if doubt := doubtOfMove(c, old); doubt != "" {
		reason := fmt.Sprintf("it may be machine %s, but %s; if it is, set that machine's bmc_endpoint, and if not, register it by hand",
			c.machine.GetMachineId(), doubt)
		return verdict{action: refuse, turn: afterAllAnswers, machine: c.machine, reason: reason}, true
	}
	if c.macs == 0 {
		return verdict{action: move, turn: afterAllAnswers, machine: c.machine}, true
	}
	return verdict{action: move, machine: c.machine}, true
}

func isSameSystem(a, b redfish.Identity) bool {
	return len(a.MACs) > 0 && slices.Equal(a.MACs, b.MACs) && a.UUID == b.UUID && a.Serial == b.Serial
}

// doubtOfMove says what speaks against moving a machine that was not found at its old BMC, or returns "".
func doubtOfMove(c candidate, old answer) string {
	endpoint := c.machine.GetSpec().GetBmcEndpoint()
	// Another certificate there, and the machine's own MACs here, are proof enough that it has left.
	left := errors.Is(old.err, providers.ErrPinChanged) && c.macs > 0
	silent := endpoint != "" && len(old.systems) == 0
	listedOthers := len(lastScanned(c.machine).GetMacAddresses()) > 0
	switch {
	case old.err != nil && !left:
		return fmt.Sprintf("the BMC at %s cannot be read (%v)", endpoint, old.err)
	case old.unidentified:
		return fmt.Sprintf("something still answers at %s", endpoint)
	case c.macs == 0 && !c.unique():
		return "other systems have the same serial number or UUID"
	case c.otherMACs && !c.uniqueUUID && (silent || listedOthers):
		return "it has other MACs, as another node of its chassis would"
	}
	return ""
}

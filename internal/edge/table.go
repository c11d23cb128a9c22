package edge

import (
	"cmp"
	"sync"
	"sync/atomic"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// table is the boot tables in memory. A change costs only the rows that it touches.
type table struct {
	mu       sync.RWMutex
	position *v1.BootPosition
	machines map[string]*machine
	nics     map[mac.Addr]*nic
	// installing holds, by spec.ip, the machines that are offered the installer.
	installing map[string]*machine
	// profiles is by id, and the other two by what a profile applies to.
	profiles, ofMachine, ofRole map[string]*boot.Profile
}

// machine keeps its entry encoded, which takes a fraction of the memory. A change replaces it whole.
type machine struct {
	id, role string
	// installerIP is its spec.ip while it is offered the installer.
	installerIP string
	record      []byte
	nics        []nic
	// reported is when each kind of request last became a sighting, in Unix seconds.
	reported [resourceCount]atomic.Uint32
}

type nic struct {
	addr    mac.Addr
	machine *machine
	script  atomic.Pointer[script]
}

// script is a rendered script, with what it was rendered from besides the machine.
type script struct {
	own, role *boot.Profile
	host      string
	target    string
	body      []byte
}

func newTable() *table {
	return &table{
		machines:   map[string]*machine{},
		nics:       map[mac.Addr]*nic{},
		installing: map[string]*machine{},
		profiles:   map[string]*boot.Profile{},
		ofMachine:  map[string]*boot.Profile{},
		ofRole:     map[string]*boot.Profile{},
	}
}

// apply makes the messages of a batch visible together.
func (t *table) apply(batch ...*v1.BootChanges) {
	var fresh []*machine
	var profiles []*boot.Profile
	for _, changes := range batch {
		for _, entry := range changes.GetEntries() {
			fresh = append(fresh, newMachine(entry))
		}
		for _, profile := range changes.GetProfiles() {
			profiles = append(profiles, boot.Compile(profile))
		}
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, changes := range batch {
		for _, id := range changes.GetRemovedMachineIds() {
			t.removeMachine(id)
		}
		for _, id := range changes.GetRemovedProfileIds() {
			t.removeProfile(id)
		}
		t.position = cmp.Or(changes.GetPosition(), t.position)
	}
	for _, m := range fresh {
		t.removeMachine(m.id)
		t.machines[m.id] = m
		if m.installerIP != "" {
			t.installing[m.installerIP] = m
		}
		for i := range m.nics {
			t.nics[m.nics[i].addr] = &m.nics[i]
		}
	}
	for _, p := range profiles {
		t.removeProfile(p.GetProfileId())
		index, key := t.indexOf(p)
		index[key] = p
		t.profiles[p.GetProfileId()] = p
	}
}

func newMachine(entry *v1.BootEntry) *machine {
	record, _ := proto.Marshal(entry) // it has just been decoded
	m := &machine{
		id:     entry.GetMachineId(),
		role:   entry.GetLabels()["role"],
		record: record,
		nics:   make([]nic, len(entry.GetMacAddresses())),
	}
	if entry.GetInstallerToken() != "" {
		m.installerIP = entry.GetIp()
	}
	for i, text := range entry.GetMacAddresses() {
		m.nics[i].addr, _ = mac.Parse(text)
		m.nics[i].machine = m
	}
	return m
}

// removeMachine and removeProfile leave alone a MAC or a role that has already moved to another.
func (t *table) removeMachine(id string) {
	m := t.machines[id]
	if m == nil {
		return
	}
	delete(t.machines, id)
	if t.installing[m.installerIP] == m {
		delete(t.installing, m.installerIP)
	}
	for i := range m.nics {
		n := &m.nics[i]
		if t.nics[n.addr] == n {
			delete(t.nics, n.addr)
		}
	}
}

func (t *table) removeProfile(id string) {
	p := t.profiles[id]
	if p == nil {
		return
	}
	delete(t.profiles, id)
	index, key := t.indexOf(p)
	if index[key] == p {
		delete(index, key)
	}
}

func (t *table) indexOf(p *boot.Profile) (map[string]*boot.Profile, string) {
	if p.GetMachineId() != "" {
		return t.ofMachine, p.GetMachineId()
	}
	return t.ofRole, p.GetRole()
}

// found is the result of a look-up. Its machine is nil if there was none.
type found struct {
	machine   *machine
	nic       *nic
	own, role *boot.Profile
}

func (t *table) byAddr(addr mac.Addr) found {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if n := t.nics[addr]; n != nil {
		return found{machine: n.machine, nic: n, own: t.ofMachine[n.machine.id], role: t.ofRole[n.machine.role]}
	}
	return found{}
}

func (t *table) byID(id string) found {
	t.mu.RLock()
	defer t.mu.RUnlock()
	if m := t.machines[id]; m != nil {
		return found{machine: m, own: t.ofMachine[id], role: t.ofRole[m.role]}
	}
	return found{}
}

func (t *table) installingAt(ip string) *machine {
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.installing[ip]
}

// cachedScript returns the script that was last rendered for the NIC, or nil if it is out of date.
func (f found) cachedScript(host string) *script {
	if f.nic == nil {
		return nil
	}
	s := f.nic.script.Load()
	if s == nil || s.own != f.own || s.role != f.role || s.host != host {
		return nil
	}
	return s
}

func (f found) resolve() boot.Machine {
	if f.machine == nil {
		return boot.Machine{}
	}
	return boot.Machine{Entry: f.machine.entry(), Own: f.own, Role: f.role}
}

// entry decodes a copy that the caller may change.
func (m *machine) entry() *v1.BootEntry {
	entry := &v1.BootEntry{}
	_ = proto.Unmarshal(m.record, entry) // we encoded it
	return entry
}

// state returns the position and the count of machines. A nil table has neither.
func (t *table) state() (*v1.BootPosition, int) {
	if t == nil {
		return nil, 0
	}
	t.mu.RLock()
	defer t.mu.RUnlock()
	return t.position, len(t.machines)
}

// dump yields the table as a full batch. Only the goroutine that applies changes may call it.
func (t *table) dump(yield func(*v1.BootChanges) bool) {
	const entriesPerMessage = 500
	changes := &v1.BootChanges{Full: true}
	for _, m := range t.machines {
		changes.Entries = append(changes.Entries, m.entry())
		if len(changes.Entries) == entriesPerMessage {
			if !yield(changes) {
				return
			}
			changes = &v1.BootChanges{}
		}
	}
	for _, p := range t.profiles {
		changes.Profiles = append(changes.Profiles, p.BootProfile)
	}
	changes.Position = t.position
	yield(changes)
}

package kea

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
)

// ourClass is the class of every machine that we reserve.
const ourClass = "metalrun"

// choosesByClass reports whether the boot file depends on who asks, and so cannot be in the reservation.
func (c Config) choosesByClass() bool { return c.Strategy != DirectHTTP && c.BootFileName == "" }

func (c Config) classes() []class {
	if !c.choosesByClass() {
		return nil
	}
	// Kea evaluates all classes again once a reservation has given one. A test that named KNOWN would come
	// in a later pass, and lose to the operator's own classes.
	const (
		ours   = "member('" + ourClass + "') and "
		isIPXE = "option[77].hex == 'iPXE'"
	)
	classes := []class{
		{Name: ourClass},
		{Name: ourClass + "/ipxe", Test: ours + isIPXE, BootFileName: boot.ScriptURL(c.EdgeAddr, "${netX/mac}")},
	}
	for _, firmware := range boot.Firmwares {
		var arches []string
		for _, arch := range firmware.Arches {
			arches = append(arches, fmt.Sprintf("substring(option[93].hex,0,2) == 0x%04x", arch))
		}
		one := class{
			Name:         ourClass + "/" + firmware.Name,
			BootFileName: firmware.BootFile(c.EdgeAddr),
			Test:         ours + "not (" + isIPXE + ") and (" + strings.Join(arches, " or ") + ")",
		}
		if firmware.HTTP {
			one.OptionData = []option{{Name: "vendor-class-identifier", Data: "HTTPClient", AlwaysSend: true}}
		}
		classes = append(classes, one)
	}
	return classes
}

// bootFile fills in the template, whose variables are written {{name}} or __name__.
func (c Config) bootFile(entry *v1.BootEntry, mac string) string {
	variables := map[string]string{
		"machine_id":   entry.GetMachineId(),
		"component_id": entry.GetMachineId(),
		"mac":          mac,
		"ip":           entry.GetIp(),
		"hostname":     entry.GetHostname(),
	}
	var pairs []string
	for name, value := range variables {
		pairs = append(pairs, "{{"+name+"}}", value, "__"+name+"__", value)
	}
	template := cmp.Or(c.BootFileName, boot.ScriptURL(c.EdgeAddr, "{{mac}}"))
	return strings.NewReplacer(pairs...).Replace(template)
}

// needsGlobalClass reports whether a subnet's machines must get our class from a global reservation. In a
// shared network, Kea takes the classes of a subnet's reservation only after it has evaluated all others.
func (c Config) needsGlobalClass(s *subnet) bool { return s.inSharedNetwork && c.choosesByClass() }

// change is what must be done to one subnet.
type change struct {
	*subnet
	add, remove []reservation
}

// plan compares our reservations with the entries. Where the operator has reserved a MAC or an address,
// theirs stands.
func (c Config) plan(config *serverConfig, entries []*v1.BootEntry) (changes []change, skipped []string) {
	all := append([]*subnet{config.global}, config.subnets...)
	taken := takenByOperator(all)
	wanted := map[*subnet]map[string]reservation{config.global: {}}
	for _, entry := range entries {
		if len(entry.GetMacAddresses()) == 0 {
			continue
		}
		s, reservations, err := c.reserve(config, entry, taken)
		if err != nil {
			skipped = append(skipped, fmt.Sprintf("machine %s: %v", entry.GetMachineId(), err))
			continue
		}
		if wanted[s] == nil {
			wanted[s] = map[string]reservation{}
		}
		for _, r := range reservations {
			wanted[s][string(encode(r))] = r
			if c.needsGlobalClass(s) {
				global := reservation{HWAddress: r.HWAddress, ClientClasses: r.ClientClasses, UserContext: r.UserContext}
				wanted[config.global][string(encode(global))] = global
			}
		}
	}

	for _, s := range all {
		changes = append(changes, s.changeTo(wanted[s]))
	}
	return changes, skipped
}

// takenByOperator names the owner of each MAC and address in a reservation that is not ours.
func takenByOperator(subnets []*subnet) map[string]string {
	taken := map[string]string{}
	for _, s := range subnets {
		for _, r := range s.reservations {
			if r.UserContext.MachineID == "" {
				taken[r.HWAddress] = "the operator"
				taken[r.IPAddress] = "the operator"
			}
		}
	}
	delete(taken, "")
	return taken
}

// changeTo compares a subnet's reservations with the wanted ones, which are keyed by their JSON.
func (s *subnet) changeTo(wanted map[string]reservation) change {
	todo := change{subnet: s}
	missing := maps.Clone(wanted)
	for _, have := range s.reservations {
		if have.NextServer == "0.0.0.0" {
			have.NextServer = ""
		}
		key := string(encode(have))
		if missing[key].HWAddress != "" {
			delete(missing, key)
		} else if have.UserContext.MachineID != "" {
			todo.remove = append(todo.remove, have)
		}
	}
	for _, key := range slices.Sorted(maps.Keys(missing)) {
		todo.add = append(todo.add, missing[key])
	}
	return todo
}

// maxBootFileName is the room for one in a DHCP message.
const maxBootFileName = 127

// reserve returns a machine's reservations. Kea gives an address to one MAC only, so the first has it.
func (c Config) reserve(config *serverConfig, entry *v1.BootEntry, taken map[string]string) (*subnet, []reservation, error) {
	ip, _ := netip.ParseAddr(entry.GetIp())
	index := slices.IndexFunc(config.subnets, func(s *subnet) bool {
		if ip.IsValid() {
			return s.prefix.Contains(ip)
		}
		return s.id == c.SubnetID || (c.SubnetID == 0 && len(config.subnets) == 1)
	})
	if index < 0 {
		return nil, nil, fmt.Errorf("its spec.ip %q is in none of Kea's subnets; set it, or kea.subnet_id", entry.GetIp())
	}
	var reservations []reservation
	for i, mac := range entry.GetMacAddresses() {
		r := reservation{HWAddress: mac, Hostname: entry.GetHostname()}
		r.UserContext.MachineID = entry.GetMachineId()
		if i == 0 {
			r.IPAddress = entry.GetIp()
		}
		if next := c.nextServer(); next.Is4() && (c.Strategy != DirectHTTP || c.NextServer.IsValid()) {
			r.NextServer = next.String()
		}
		if c.choosesByClass() {
			r.ClientClasses = []string{ourClass}
		} else {
			r.BootFileName = c.bootFile(entry, mac)
		}
		if len(r.BootFileName) > maxBootFileName {
			return nil, nil, errors.New("its boot file name is longer than the 127 bytes that DHCP has for it")
		}
		for _, key := range []string{r.HWAddress, r.IPAddress} {
			if owner := taken[key]; owner != "" {
				return nil, nil, fmt.Errorf("%s is already reserved by %s", key, owner)
			}
		}
		reservations = append(reservations, r)
	}
	if ip.IsValid() {
		taken[entry.GetIp()] = "machine " + entry.GetMachineId()
	}
	return config.subnets[index], reservations, nil
}

// apply makes the change in the subnet's JSON, in which all other reservations stay as they came.
func (c change) apply() {
	if len(c.add)+len(c.remove) == 0 {
		return
	}
	removed := map[string]bool{}
	for _, old := range c.remove {
		removed[old.HWAddress] = true
	}
	kept := []json.RawMessage{}
	for i, r := range c.reservations {
		if r.UserContext.MachineID == "" || !removed[r.HWAddress] {
			kept = append(kept, c.raw[i])
		}
	}
	for _, fresh := range c.add {
		kept = append(kept, encode(fresh))
	}
	c.object["reservations"] = encode(kept)
}

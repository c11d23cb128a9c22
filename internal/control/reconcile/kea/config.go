package kea

import (
	"bytes"
	"encoding/json"
	"net/netip"
	"slices"
	"strings"
)

// serverConfig is Kea's Dhcp4 object, opened just far enough to edit reservations and classes.
type serverConfig struct {
	root           object
	top            []object
	sharedNetworks []object
	// shared holds the subnets of each shared network.
	shared  [][]object
	subnets []*subnet
	classes []json.RawMessage
	// global holds the global reservations, which Kea files under the subnet id 0.
	global *subnet
}

type subnet struct {
	object
	id              int
	prefix          netip.Prefix
	inSharedNetwork bool
	// reservations is raw as we read it.
	raw          []json.RawMessage
	reservations []reservation
}

type reservation struct {
	HWAddress     string   `json:"hw-address"`
	IPAddress     string   `json:"ip-address,omitempty"`
	Hostname      string   `json:"hostname,omitempty"`
	BootFileName  string   `json:"boot-file-name,omitempty"`
	NextServer    string   `json:"next-server,omitempty"`
	ClientClasses []string `json:"client-classes,omitempty"`
	SubnetID      *int     `json:"subnet-id,omitempty"`
	UserContext   struct {
		// MachineID marks the reservation as ours.
		MachineID string `json:"metalrun-machine"`
	} `json:"user-context"`
}

type class struct {
	Name         string   `json:"name"`
	Test         string   `json:"test,omitempty"`
	BootFileName string   `json:"boot-file-name,omitempty"`
	OptionData   []option `json:"option-data,omitempty"`
	UserContext  struct {
		// SetEarlyLookup notes that it was we who turned earlyLookup on.
		SetEarlyLookup bool `json:"metalrun-set-early-lookup"`
	} `json:"user-context,omitzero"`
}

type option struct {
	Name       string `json:"name"`
	Data       string `json:"data"`
	AlwaysSend bool   `json:"always-send"`
}

// memberReader decodes members of JSON objects, and does nothing more after its first error.
type memberReader struct{ err error }

func (r *memberReader) read(from object, key string, into any) {
	if r.err != nil || from[key] == nil {
		return
	}
	r.err = json.Unmarshal(from[key], into)
}

func parseConfig(root object) (*serverConfig, error) {
	var r memberReader
	c := &serverConfig{root: root, global: &subnet{object: root}}
	r.read(root, "subnet4", &c.top)
	r.read(root, "shared-networks", &c.sharedNetworks)
	r.read(root, "client-classes", &c.classes)
	r.read(root, "reservations", &c.global.raw)
	r.read(root, "reservations", &c.global.reservations)
	c.shared = make([][]object, len(c.sharedNetworks))
	for i, network := range c.sharedNetworks {
		r.read(network, "subnet4", &c.shared[i])
	}
	for i, fields := range slices.Concat(c.top, slices.Concat(c.shared...)) {
		s := &subnet{object: fields, inSharedNetwork: i >= len(c.top)}
		r.read(fields, "id", &s.id)
		r.read(fields, "subnet", &s.prefix)
		r.read(fields, "reservations", &s.raw)
		r.read(fields, "reservations", &s.reservations)
		c.subnets = append(c.subnets, s)
	}
	if r.err != nil {
		return nil, r.err
	}
	return c, nil
}

func (c *serverConfig) encode() object {
	if len(c.top) > 0 {
		c.root["subnet4"] = encode(c.top)
	}
	for i, network := range c.sharedNetworks {
		if len(c.shared[i]) > 0 {
			network["subnet4"] = encode(c.shared[i])
		}
	}
	if len(c.sharedNetworks) > 0 {
		c.root["shared-networks"] = encode(c.sharedNetworks)
	}
	// Kea's grammar has no empty list of classes.
	if len(c.classes) > 0 {
		c.root["client-classes"] = encode(c.classes)
	} else {
		delete(c.root, "client-classes")
	}
	return c.root
}

// earlyLookup is the setting that has Kea take a client's classes from its global reservation first of all.
const earlyLookup = "early-global-reservations-lookup"

// setClasses replaces our classes, and reports whether anything differed. Ours come first, since the first
// class with a boot file wins, and they match only our machines. With early, it also turns earlyLookup on,
// and without, it puts that back as the operator had it.
func (c *serverConfig) setClasses(want []class, early bool) bool {
	var have []class
	var theirs, ours []json.RawMessage
	for _, raw := range c.classes {
		if parsed, isOurs := parseOurClass(raw); isOurs {
			have = append(have, parsed)
		} else {
			theirs = append(theirs, raw)
		}
	}

	isOn := string(c.root[earlyLookup]) == "true"
	operatorWantsIt := isOn && !slices.ContainsFunc(have, func(one class) bool { return one.UserContext.SetEarlyLookup })
	if early && !operatorWantsIt {
		want[0].UserContext.SetEarlyLookup = true
	}
	switched := isOn != (early || operatorWantsIt)
	if switched {
		c.root[earlyLookup] = encode(!isOn)
	}

	for _, one := range want {
		ours = append(ours, encode(one))
	}
	c.classes = slices.Concat(ours, theirs)
	return switched || !bytes.Equal(encode(have), encode(want))
}

// parseOurClass returns false for a class of the operator's.
func parseOurClass(raw json.RawMessage) (class, bool) {
	var parsed class
	if err := json.Unmarshal(raw, &parsed); err != nil {
		return class{}, false
	}
	return parsed, parsed.Name == ourClass || strings.HasPrefix(parsed.Name, ourClass+"/")
}

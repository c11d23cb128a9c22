package netplan

import (
	"fmt"
	"strings"
	"time"

	"github.com/google/uuid"
	"go.yaml.in/yaml/v3"
)

// Profile is a NetworkManager connection, in the keyfile format.
type Profile struct {
	// UUID follows from the content, so a link that has not changed is left alone.
	UUID     string
	FileName string
	Text     string
}

// profileOption is how a parameter of netplan's is read, and what NetworkManager calls it.
type profileOption struct {
	name string
	read func(*yaml.Node) (string, error)
}

// profileOptions has only parameters that cloud-init knows too, since without netplan it fails on others.
var profileOptions = map[Kind]map[string]profileOption{
	Bond: {
		"mode": {"mode", oneOf(
			"balance-rr", "active-backup", "balance-xor", "broadcast", "802.3ad",
			"balance-tlb", "balance-alb", "balance-tcp", "balance-slb")},
		"lacp-rate":               {"lacp_rate", oneOf(lacpRates...)},
		"transmit-hash-policy":    {"xmit_hash_policy", oneOf(hashPolicies...)},
		"mii-monitor-interval":    {"miimon", timeIn(time.Millisecond)},
		"up-delay":                {"updelay", timeIn(time.Millisecond)},
		"down-delay":              {"downdelay", timeIn(time.Millisecond)},
		"arp-interval":            {"arp_interval", timeIn(time.Millisecond)},
		"min-links":               {"min_links", readCount},
		"gratuitous-arp":          {"num_grat_arp", readCount},
		"ad-select":               {"ad_select", readWord},
		"arp-validate":            {"arp_validate", readWord},
		"fail-over-mac-policy":    {"fail_over_mac", readWord},
		"primary":                 {"primary", readName},
		"primary-reselect-policy": {"primary_reselect", readWord},
	},
	Bridge: {
		"stp":           {"stp", readSwitch},
		"priority":      {"priority", readCount},
		"ageing-time":   {"ageing-time", timeIn(time.Second)},
		"forward-delay": {"forward-delay", timeIn(time.Second)},
		"hello-time":    {"hello-time", timeIn(time.Second)},
		"max-age":       {"max-age", timeIn(time.Second)},
	},
}

// Profiles writes the network for NetworkManager, one profile to a link. cloud-init has renderers for that
// too, but they drop much; see LostByCloudInit.
func (c *Config) Profiles() []Profile {
	w := &profileWriter{Config: c, written: map[*Link]Profile{}}
	var profiles []Profile
	for _, link := range c.Links {
		profiles = append(profiles, w.profile(link))
	}
	return profiles
}

type profileWriter struct {
	*Config
	written map[*Link]Profile
}

// profile refers to other links by UUID, so that none depends on a port's name, and a change to a link
// renews those that rest on it.
func (w *profileWriter) profile(link *Link) Profile {
	if profile, ok := w.written[link]; ok {
		return profile
	}
	// Until it is written, a link that refers back to this one finds it by name.
	w.written[link] = Profile{UUID: link.Name}

	k := &keyfile{}
	k.set("id", "metalrun "+link.Name)
	k.set("type", profileType(link))
	k.set("autoconnect-priority", "999")
	k.set("autoconnect-retries", "0")
	if link.Kind != Ethernet || (link.MatchMAC == "" && link.MatchName == "") {
		k.set("interface-name", link.Name)
	}
	if strings.ContainsAny(link.MatchName, "*?[") {
		k.set("multi-connect", "3") // on each port that matches
	}
	controller := w.controllerOf(link)
	if controller != nil {
		k.set("slave-type", profileType(controller))
		k.set("master", w.profile(controller).UUID)
	}
	if len(link.Members) > 0 {
		k.set("autoconnect-slaves", "1")
	}
	w.device(k, link)
	if controller == nil {
		k.ipv4(link)
		k.ipv6(link)
	}

	id := uuid.NewSHA1(uuid.NameSpaceOID, []byte(k.String())).String()
	w.written[link] = Profile{
		UUID:     id,
		FileName: fmt.Sprintf("metalrun-%s-%s.nmconnection", link.Name, id[:8]),
		Text:     "[connection]\nuuid=" + id + "\n" + k.String(),
	}
	return w.written[link]
}

func profileType(link *Link) string {
	if link.InfiniBand() {
		return "infiniband"
	}
	return strings.TrimSuffix(string(link.Kind), "s")
}

// device writes all that lies below IP.
func (w *profileWriter) device(k *keyfile, link *Link) {
	if link.InfiniBand() {
		k.section("infiniband")
		k.set("transport-mode", infiniBandMode(link))
	} else {
		k.section("ethernet")
		k.set("cloned-mac-address", link.MAC)
	}
	k.set("mac-address", link.MatchMAC)
	k.setNumber("mtu", link.MTU)
	if link.MatchName != "" {
		k.section("match")
		k.set("interface-name", strings.TrimPrefix(link.SetName+";"+link.MatchName, ";"))
	}

	switch link.Kind {
	case VLAN:
		k.section("vlan")
		k.setNumber("id", link.VLANID)
		if parent := w.Link(link.Parent); parent != nil {
			k.set("parent", w.profile(parent).UUID)
		} else {
			k.set("parent", link.Parent)
		}
	case Bond, Bridge:
		k.section(profileType(link))
		if link.Kind == Bridge && len(link.Parameters) == 0 {
			k.set("stp", "false") // as under netplan
		}
		for _, p := range link.Parameters {
			value := p.Value
			if p.Name == "primary" {
				value = w.kernelName(value)
			}
			k.set(profileOptions[link.Kind][p.Name].name, value)
		}
	}
}

// kernelName is what the kernel calls a link, or "" if only the host can tell.
func (c *Config) kernelName(name string) string {
	link := c.Link(name)
	switch {
	case link == nil || (link.MatchMAC == "" && link.MatchName == ""):
		return name
	case link.SetName != "" || strings.ContainsAny(link.MatchName, "*?["):
		return link.SetName
	}
	return link.MatchName
}

// largestDatagramMTU is the most that IPoIB carries without its connected mode.
const largestDatagramMTU = 4092

func infiniBandMode(link *Link) string {
	if link.MTU > largestDatagramMTU {
		return "connected"
	}
	return "datagram"
}

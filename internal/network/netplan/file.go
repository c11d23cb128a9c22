package netplan

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/text/suggest"
	"github.com/metalrun/metalrun/internal/text/yamltree"
)

// file is an operator's netplan file, as it is read.
type file struct {
	// text is what hosts get: the file itself, unless something in it had to be spelled another way.
	text      []byte
	respelled bool
	// netplanOnly lists the keys that we cannot give to NetworkManager, and unknown those of them that
	// netplan may not have either.
	netplanOnly, unknown []string
	// otherDevices names the tunnels and the like, which links may refer to.
	otherDevices []string
}

// fromFile reads as much of a netplan file as a Link holds. Its errors name the line.
func fromFile(text string) (*Config, error) {
	root, expanded, err := yamltree.Parse(text)
	if err != nil {
		return nil, err
	}
	if root == nil || root.Kind != yaml.MappingNode {
		return nil, errors.New(`must be the text of a netplan file, which starts "network:"`)
	}
	f := &file{text: []byte(text), respelled: expanded || strings.HasPrefix(text, "\uFEFF")}
	if yamltree.Value(root, "network") == nil {
		root = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{yamltree.Text("network"), root}}
		f.respelled = true
	}
	if len(root.Content) > 2 {
		return nil, errors.New(`must have no key beside "network"`)
	}

	c := &Config{file: f}
	if err := c.readNetwork(root.Content[1]); err != nil {
		return nil, err
	}
	if err := c.checkReferences(); err != nil {
		return nil, err
	}
	if f.respelled {
		f.text, err = yaml.Marshal(root)
		if err != nil {
			return nil, err
		}
	}
	return c, nil
}

var otherSections = []string{"tunnels", "vrfs", "wifis", "modems", "dummy-devices", "virtual-ethernets", "nm-devices"}

func (c *Config) readNetwork(network *yaml.Node) error {
	err := eachKey(network, "network", func(key, value *yaml.Node) error {
		switch {
		case key.Value == "version" && value.Value != "2":
			return errorAt(value, "version must be 2")
		case key.Value == "version" && value.Tag != "!!int":
			// netplan takes it in quotes, and cloud-init then sets up no network at all.
			*value = yaml.Node{Kind: yaml.ScalarNode, Value: "2"}
			c.file.respelled = true
			return nil
		case key.Value == "version" || key.Value == "renderer":
			return nil
		case slices.Contains(kinds, Kind(key.Value)):
			return c.readSection(Kind(key.Value), value)
		case slices.Contains(otherSections, key.Value):
			for name := range yamltree.Pairs(value) {
				c.file.otherDevices = append(c.file.otherDevices, name.Value)
			}
		}
		return c.file.passOn("", key)
	})
	if err != nil {
		return err
	}
	if len(c.Links) == 0 && len(c.file.otherDevices) == 0 {
		return errors.New("has no ethernets, so the machine would have no network")
	}
	if yamltree.Value(network, "version") == nil {
		// It is optional for netplan, and not for cloud-init.
		c.file.add(network, "version", &yaml.Node{Kind: yaml.ScalarNode, Value: "2"})
	}
	slices.SortStableFunc(c.Links, func(a, b *Link) int {
		return slices.Index(kinds, a.Kind) - slices.Index(kinds, b.Kind)
	})
	return nil
}

func (c *Config) readSection(kind Kind, section *yaml.Node) error {
	return eachKey(section, string(kind), func(key, value *yaml.Node) error {
		if key.Value == "renderer" {
			return nil
		}
		name, err := readName(key)
		if err != nil {
			return err
		}
		if c.Link(name) != nil {
			return errorAt(key, "the name %s is used twice", name)
		}
		reader := &linkReader{file: c.file, link: &Link{Kind: kind, Name: name}}
		c.register(reader.link)
		return reader.read(value)
	})
}

func (c *Config) checkReferences() error {
	// Open vSwitch has ports that no section declares.
	hasSwitch := slices.Contains(c.file.netplanOnly, "openvswitch")
	for _, link := range c.Links {
		if link.Kind == VLAN && (link.Parent == "" || link.VLANID == 0) && !link.partial {
			return fmt.Errorf("the VLAN %s needs an id and a link", link.Name)
		}
		for _, name := range link.lowerNames() {
			defined := c.Link(name) != nil || slices.Contains(c.file.otherDevices, name)
			if name != "" && !defined && !hasSwitch {
				return fmt.Errorf("%s refers to %s, which the file does not define", link.Name, name)
			}
		}
		for _, member := range c.beneath(link) {
			first := c.controllerOf(member)
			if link.Kind != VLAN && first != link {
				return fmt.Errorf("%s is a member of both %s and %s", member.Name, first.Name, link.Name)
			}
		}
	}
	_, err := c.bottomUp()
	return err
}

// passOn notes a key that only netplan will act on. One that looks like a slip of the pen is refused, since
// netplan would then set up no network at all.
func (f *file) passOn(path string, key *yaml.Node) error {
	if !slices.Contains(netplanKeys, key.Value) {
		if meant := suggest.Nearest(key.Value, netplanKeys); meant != "" {
			return errorAt(key, "netplan has no key %.40q; did you mean %s?", key.Value, meant)
		}
		f.unknown = append(f.unknown, fmt.Sprintf("%.40q (line %d)", key.Value, key.Line))
	}
	f.netplanOnly = append(f.netplanOnly, fmt.Sprintf("%s%.40s", path, key.Value))
	return nil
}

// respell gives a scalar a spelling that means the same to netplan, and that cloud-init can read too.
func (f *file) respell(node *yaml.Node, text string) {
	if node.Value != text || node.Style == 0 {
		*node = *yamltree.Text(text)
		f.respelled = true
	}
}

func (f *file) add(mapping *yaml.Node, key string, value *yaml.Node) {
	mapping.Content = append(mapping.Content, yamltree.Text(key), value)
	f.respelled = true
}

// netplanKeys has the keys of netplan 1.1 at each level that we read.
//
//nolint:misspell // netplan takes that spelling too
var netplanKeys = append(strings.Fields(`
	version renderer ethernets bonds bridges vlans openvswitch networkmanager
	match name macaddress driver set-name wakeonlan emit-lldp auth infiniband-mode link id interfaces parameters
	receive-checksum-offload transmit-checksum-offload tcp-segmentation-offload tcp6-segmentation-offload
	generic-segmentation-offload generic-receive-offload large-receive-offload
	virtual-function-count embedded-switch-mode delay-virtual-functions-rebind hairpin port-mac-learning neigh-suppress
	dhcp4 dhcp6 dhcp-identifier dhcp4-overrides dhcp6-overrides accept-ra ra-overrides link-local ignore-carrier critical
	ipv6-mtu ipv6-privacy ipv6-address-generation ipv6-address-token addresses gateway4 gateway6 nameservers search mtu
	optional optional-addresses activation-mode routes routing-policy
	use-dns use-ntp use-mtu use-routes use-domains use-hostname send-hostname hostname route-metric
	to via from on-link metric type scope table congestion-window advertised-receive-window advertised-mss
	mode lacp-rate mii-monitor-interval min-links transmit-hash-policy ad-select all-members-active all-slaves-active
	arp-interval arp-ip-targets arp-validate arp-all-targets up-delay down-delay fail-over-mac-policy gratuitous-arp
	gratuitious-arp packets-per-member packets-per-slave primary primary-reselect-policy resend-igmp learn-packet-interval
	ageing-time aging-time priority port-priority forward-delay hello-time max-age path-cost stp`), otherSections...)

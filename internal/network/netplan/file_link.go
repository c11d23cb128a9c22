package netplan

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/text/yamltree"
)

// linkReader fills a link from its part of a netplan file.
type linkReader struct {
	file *file
	link *Link
}

func (r *linkReader) read(node *yaml.Node) error {
	if err := eachKey(node, r.link.Name, r.readKey); err != nil {
		return err
	}
	// Routes come last, because a default route may take its family from the addresses.
	routes := yamltree.Value(node, "routes")
	if routes == nil {
		return nil
	}
	if err := eachItem(routes, r.readRoute); err != nil {
		return err
	}
	for _, route := range r.link.leadingRoutes() {
		mapping, err := yamltree.ParseAsWritten(routeMapping(route))
		if err != nil {
			return err
		}
		routes.Content = slices.Insert(routes.Content, 0, mapping)
		r.file.respelled = true
	}
	return nil
}

func (r *linkReader) passOn(within string, key *yaml.Node) error {
	r.link.partial = true
	return r.file.passOn(r.link.Name+"."+within, key)
}

func (r *linkReader) readKey(key, value *yaml.Node) (err error) {
	link := r.link
	hasMembers := link.Kind == Bond || link.Kind == Bridge
	switch name := key.Value; {
	case name == "renderer" || name == "critical" || name == "routes":
	case name == "dhcp-identifier" && value.Value == "mac":
	case name == "match" && link.Kind == Ethernet:
		err = eachKey(value, name, r.readMatch)
	case name == "set-name" && link.Kind == Ethernet:
		link.SetName, err = readName(value)
	case name == "macaddress" && strings.Contains(value.Value, ":"):
		link.MAC, err = r.readHardwareAddress(value)
	case name == "interfaces" && hasMembers:
		link.Members, err = readList(value, readName)
	case name == "parameters" && hasMembers:
		err = eachKey(value, name, r.readParameter)
	case name == "link" && link.Kind == VLAN:
		link.Parent, err = readName(value)
	case name == "id" && link.Kind == VLAN:
		link.VLANID, err = readNumber(value, 4094)
	case name == "mtu":
		link.MTU, err = readNumber(value, 65535)
	case name == "optional":
		link.Optional, err = readBool(value)
	case name == "accept-ra":
		link.AcceptRA, err = readBool(value)
		link.RefuseRA = !link.AcceptRA
	case name == "link-local" && value.Kind == yaml.SequenceNode && len(value.Content) == 0:
		link.NoLinkLocal = true
	case name == "dhcp4":
		link.DHCP4.On, err = readBool(value)
	case name == "dhcp6":
		link.DHCP6.On, err = readBool(value)
	case name == "dhcp4-overrides":
		err = r.readOverrides(name, value, &link.DHCP4)
	case name == "dhcp6-overrides":
		err = r.readOverrides(name, value, &link.DHCP6)
	case name == "addresses":
		err = eachItem(value, func(item *yaml.Node) error { return r.readAddress(key, item) })
	case name == "gateway4" || name == "gateway6":
		err = r.readGateway(value)
	case name == "nameservers":
		err = eachKey(value, name, r.readNameservers)
	default:
		err = r.passOn("", key)
	}
	return err
}

func (r *linkReader) readMatch(key, value *yaml.Node) (err error) {
	switch key.Value {
	case "macaddress":
		r.link.MatchMAC, err = r.readHardwareAddress(value)
	case "name":
		r.link.MatchName, err = readWord(value)
	default:
		err = r.passOn("match.", key)
	}
	return err
}

// readHardwareAddress respells it, because cloud-init reads a bare one of digits as a number, and finds no
// port by one in upper case.
func (r *linkReader) readHardwareAddress(node *yaml.Node) (string, error) {
	addr, err := parseHardwareAddress(node.Value)
	if err != nil {
		return "", errorAt(node, "%v", err)
	}
	r.file.respell(node, addr)
	return addr, nil
}

func (r *linkReader) readParameter(key, value *yaml.Node) error {
	option, ok := profileOptions[r.link.Kind][key.Value]
	if !ok {
		return r.passOn("parameters.", key)
	}
	text, err := option.read(value)
	if err != nil {
		return err
	}
	r.link.Parameters = append(r.link.Parameters, Parameter{key.Value, text})
	return nil
}

func (r *linkReader) readOverrides(name string, node *yaml.Node, dhcp *DHCP) error {
	return eachKey(node, name, func(key, value *yaml.Node) (err error) {
		var use bool
		switch key.Value {
		case "route-metric":
			dhcp.Metric, err = readNumber(value, maxMetric)
		case "use-dns":
			use, err = readBool(value)
			dhcp.IgnoreDNS = !use
		case "use-routes":
			use, err = readBool(value)
			dhcp.IgnoreRoutes = !use
		default:
			err = r.passOn(name+".", key)
		}
		return err
	})
}

func (r *linkReader) readAddress(key, item *yaml.Node) error {
	// An address with a label or a lifetime is the key of a mapping.
	if item.Kind == yaml.MappingNode && len(item.Content) > 0 {
		item = item.Content[0]
		if err := r.passOn("", key); err != nil {
			return err
		}
	}
	address, err := netip.ParsePrefix(item.Value)
	if err != nil {
		return errorAt(item, "%.50q is not an address with a prefix length, such as 192.0.2.10/24", item.Value)
	}
	r.link.Addresses = append(r.link.Addresses, address)
	return nil
}

func (r *linkReader) readGateway(node *yaml.Node) error {
	via, err := readIP(node)
	if err != nil {
		return err
	}
	r.link.Routes = append(r.link.Routes, Route{To: netip.PrefixFrom(unspecified(via), 0), Via: via})
	return nil
}

func (r *linkReader) readNameservers(key, value *yaml.Node) (err error) {
	switch key.Value {
	case "addresses":
		r.link.DNS, err = readList(value, readIP)
	case "search":
		r.link.Search, err = readList(value, readWord)
	default:
		err = r.passOn("nameservers.", key)
	}
	return err
}

const maxMetric = 1<<32 - 1

func (r *linkReader) readRoute(node *yaml.Node) error {
	var route Route
	err := eachKey(node, "a route", func(key, value *yaml.Node) (err error) {
		switch name := key.Value; {
		case name == "to":
		case name == "type" && value.Value == "unicast":
		case name == "scope" && slices.Contains([]string{"link", "global"}, value.Value):
		case name == "via":
			route.Via, err = readIP(value)
		case name == "metric":
			route.Metric, err = readNumber(value, maxMetric)
		case name == "on-link":
			route.OnLink, err = readBool(value)
		default:
			err = r.passOn("routes.", key)
		}
		return err
	})
	if err != nil {
		return err
	}
	route.To, err = r.readDestination(node, route.Via)
	if err != nil {
		return err
	}
	if route.Via.IsValid() && route.Via.Is4() != route.To.Addr().Is4() {
		return errorAt(node, "the route to %s cannot go by %s, which is of the other family", route.To, route.Via)
	}

	// cloud-init fails on a route with no "via".
	if !route.Via.IsValid() && yamltree.Value(node, "type") == nil {
		r.file.add(node, "via", yamltree.Text(unspecified(route.To.Addr()).String()))
		if yamltree.Value(node, "scope") == nil {
			r.file.add(node, "scope", yamltree.Text("link"))
		}
	}
	if route.Via.IsUnspecified() {
		route.Via = netip.Addr{}
	}
	r.link.Routes = append(r.link.Routes, route)
	return nil
}

func (r *linkReader) readDestination(route *yaml.Node, via netip.Addr) (netip.Prefix, error) {
	node := yamltree.Value(route, "to")
	if node == nil {
		return netip.Prefix{}, errorAt(route, `a route needs "to"`)
	}
	text := node.Value
	if host, err := netip.ParseAddr(text); err == nil {
		text += "/" + strconv.Itoa(host.BitLen())
	}
	to, err := parseDestination(text, via, r.link)
	if err != nil {
		return to, errorAt(node, `%.50q is not a prefix or "default"`, node.Value)
	}
	// cloud-init fails on the word "default", and takes a bare address for a /24.
	if !strings.Contains(node.Value, "/") {
		r.file.respell(node, to.String())
	}
	return to.Masked(), nil
}

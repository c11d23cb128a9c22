package netplan

import (
	"cmp"
	"slices"
)

const ethernetMTU = 1500

// spreadMTUs raises each link to the MTU of those that it carries, since the kernel refuses an MTU above
// that of the link beneath. order is from the bottom up.
func (c *Config) spreadMTUs(order []*Link) {
	intended := map[*Link]int{}
	for _, link := range order {
		intended[link] = c.effectiveMTU(link, intended)
	}

	needed := map[*Link]int{}
	for _, link := range slices.Backward(order) {
		if needed[link] > cmp.Or(link.MTU, ethernetMTU) {
			link.MTU = needed[link]
		}
		for _, lower := range c.beneath(link) {
			needed[lower] = max(needed[lower], needed[link], link.MTU)
		}
	}

	// A VLAN or a bridge that names no MTU takes that of the link beneath, and must not turn jumbo
	// because a neighbour did.
	actual := map[*Link]int{}
	for _, link := range order {
		if link.MTU == 0 && c.effectiveMTU(link, actual) != intended[link] {
			link.MTU = intended[link]
		}
		actual[link] = c.effectiveMTU(link, actual)
	}
}

// effectiveMTU is the MTU that a link names, or else that the kernel gives it, from those of the links beneath.
func (c *Config) effectiveMTU(link *Link, lowerMTUs map[*Link]int) int {
	var inherited []int
	for _, lower := range c.beneath(link) {
		inherited = append(inherited, lowerMTUs[lower])
	}
	if link.MTU != 0 || link.Kind == Bond || len(inherited) == 0 {
		return cmp.Or(link.MTU, ethernetMTU)
	}
	return slices.Min(inherited)
}

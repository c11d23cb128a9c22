package netplan

import (
	"fmt"
	"slices"
	"strings"
)

// Fault says why no host could take the network. Earlier releases stored such networks, so this refuses a
// run, and not the spec.
func (c *Config) Fault() error {
	for _, link := range c.Links {
		for _, route := range link.Routes {
			if route.Via.IsValid() && route.Via.Is4() != route.To.Addr().Is4() {
				return fmt.Errorf("the route of %s to %s goes by %s, which is of the other address family",
					link.Name, route.To, route.Via)
			}
		}
	}
	return nil
}

// NetplanOnly lists the keys of a netplan file that Profiles leaves out.
func (c *Config) NetplanOnly() []string {
	if c.file == nil {
		return nil
	}
	return slices.Compact(slices.Clone(c.file.netplanOnly))
}

// Warnings names what some images would not get. withProfiles says that a NetworkManager host gets our
// own Profiles, as it does from a repave, and not from a diskless boot.
func (c *Config) Warnings(withProfiles bool) []string {
	var warnings []string
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }
	if c.file != nil && len(c.file.unknown) > 0 {
		warn("spec.network.netplan has keys that netplan 1.1 lacks, and a netplan that lacks one sets up no network: %s",
			shortList(c.file.unknown))
	}
	if keys := c.NetplanOnly(); len(keys) > 0 {
		warn("spec.network.netplan needs an image with netplan; on any other, cloud-init drops or fails on: %s", shortList(keys))
	}
	needs := "netplan"
	if withProfiles {
		needs = "netplan or NetworkManager"
	}
	if lost := c.LostByCloudInit(); len(lost) > 0 {
		warn("spec.network needs an image with %s, because cloud-init's other renderers drop: %s", needs, shortList(lost))
	}
	if slices.ContainsFunc(c.Links, (*Link).InfiniBand) {
		warn("spec.network has InfiniBand, so the image needs the module ib_ipoib and the adapter's driver")
	}
	for _, link := range c.Links {
		if c.file == nil && link.InfiniBand() && link.MTU > largestDatagramMTU {
			warn("the MTU of %s needs connected mode; on an image with netplan, give it infiniband-mode in spec.network.netplan",
				link.Name)
		}
		if primary := link.parameter("primary"); primary != "" && c.kernelName(primary) == "" {
			warn("without netplan, %s has no primary port unless %s has a set-name", link.Name, primary)
		}
	}
	return warnings
}

// LostByCloudInit lists what cloud-init's renderers for NetworkManager or sysconfig leave out or get wrong.
func (c *Config) LostByCloudInit() []string {
	var lost []string
	for _, link := range c.Links {
		note := func(applies bool, what string) {
			if applies {
				lost = append(lost, fmt.Sprintf("the %s of %s", what, link.Name))
			}
		}
		note(link.InfiniBand(), "InfiniBand type")
		note(link.MAC != "", "MAC")
		note(link.Kind == VLAN && !strings.HasSuffix(link.Name, fmt.Sprint(".", link.VLANID)), "VLAN id")
		note(link.MTU > 0 && (link.Kind == VLAN || link.Kind == Bridge), "MTU")
		note(link.parameter("lacp-rate") != "", "LACP rate")
		note(link.parameter("transmit-hash-policy") != "", "hash policy")
		note(slices.ContainsFunc(link.Routes, func(route Route) bool { return route.OnLink }), "on-link gateway")
	}
	return lost
}

// shortList keeps a list short enough to read.
func shortList(items []string) string {
	const most = 8
	if len(items) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:most], ", "), len(items)-most)
	}
	return strings.Join(items, ", ")
}

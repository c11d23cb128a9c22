package main

import (
	"net/netip"
	"strings"
)

// resolvers is what a resolv.conf says.
type resolvers struct {
	servers []netip.Addr
	search  []string
}

// readResolvers looks behind a resolver on the host itself, for the servers that it asks.
func readResolvers() resolvers {
	for _, path := range []string{"/etc/resolv.conf", "/run/systemd/resolve/resolv.conf", "/run/NetworkManager/no-stub-resolv.conf"} {
		if found := parseResolvers(read(path)); len(found.servers) > 0 {
			return found
		}
	}
	return resolvers{}
}

func parseResolvers(text string) resolvers {
	var found resolvers
	for line := range strings.Lines(text) {
		words := strings.Fields(line)
		if len(words) < 2 {
			continue
		}
		if words[0] == "search" && words[1] != "." {
			found.search = words[1:]
		}
		server, err := netip.ParseAddr(words[1])
		if words[0] == "nameserver" && err == nil && !server.IsLoopback() && server.Zone() == "" {
			found.servers = append(found.servers, server)
		}
	}
	return found
}

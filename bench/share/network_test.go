package share_test

import (
	"flag"
	"fmt"
	"log"
	"os/exec"
	"testing"

	"github.com/metalrun/metalrun/internal/lab/netns"
)

const (
	edgeIP   = "192.0.2.1"
	edgeAddr = edgeIP + ":7402"
)

// enterNamespace gives a run of the benchmark a network with no route out. A run of the tests needs none.
func enterNamespace() {
	flag.Parse()
	if flag.Lookup("test.bench").Value.String() == "" {
		return
	}
	if err := netns.Enter(); err != nil {
		log.Fatal(err)
	}
}

func shell(b *testing.B, format string, args ...any) {
	b.Helper()
	script := fmt.Sprintf(format, args...)
	if output, err := exec.Command("sh", "-euc", "PATH=$PATH:/usr/sbin:/sbin; "+script).CombinedOutput(); err != nil {
		b.Fatalf("%s: %v: %s", script, err, output)
	}
}

// limit is the command that limits what leaves by a device. Both ends of each link get it.
func limit(device string, mbits int) string {
	return fmt.Sprintf("tc qdisc replace dev %s root tbf rate %dmbit burst %dkb limit %dkb", device, mbits, max(16, mbits), max(128, 2*mbits))
}

// makeBridge also makes the edge's link. The edge is in the bridge's own namespace, where it can reach the stub of the
// apiserver. So the bridge must not answer ARP for it, which would lead past that link.
func makeBridge(b *testing.B) {
	shell(b, `
		ip link add name switch type bridge
		ip link set dev switch arp off up
		ip link add name edge-port type veth peer name edge
		ip link set dev edge-port master switch up
		ip address add %s/24 dev edge
		ip link set dev edge up`, edgeIP)
}

func limitEdge(b *testing.B, mbits int) {
	shell(b, "%s; %s", limit("edge", mbits), limit("edge-port", mbits))
}

// plugIn links a process's namespace to the bridge, as a host of its /24.
func plugIn(b *testing.B, pid, host, mbits int) {
	port := fmt.Sprint("port", host)
	shell(b, `
		ip link add name %[1]s type veth peer name eth0 netns %[2]d
		ip link set dev %[1]s master switch up
		%[3]s
		nsenter --target %[2]d --net sh -euc 'ip address add 192.0.2.%[4]d/24 dev eth0; ip link set dev eth0 up; %[5]s'`,
		port, pid, limit(port, mbits), host, limit("eth0", mbits))
}

// Package launchstub has a launcher that only takes notes, since the real one would restart the host of the tests.
package launchstub

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/metalrun/metalrun/internal/boot/launch"
	"github.com/metalrun/metalrun/internal/text/shell"
)

// MAC is that of the stub's one port, and Address its address.
const (
	MAC     = "52:54:00:00:00:01"
	Address = "192.0.2.10/24"
)

const script = `#!/bin/sh
cd %s || exit
echo '{}'
read -r survey || exit 0
[ ! -e refusal ] || { cat refusal; exit; }
stopping=false; [ ! -s starts ] || stopping=true
boot=$(cat boot 2>/dev/null || cat /proc/sys/kernel/random/boot_id)
printf '{"Findings": {"BootID": "%%s", "Stopping": %%s, %%s\n' "$boot" $stopping %s
read -r load || exit 0
printf '%%s\n' "$load" >load
while [ -e hold ]; do sleep 0.05; done
echo '{}'
read -r start || exit 0
echo "$start" >>starts
echo '{}'
`

// Stub keeps its notes in a folder.
type Stub string

// Program returns the launcher, which says that it has found an edge.
func (s Stub) Program(edgeID, edgeAddr string) []byte {
	address := launch.Address{Prefix: netip.MustParsePrefix(Address)}
	port := launch.Link{
		Kind: launch.Port, Name: "eno1", MAC: MAC, OwnMAC: MAC, MTU: 1500,
		Addresses: []launch.Address{address},
		Routes:    []launch.Route{{To: netip.MustParsePrefix("0.0.0.0/0"), Via: netip.MustParseAddr("192.0.2.1")}},
	}
	network, _ := json.Marshal(launch.Network{Links: []launch.Link{port}, Login: address})
	rest := fmt.Sprintf(`"EdgeID": %q, "EdgeAddr": %q, "PortMAC": %q, "Network": %s}}`, edgeID, edgeAddr, MAC, network)
	return fmt.Appendf(nil, script, shell.Quote(string(s)), shell.Quote(rest))
}

func (s Stub) path(name string) string { return filepath.Join(string(s), name) }

func (s Stub) read(name string) string {
	text, _ := os.ReadFile(s.path(name))
	return string(text)
}

// Refuse has it refuse each survey.
func (s Stub) Refuse(reason string) error {
	return os.WriteFile(s.path("refusal"), fmt.Appendf(nil, `{"Refusal": %q}`+"\n", reason), 0o600)
}

// ClaimBoot has it report another boot id than the host's, so that the host seems to have rebooted since.
func (s Stub) ClaimBoot(id string) error { return os.WriteFile(s.path("boot"), []byte(id), 0o600) }

// Hold keeps a load from ending, until Release.
func (s Stub) Hold() error { return os.WriteFile(s.path("hold"), nil, 0o600) }

// Release ends a Hold.
func (s Stub) Release() error { return os.Remove(s.path("hold")) }

// Starts counts the orders to stop the OS.
func (s Stub) Starts() int { return strings.Count(s.read("starts"), "\n") }

// Argument returns one of the command line that it has loaded last, or "".
func (s Stub) Argument(name string) string {
	match := regexp.MustCompile(regexp.QuoteMeta(name) + `=([^ "]*)`).FindStringSubmatch(s.read("load"))
	if match == nil {
		return ""
	}
	return match[1]
}

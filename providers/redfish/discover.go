package redfish

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/metalrun/metalrun/providers"
	"github.com/metalrun/metalrun/providers/gate"
)

// Answers reports whether an address has a Redfish service. It sends no login and pins nothing, since
// a range of addresses holds other things too.
func Answers(ctx context.Context, endpoint providers.BMCEndpoint) bool {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, origin(endpoint)+"/redfish/v1/", nil)
	if err != nil {
		return false
	}
	resp, err := (&http.Transport{
		DialContext: (&net.Dialer{Timeout: 3 * time.Second}).DialContext, DisableKeepAlives: true,
		TLSClientConfig: &tls.Config{InsecureSkipVerify: true, CurvePreferences: curves},
	}).RoundTrip(req)
	if err != nil {
		return false
	}
	defer resp.Body.Close()
	var root struct{ Systems link }
	return json.NewDecoder(io.LimitReader(resp.Body, 1<<20)).Decode(&root) == nil && root.Systems.Path != ""
}

// Identity is what tells one system from another.
type Identity struct {
	// Path is empty if the BMC has no other system.
	Path, Serial string
	MACs         []string
}

// placeholder matches what boards report when nobody gave them a serial number.
var placeholder = regexp.MustCompile(`^(?i)(0*|0123456789|1234567890?|n/?a|none|unknown|default string|not specified|system serial number|to be filled.*)$`)

// Systems lists the systems that the BMC can power. It fails on a partial list of MACs, which would
// read as a NIC that was taken out.
func (b *BMC) Systems(ctx context.Context) (found []Identity, err error) {
	err = b.do(ctx, gate.StepHoldOff, func(s session) error {
		hosts, err := s.hostSystems()
		for _, host := range hosts {
			nics, err := s.nics(host.system)
			if err != nil {
				return err
			}
			id := Identity{Serial: placeholder.ReplaceAllString(strings.TrimSpace(host.SerialNumber), "")}
			if len(hosts) > 1 {
				id.Path = host.path
			}
			for _, nic := range nics {
				if !slices.Contains(id.MACs, nic.GetMacAddress()) {
					id.MACs = append(id.MACs, nic.GetMacAddress())
				}
			}
			found = append(found, id)
		}
		return err
	})
	return found, err
}

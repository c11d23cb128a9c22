package boot

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/network/netplan"
	"github.com/metalrun/metalrun/internal/text/yamltree"
)

// CloudInitFiles names the files of a NoCloud seed. All four always exist, because cloud-init spends
// seconds retrying one that is missing.
var CloudInitFiles = []string{"meta-data", "user-data", "vendor-data", "network-config"}

func userData(p *Profile) *text   { return p.userData }
func vendorData(p *Profile) *text { return p.vendorData }
func metaData(p *Profile) *text   { return p.metaData }

func (m Machine) hasCloudInit() bool {
	return m.supplier(userData) != nil || m.supplier(vendorData) != nil || m.supplier(metaData) != nil
}

// CloudInit renders one of CloudInitFiles.
func (m Machine) CloudInit(file string) ([]byte, error) {
	switch file {
	case "network-config":
		network, err := m.network()
		if err != nil {
			return nil, err
		}
		return network.CloudInit(m.Entry.GetMacAddresses()), nil
	case "meta-data":
		return m.metaData()
	case "vendor-data":
		return m.dataFile(vendorData)
	default:
		return m.dataFile(userData)
	}
}

func (m Machine) network() (*netplan.Config, error) {
	network, err := netplan.Load(m.Entry.GetNetwork())
	if err != nil {
		return nil, fmt.Errorf("spec.network: %w", err)
	}
	return network, nil
}

// dataFile renders user-data or vendor-data.
func (m Machine) dataFile(field func(*Profile) *text) ([]byte, error) {
	p := m.supplier(field)
	if p == nil {
		return []byte("#cloud-config\n{}\n"), nil
	}
	body, err := field(p).render(m.facts(""))
	return []byte(body), err
}

// metaData quotes every string, so that a hostname such as "1e3" or a label such as "no" stays one.
func (m Machine) metaData() ([]byte, error) {
	var own []byte
	var ownKeys map[string]yaml.Node
	if p := m.supplier(metaData); p != nil {
		body, err := p.metaData.render(m.facts(""))
		if err != nil {
			return nil, err
		}
		own, ownKeys, err = readMetaData(body)
		if err != nil {
			return nil, fmt.Errorf("meta_data: %w", err)
		}
	}

	var labels []string
	for _, key := range slices.Sorted(maps.Keys(m.Entry.GetLabels())) {
		labels = append(labels, strconv.QuoteToASCII(key)+": "+strconv.QuoteToASCII(m.Entry.GetLabels()[key]))
	}
	var generated []byte
	for _, pair := range []struct{ key, value string }{
		{"instance-id", strconv.QuoteToASCII(m.Entry.GetInstanceId())},
		{"local-hostname", strconv.QuoteToASCII(m.Entry.GetHostname())},
		{"machine-id", strconv.QuoteToASCII(m.Entry.GetMachineId())},
		{"labels", "{" + strings.Join(labels, ", ") + "}"},
	} {
		if _, replaced := ownKeys[pair.key]; !replaced {
			generated = append(generated, pair.key+": "+pair.value+"\n"...)
		}
	}
	return append(generated, own...), nil
}

// An edge parses meta_data at each request, in a time that grows with the square of its keys.
const maxMetaDataValues = 5000

// readMetaData returns a profile's meta_data as a block that more keys can stand beside.
func readMetaData(text string) (block []byte, keys map[string]yaml.Node, err error) {
	if yamltree.Values(text) > maxMetaDataValues {
		return nil, nil, fmt.Errorf("may have about %d lines or values; put more in user_data", maxMetaDataValues)
	}
	if err := yaml.Unmarshal([]byte(text), &keys); err != nil {
		return nil, nil, fmt.Errorf("must be a YAML mapping: %w", err)
	}
	if len(keys) == 0 {
		return nil, nil, nil
	}
	block, err = yaml.Marshal(keys)
	if err != nil {
		return nil, nil, err
	}
	if err := yaml.Unmarshal(block, new(yaml.Node)); err == nil {
		return block, keys, nil
	}

	// Sorting the keys has put an alias before its anchor.
	root, _, err := yamltree.Parse(text)
	if err != nil {
		return nil, nil, err
	}
	root.Style = 0
	block, err = yaml.Marshal(root)
	return block, keys, err
}

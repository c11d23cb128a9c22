package boot

import (
	"cmp"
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
	return cmp.Or(m.supplier(userData), m.supplier(vendorData), m.supplier(metaData)) != nil
}

// CloudInit renders one of CloudInitFiles.
func (m Machine) CloudInit(file string) ([]byte, error) {
	field := userData
	switch file {
	case "network-config":
		network, err := netplan.Load(m.Entry.GetNetwork())
		if err != nil {
			return nil, fmt.Errorf("spec.network: %w", err)
		}
		return network.CloudInit(m.Entry.GetMacAddresses()), nil
	case "meta-data":
		return m.metaData()
	case "vendor-data":
		field = vendorData
	}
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
		if own, ownKeys, err = readMetaData(body); err != nil {
			return nil, fmt.Errorf("meta_data: %w", err)
		}
	}

	var labels []string
	for _, key := range slices.Sorted(maps.Keys(m.Entry.GetLabels())) {
		labels = append(labels, strconv.QuoteToASCII(key)+": "+strconv.QuoteToASCII(m.Entry.GetLabels()[key]))
	}
	var generated []byte
	for _, pair := range [][2]string{
		{"instance-id", strconv.QuoteToASCII(m.Entry.GetInstanceId())},
		{"local-hostname", strconv.QuoteToASCII(m.Entry.GetHostname())},
		{"machine-id", strconv.QuoteToASCII(m.Entry.GetMachineId())},
		{"labels", "{" + strings.Join(labels, ", ") + "}"},
	} {
		if _, replaced := ownKeys[pair[0]]; !replaced {
			generated = append(generated, pair[0]+": "+pair[1]+"\n"...)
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
	if err != nil || yaml.Unmarshal(block, new(yaml.Node)) == nil {
		return block, keys, err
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

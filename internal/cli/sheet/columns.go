// Package sheet reads machines from the spreadsheets that people send, and writes them back.
package sheet

import (
	"bytes"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// column is what a heading means: the id, a label, or a field of the spec. The zero value is none of them.
type column struct {
	id    bool
	label string
	field protoreflect.FieldDescriptor
}

// ignored reports whether the heading means nothing that we know.
func (c column) ignored() bool { return c == column{} }

var (
	specFields = new(v1.MachineSpec).ProtoReflect().Descriptor().Fields()
	macColumn  = fieldColumn("mac_addresses")
)

func fieldColumn(name string) column { return column{field: specFields.ByTextName(name)} }

// Parts of the headings in aliases.
const (
	bmcNames  = `(bmc|ipmi|idrac|drac|ilo|ilom|imm|xcc|cimc|oob|redfish)`
	beforeMAC = `(pxe|boot|host|primary|ethernet|lan|lom|nic|eth|eno|port|\d)*`
	afterMAC  = `(s|addr|address|addresses)?(\d*|(nic|eth|eno|port)\d+)`
)

// aliases match a heading's letters and digits. "BMC MAC" must match none: it is not a NIC that boots.
var aliases = []struct {
	heading *regexp.Regexp
	column  column
}{
	{regexp.MustCompile(`^((machine|node|server)(id|name)?|id|name)$`), column{id: true}},
	{regexp.MustCompile(`^` + beforeMAC + `mac` + afterMAC + `$`), macColumn},
	{regexp.MustCompile(`^` + bmcNames + `(ip|ipv4|host|url)?(addr|address)?$`), fieldColumn("bmc_endpoint")},
	{regexp.MustCompile(`^` + bmcNames + `credential$`), fieldColumn("bmc_credential_ref")},
	{regexp.MustCompile(`^ssh(ip|host|address)?$`), fieldColumn("ssh_endpoint")},
	{regexp.MustCompile(`^((system|server|chassis)?serial(number|num|no|nr)?|sn|servicetag)$`), fieldColumn("serial")},
	{regexp.MustCompile(`^(host|os)?ip(v4)?(addr|address)?$`), fieldColumn("ip")},
	{regexp.MustCompile(`^(host|fqdn)$`), fieldColumn("hostname")},
	{regexp.MustCompile(`^(target)?cluster$`), fieldColumn("target_cluster_ref")},
	{regexp.MustCompile(`^(customer|tenant)$`), fieldColumn("customer_id")},
	{regexp.MustCompile(`^arch$`), fieldColumn("architecture")},
	{regexp.MustCompile(`^role$`), column{label: "role"}},
	{regexp.MustCompile(`^rack$`), column{label: "rack"}},
}

// labelHeading is label.KEY, which is read in lower case, or label[KEY], which keeps its case.
var labelHeading = regexp.MustCompile(`(?i)^labels?(?:\s*\.\s*(.+)|\[(.+)\])$`)

func columnOf(heading string) column {
	heading = trim(heading)
	if found := labelHeading.FindStringSubmatch(heading); found != nil {
		return column{label: strings.ToLower(found[1]) + found[2]}
	}
	name := strings.TrimPrefix(lettersAndDigits(heading), "spec")
	for i := range specFields.Len() {
		field := specFields.Get(i)
		if name == lettersAndDigits(field.TextName()) {
			return column{field: field}
		}
	}
	for _, alias := range aliases {
		if alias.heading.MatchString(name) {
			return alias.column
		}
	}
	return column{}
}

func (c column) heading() string {
	switch {
	case c.id:
		return "machine_id"
	case c.field != nil:
		return c.field.TextName()
	case c.label != strings.ToLower(c.label):
		return "label[" + c.label + "]"
	}
	return "label." + c.label
}

// lettersAndDigits returns those of a text, in lower case.
func lettersAndDigits(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, text)
}

// trim also takes off the invisible characters that come with pasted text.
func trim(text string) string {
	return strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) })
}

// get returns a machine's cell. A field that has parts is JSON.
func (c column) get(machine *v1.Machine) string {
	spec := machine.GetSpec().ProtoReflect()
	switch {
	case c.id:
		return machine.GetMachineId()
	case c.field == nil:
		return machine.GetLabels()[c.label]
	case c == macColumn:
		return strings.Join(machine.GetSpec().GetMacAddresses(), " ")
	case c.field.Message() == nil:
		return spec.Get(c.field).String()
	case !spec.Has(c.field):
		return ""
	}
	// protojson encodes only messages, so the value is cut out of {"field": value}.
	only := new(v1.MachineSpec)
	only.ProtoReflect().Set(c.field, spec.Get(c.field))
	object, _ := protojson.MarshalOptions{UseProtoNames: true}.Marshal(only) // it was decoded, so it encodes
	colon := bytes.IndexByte(object, ':')
	value := object[colon+1 : len(object)-1]
	var text bytes.Buffer
	_ = json.Compact(&text, value)
	return text.String()
}

// set stores a cell. MACs are added to those that the machine has.
func (c column) set(machine *v1.Machine, cell string) error {
	switch {
	case c.id:
		machine.MachineId = cell
	case c.field == nil:
		machine.Labels[c.label] = cell
	case c == macColumn:
		return addMACs(machine.GetSpec(), cell)
	case c.field.Message() == nil:
		machine.Spec.ProtoReflect().Set(c.field, protoreflect.ValueOfString(cell))
	default:
		return mergeJSON(machine.GetSpec(), c.field.TextName(), cell)
	}
	return nil
}

func addMACs(spec *v1.MachineSpec, cell string) error {
	isSeparator := func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune(",;|/", r) }
	for _, text := range strings.FieldsFunc(cell, isSeparator) {
		addr, err := mac.Parse(text)
		if err != nil {
			return err
		}
		spec.MacAddresses = append(spec.MacAddresses, addr.String())
	}
	return nil
}

func mergeJSON(spec *v1.MachineSpec, field, cell string) error {
	var only v1.MachineSpec
	object := fmt.Appendf(nil, "{%q: %s}", field, cell)
	if err := protojson.Unmarshal(object, &only); err != nil {
		return fmt.Errorf("must be the JSON of spec.%s: %w", field, err)
	}
	// Within the object, the cell could have gone on to other fields.
	if !json.Valid([]byte(cell)) {
		return fmt.Errorf("must be the JSON of spec.%s: there is more than one value", field)
	}
	proto.Merge(spec, &only)
	return nil
}

package sheet

import (
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/xuri/excelize/v2"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/validate"
)

// Options steer an import.
type Options struct {
	// Sheet picks one of a workbook's sheets.
	Sheet string
	// Defaults has what a machine gets where neither its row nor the stored machine has a value.
	Defaults *v1.Machine
	// Note is told what was assumed or left out.
	Note func(string)
}

// Result is what a sheet asks for.
type Result struct {
	// Changed holds the machines to register, with the etags that they were read at.
	Changed []*v1.Machine
	// Moving is how many of them, at the front, give up a MAC. They must be registered first, and together.
	Moving         int
	New, Unchanged int
}

// importer reads one table.
type importer struct {
	table
	Options
	// idColumn is the one that names a machine.
	idColumn int
	known    map[string]*v1.Machine
	bySerial map[string][]*v1.Machine
	// idAt and macAt have the cell at which each id and MAC was last given.
	idAt  map[string]place
	macAt map[string]place
	// identities are those of the rows so far.
	identities identity.Set
	problems   []error
}

type place struct{ row, column int }

// Import lays a CSV or xlsx file over a fleet. Its error lists the cells that are at fault.
func Import(data []byte, fleet []*v1.Machine, options Options) (Result, error) {
	t, err := readTable(data, options)
	if err != nil {
		return Result{}, err
	}
	im := newImporter(t, fleet, options)
	if err := im.readHeader(); err != nil {
		return Result{}, err
	}
	result := im.readRows()
	im.checkMACsAreFree(fleet, result.Changed)

	const mostShown = 20
	if more := len(im.problems) - mostShown; more > 0 {
		im.problems = append(im.problems[:mostShown], fmt.Errorf("and %d more", more))
	}
	return result, errors.Join(im.problems...)
}

func newImporter(t table, fleet []*v1.Machine, options Options) *importer {
	im := &importer{
		table:    t,
		Options:  options,
		known:    map[string]*v1.Machine{},
		bySerial: map[string][]*v1.Machine{},
		idAt:     map[string]place{},
		macAt:    map[string]place{},
	}
	for _, machine := range fleet {
		im.known[machine.GetMachineId()] = machine
		if serial := strings.ToLower(machine.GetSpec().GetSerial()); serial != "" {
			im.bySerial[serial] = append(im.bySerial[serial], machine)
		}
	}
	return im
}

// readRows sorts the rows by what they do to the fleet.
func (im *importer) readRows() Result {
	var result Result
	var moving, others []*v1.Machine
	for _, r := range im.rows {
		machine := im.readRow(r)
		if machine == nil {
			continue
		}
		old := im.known[machine.GetMachineId()]
		switch {
		case old == nil:
			result.New++
			others = append(others, machine)
		case proto.Equal(old.GetSpec(), machine.GetSpec()) && maps.Equal(old.GetLabels(), machine.GetLabels()):
			result.Unchanged++
		case givesUpMAC(old, machine):
			moving = append(moving, machine)
		default:
			others = append(others, machine)
		}
	}
	result.Changed = slices.Concat(moving, others)
	result.Moving = len(moving)
	return result
}

func givesUpMAC(old, machine *v1.Machine) bool {
	for _, addr := range old.GetSpec().GetMacAddresses() {
		if !slices.Contains(machine.GetSpec().GetMacAddresses(), addr) {
			return true
		}
	}
	return false
}

func (im *importer) isRetired(id string) bool {
	return im.known[id].GetStatus().GetPhase() == v1.MachineStatus_RETIRED
}

func (im *importer) where(at place) string {
	letters, _ := excelize.ColumnNumberToName(at.column + 1)
	text := fmt.Sprintf("row %d, column %s", at.row, letters)
	if heading := im.heading(at.column); heading != "" {
		text += " (" + heading + ")"
	}
	return text
}

func (im *importer) refuse(at place, format string, args ...any) {
	im.problems = append(im.problems, fmt.Errorf("%s: %s", im.where(at), fmt.Sprintf(format, args...)))
}

var totalRow = regexp.MustCompile(`(?i)^((sub|grand) ?)?totals?:?$`)

// readRow returns the machine as a row would have it, or nil for a row that is empty or at fault.
func (im *importer) readRow(r row) *v1.Machine {
	if r.err != nil {
		im.refuse(place{r.number, len(r.cells)}, "a quote is not closed, or has text after it")
		return nil
	}
	given := im.readCells(r)
	if given == nil {
		return nil
	}
	problemsBefore := len(im.problems)
	id := im.readID(r, given)
	machine := im.merge(im.known[id], given)
	machine.MachineId = id
	err := validateAndNormalize(machine)
	if f, ok := errors.AsType[*fault.Error](err); ok {
		im.refuse(place{r.number, im.columnToBlame(f.Field)}, "%v", f)
	}
	if len(im.problems) == problemsBefore && !im.isRetired(id) {
		im.checkIdentities(r, machine)
	}
	if len(im.problems) > problemsBefore {
		return nil
	}
	if warning := lifecycle.WarnOfHandOver(im.known[id], machine); warning != "" {
		im.Note("machine " + id + ": " + warning)
	}
	return machine
}

func validateAndNormalize(machine *v1.Machine) error {
	if err := validate.Message(machine); err != nil {
		return err
	}
	return lifecycle.NormalizeSpec(machine.GetSpec())
}

// columnToBlame finds the column of a field such as "spec.root_disk.serial". Failing that, it is the id's.
func (im *importer) columnToBlame(field string) int {
	for i, c := range im.columns {
		switch {
		case c.label != "" && strings.HasPrefix(field, fmt.Sprintf("labels[%q]", c.label)):
			return i
		case c.field != nil && strings.HasPrefix(field+".", "spec."+c.field.TextName()+"."):
			return i
		case c == macColumn && strings.HasPrefix(field, "spec.mac_"):
			return i
		}
	}
	return im.idColumn
}

// readID returns the id of the machine that a row means, and refuses one that cannot be meant.
func (im *importer) readID(r row, given *v1.Machine) string {
	at := place{r.number, im.idColumn}
	naming := im.columns[im.idColumn]
	id := naming.get(given)
	if !naming.id {
		id = im.idBySerial(at, id, given)
	}
	earlier, twice := im.idAt[id]
	switch {
	case id == "":
		im.refuse(at, "is empty, so the row names no machine")
	case twice:
		im.refuse(at, "%s is also at %s; give a machine one row", id, im.where(earlier))
	case totalRow.MatchString(id):
		im.refuse(at, "this looks like a sum, and not a machine; remove the row")
	}
	im.idAt[id] = at
	return id
}

// idBySerial finds the known machine that a row with no machine_id means. Nodes that share a chassis serial are
// told apart by their names.
func (im *importer) idBySerial(at place, name string, given *v1.Machine) string {
	serial := given.GetSpec().GetSerial()
	same := im.bySerial[strings.ToLower(serial)]
	for _, machine := range same {
		if strings.EqualFold(lifecycle.Hostname(machine), name) {
			return machine.GetMachineId()
		}
	}
	if len(same) == 0 {
		return name
	}
	id := same[0].GetMachineId()
	knownBMC := same[0].GetSpec().GetBmcEndpoint()
	givenBMC := given.GetSpec().GetBmcEndpoint()
	hasOtherBMC := knownBMC != "" && givenBMC != "" && knownBMC != givenBMC
	mayBeNeighbour := hasOtherBMC && given.GetSpec().GetHostname() != ""
	if len(same) > 1 || mayBeNeighbour {
		im.refuse(at, "machine %s has the serial %s too, with another name; add a machine_id column to say which is meant", id, serial)
	}
	return id
}

// checkIdentities refuses a row that means the same machine as an earlier one, as a column that was filled
// down does. What the sheet has no column for is not its fault.
func (im *importer) checkIdentities(r row, machine *v1.Machine) {
	for _, conflict := range im.identities.Add(machine) {
		at := slices.Index(im.columns, fieldColumn(string(conflict.Field)))
		if at < 0 && conflict.Field == identity.Hostname && machine.GetSpec().GetHostname() == "" {
			at = im.idColumn
		}
		if at < 0 {
			continue
		}
		rivalRow := im.idAt[conflict.RivalID].row
		im.refuse(place{r.number, at}, "machine %s: %s, in row %d", machine.GetMachineId(), conflict.Describe(""), rivalRow)
	}
}

// merge lays the stored machine, which may be nil, over the defaults, and a row over both.
func (im *importer) merge(stored, given *v1.Machine) *v1.Machine {
	machine := &v1.Machine{Spec: &v1.MachineSpec{}, Labels: map[string]string{}, Etag: stored.GetEtag()}
	for _, layer := range []*v1.Machine{im.Defaults, stored, given} {
		// A cell cannot hold padding, which alone is therefore no change.
		for key, value := range layer.GetLabels() {
			old, had := machine.GetLabels()[key]
			if !had || trim(old) != value {
				machine.Labels[key] = value
			}
		}
		spec := machine.GetSpec().ProtoReflect()
		layerSpec := proto.CloneOf(layer.GetSpec()).ProtoReflect()
		layerSpec.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
			old, isText := spec.Get(field).Interface().(string)
			if !isText || trim(old) != value.String() {
				spec.Set(field, value)
			}
			return true
		})
	}
	return machine
}

// checkMACsAreFree finds now what the server would refuse in a later batch.
func (im *importer) checkMACsAreFree(fleet, changed []*v1.Machine) {
	after := maps.Clone(im.known)
	for _, machine := range changed {
		after[machine.GetMachineId()] = machine
	}
	owner := map[string]string{}
	for _, machine := range slices.Concat(fleet, changed) {
		id := machine.GetMachineId()
		if im.isRetired(id) {
			continue
		}
		for _, addr := range after[id].GetSpec().GetMacAddresses() {
			if other := owner[addr]; other != "" && other != id {
				const format = "the MAC %s would belong to both %s and %s; remove it from one, or retire that machine"
				im.refuse(im.macAt[addr], format, addr, other, id)
			}
			owner[addr] = id
		}
	}
}

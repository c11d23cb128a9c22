package sheet

import (
	"cmp"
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
	// seen has the cell at which each id and MAC was first given.
	seen map[string]place
	// identities are those of the rows so far.
	identities identity.Set
	problems   []error
}

type place struct{ row, column int }

// Import lays a CSV or xlsx file over a fleet. Its error lists the cells that are at fault.
func Import(data []byte, fleet []*v1.Machine, options Options) (result Result, err error) {
	im := &importer{Options: options, known: map[string]*v1.Machine{}, bySerial: map[string][]*v1.Machine{}, seen: map[string]place{}}
	if im.table, err = readTable(data, options); err != nil {
		return result, err
	}
	if err := im.readHeader(); err != nil {
		return result, err
	}
	for _, machine := range fleet {
		serial := strings.ToLower(machine.GetSpec().GetSerial())
		im.known[machine.GetMachineId()], im.bySerial[serial] = machine, append(im.bySerial[serial], machine)
	}
	delete(im.bySerial, "")

	var moving []*v1.Machine
	for _, r := range im.rows {
		machine := im.readRow(r)
		switch old := im.known[machine.GetMachineId()]; {
		case machine == nil:
		case old == nil:
			result.New++
			result.Changed = append(result.Changed, machine)
		case proto.Equal(old.GetSpec(), machine.GetSpec()) && maps.Equal(old.GetLabels(), machine.GetLabels()):
			result.Unchanged++
		case slices.ContainsFunc(old.GetSpec().GetMacAddresses(), func(addr string) bool { return !slices.Contains(machine.GetSpec().GetMacAddresses(), addr) }):
			moving = append(moving, machine)
		default:
			result.Changed = append(result.Changed, machine)
		}
	}
	result.Changed, result.Moving = append(moving, result.Changed...), len(moving)
	im.checkMACsAreFree(fleet, result.Changed)

	const mostShown = 20
	if more := len(im.problems) - mostShown; more > 0 {
		im.problems = append(im.problems[:mostShown], fmt.Errorf("and %d more", more))
	}
	return result, errors.Join(im.problems...)
}

func (im *importer) where(at place) string {
	letters, _ := excelize.ColumnNumberToName(at.column + 1)
	text := fmt.Sprintf("row %d, column %s", at.row, letters)
	if at.column < len(im.columns) && trim(im.header.cells[at.column]) != "" {
		text += " (" + trim(im.header.cells[at.column]) + ")"
	}
	return text
}

func (im *importer) refuse(at place, format string, args ...any) {
	im.problems = append(im.problems, fmt.Errorf("%s: %s", im.where(at), fmt.Sprintf(format, args...)))
}

func (im *importer) readHeader() error {
	var ignored []string
	// A field's own name outranks an alias, as "machine_id" does "Name".
	for i, c := range im.columns {
		if c.id && squeeze(im.header.cells[i]) != "machineid" && slices.ContainsFunc(im.header.cells, func(h string) bool { return squeeze(h) == "machineid" }) {
			im.columns[i] = column{}
		}
	}
	for i, c := range im.columns {
		if heading := trim(im.header.cells[i]); c == (column{}) && heading != "" {
			ignored = append(ignored, heading)
		} else if first := slices.Index(im.columns, c); first < i && c != macColumn && c != (column{}) {
			im.refuse(place{im.header.number, i}, "this and %q both mean %s; rename or remove one", trim(im.header.cells[first]), c.heading())
		}
	}
	if len(ignored) > 0 {
		im.Note(fmt.Sprintf("the columns %q are left out; label.KEY would keep one", ignored))
	}
	for _, c := range []column{{id: true}, fieldColumn("hostname"), fieldColumn("serial")} {
		if im.idColumn = slices.Index(im.columns, c); im.idColumn >= 0 {
			if !c.id {
				im.Note("there is no machine_id column, so new machines are named by " + c.heading())
			}
			return errors.Join(im.problems...)
		}
	}
	return errors.New("no row is a header with the column machine_id, hostname or serial")
}

var totalRow = regexp.MustCompile(`(?i)^((sub|grand) ?)?totals?:?$`)

// readRow returns the machine as a row would have it, or nil for a row that is empty or at fault.
func (im *importer) readRow(r row) *v1.Machine {
	if r.err != nil {
		im.refuse(place{r.number, len(r.cells)}, "a quote is not closed, or has text after it")
		return nil
	}
	given, before := im.readCells(r), len(im.problems)
	if given == nil {
		return nil
	}
	idAt := place{r.number, im.idColumn}
	id := im.columns[im.idColumn].get(given)
	if !im.columns[im.idColumn].id {
		id = im.idBySerial(idAt, id, given)
	}
	if first, twice := im.seen["id "+id]; id == "" {
		im.refuse(idAt, "is empty, so the row names no machine")
	} else if twice {
		im.refuse(idAt, "%s is also at %s; give a machine one row", id, im.where(first))
	} else if totalRow.MatchString(id) {
		im.refuse(idAt, "this looks like a sum, and not a machine; remove the row")
	}
	im.seen["id "+id] = idAt

	machine := im.merge(im.known[id], given)
	machine.MachineId = id
	if f, ok := errors.AsType[*fault.Error](cmp.Or(validate.Message(machine), lifecycle.NormalizeSpec(machine.GetSpec()))); ok {
		at := slices.IndexFunc(im.columns, func(c column) bool {
			return (c.label != "" && strings.HasPrefix(f.Field, fmt.Sprintf("labels[%q]", c.label))) ||
				(c.field != nil && strings.HasPrefix(f.Field+".", "spec."+c.field.TextName()+".")) || (c == macColumn && strings.HasPrefix(f.Field, "spec.mac_"))
		})
		if at < 0 {
			at = im.idColumn
		}
		im.refuse(place{r.number, at}, "%v", f)
	}
	if len(im.problems) == before && im.known[id].GetStatus().GetPhase() != v1.MachineStatus_RETIRED {
		im.checkIdentities(r, machine)
	}
	if len(im.problems) > before {
		return nil
	}
	if warning := lifecycle.WarnOfHandOver(im.known[id], machine); warning != "" {
		im.Note("machine " + id + ": " + warning)
	}
	return machine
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
	known, wanted := same[0].GetSpec().GetBmcEndpoint(), given.GetSpec().GetBmcEndpoint()
	mayBeNeighbour := known != "" && wanted != "" && known != wanted && given.GetSpec().GetHostname() != ""
	if len(same) > 1 || mayBeNeighbour {
		im.refuse(at, "machine %s has the serial %s too, with another name; add a machine_id column to say which is meant", same[0].GetMachineId(), serial)
	}
	return same[0].GetMachineId()
}

// checkIdentities refuses a row that means the same machine as an earlier one, as a column that was filled
// down does. What the sheet has no column for is not its fault.
func (im *importer) checkIdentities(r row, machine *v1.Machine) {
	for _, conflict := range im.identities.Add(machine) {
		at := slices.Index(im.columns, fieldColumn(string(conflict.Field)))
		if at < 0 && conflict.Field == identity.Hostname && machine.GetSpec().GetHostname() == "" {
			at = im.idColumn
		}
		if at >= 0 {
			im.refuse(place{r.number, at}, "machine %s: %s, in row %d", machine.GetMachineId(), conflict.Describe(""), im.seen["id "+conflict.RivalID].row)
		}
	}
}

// readCells returns just what a row gives.
func (im *importer) readCells(r row) *v1.Machine {
	if slices.EqualFunc(r.cells, im.header.cells, func(x, y string) bool { return trim(x) == trim(y) }) {
		return nil // as where two files were joined
	}
	given, empty, before := &v1.Machine{Spec: &v1.MachineSpec{}, Labels: map[string]string{}}, true, len(im.problems)
	for i, cell := range r.cells {
		at, had := place{r.number, i}, len(given.GetSpec().GetMacAddresses())
		switch cell = trim(cell); {
		case cell == "" || (i < len(im.columns) && im.columns[i] == column{}):
			continue
		case i >= len(im.columns):
			im.refuse(at, "%.40q is beyond the header; a cell with a separator in it needs quotes", cell)
		case damaged.MatchString(cell) || (im.columns[i] == macColumn && strings.Trim(cell, "0123456789") == "" && im.isNumber(r.number, i)):
			im.refuse(at, "a spreadsheet has turned this into %s, and the value may be lost; format the column as text, and enter it again", cell)
		default:
			if err := im.columns[i].set(given, unprotect(cell)); err != nil {
				im.refuse(at, "%v", err)
			}
		}
		empty = false
		for _, addr := range given.GetSpec().GetMacAddresses()[had:] {
			if first, twice := im.seen[addr]; twice {
				im.refuse(at, "the MAC %s is given twice, also at %s", addr, im.where(first))
			}
			im.seen[addr] = at
		}
	}
	if empty || len(im.problems) > before {
		return nil
	}
	return given
}

// merge lays the stored machine, which may be nil, over the defaults, and a row over both.
func (im *importer) merge(stored, given *v1.Machine) *v1.Machine {
	machine := &v1.Machine{Spec: &v1.MachineSpec{}, Labels: map[string]string{}, Etag: stored.GetEtag()}
	for _, layer := range []*v1.Machine{im.Defaults, stored, given} {
		// A cell cannot hold padding, which alone is therefore no change.
		for key, value := range layer.GetLabels() {
			if old, had := machine.GetLabels()[key]; !had || trim(old) != value {
				machine.Labels[key] = value
			}
		}
		spec := machine.GetSpec().ProtoReflect()
		proto.CloneOf(layer.GetSpec()).ProtoReflect().Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
			if old, isText := spec.Get(field).Interface().(string); !isText || trim(old) != value.String() {
				spec.Set(field, value)
			}
			return true
		})
	}
	return machine
}

// checkMACsAreFree finds now what the server would refuse in a later batch.
func (im *importer) checkMACsAreFree(fleet, changed []*v1.Machine) {
	retired := func(id string) bool { return im.known[id].GetStatus().GetPhase() == v1.MachineStatus_RETIRED }
	after, owner := maps.Clone(im.known), map[string]string{}
	for _, machine := range changed {
		after[machine.GetMachineId()] = machine
	}
	for _, machine := range slices.Concat(fleet, changed) {
		id := machine.GetMachineId()
		for _, addr := range after[id].GetSpec().GetMacAddresses() {
			if other := owner[addr]; other != "" && other != id && !retired(id) {
				im.refuse(im.seen[addr], "the MAC %s would belong to both %s and %s; remove it from one, or retire that machine", addr, other, id)
			}
			if !retired(id) {
				owner[addr] = id
			}
		}
	}
}

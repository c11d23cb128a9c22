package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/rogpeppe/go-internal/diff"
	"github.com/spf13/cobra"
	"google.golang.org/genproto/googleapis/rpc/errdetails"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"
	"google.golang.org/protobuf/types/known/structpb"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/control/identity"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/fault"
)

// change is what one document asks for.
type change struct {
	document
	*kind
	// rank is the place of its kind in the order of storing.
	rank int
	id   string
	item proto.Message
	// difference is from what is stored.
	difference string
	// outcome is "created", "configured" or "unchanged".
	outcome  string
	warnings []string
}

// title is such as "Machine m-1".
func (c *change) title() string { return c.name() + " " + c.id }

func (a *app) applyCommand() *cobra.Command {
	var paths []string
	var dryRun bool
	cmd := a.apiCommand("apply", "Store the resources in YAML or JSON files", func(ctx context.Context, _ []string) error {
		changes, err := a.planChanges(ctx, paths)
		if err != nil {
			return err
		}
		for _, c := range changes {
			if !dryRun && c.outcome != "unchanged" {
				if err := c.put(ctx, c.item); err != nil {
					return c.locate(err)
				}
			}
			warnEach(c.title()+": ", c.warnings)
			if err := a.printChange(c, dryRun); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Long = "Store the resources in YAML or JSON files. A document is the resource as the API has it.\n" +
		"Its kind follows from its id, or from the key \"kind\". All are checked before any is stored."
	cmd.Example = "  metalrun apply -f site/ --dry-run\n" +
		"  echo '{kind: Machine, machine_id: m-1, labels: {role: worker}}' | metalrun apply -f -"
	cmd.Flags().StringArrayVarP(&paths, "file", "f", nil, "a file, a folder of them, or - for standard input; may be repeated")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the differences, and store nothing")
	_ = cmd.MarkFlagRequired("file")
	return cmd
}

func (a *app) printChange(c *change, dryRun bool) error {
	if a.format != "table" {
		return a.printWhole(&structpb.Struct{Fields: map[string]*structpb.Value{
			"kind":       structpb.NewStringValue(c.name()),
			"id":         structpb.NewStringValue(c.id),
			"outcome":    structpb.NewStringValue(c.outcome),
			"difference": structpb.NewStringValue(c.difference),
		}})
	}
	if dryRun {
		_, err := fmt.Fprintf(a.out, "%s %s (dry run)\n%s", c.title(), c.outcome, stripControls(c.difference))
		return err
	}
	_, err := fmt.Fprintln(a.out, c.title(), c.outcome)
	return err
}

// planChanges reads the files and compares them with what is stored. It returns the changes in the order of storing.
func (a *app) planChanges(ctx context.Context, paths []string) ([]*change, error) {
	changes, err := a.readChanges(ctx, paths)
	if err != nil {
		return nil, err
	}
	if len(changes) == 0 {
		return nil, fmt.Errorf("%s has no resource", strings.Join(paths, ", "))
	}
	for _, c := range changes {
		if err := c.compare(ctx); err != nil {
			return nil, c.locate(err)
		}
	}
	slices.SortStableFunc(changes, func(x, y *change) int { return x.rank - y.rank })
	return changes, nil
}

// readChanges goes on after a problem, so that its error lists them all.
func (a *app) readChanges(ctx context.Context, paths []string) ([]*change, error) {
	kinds := a.kinds()
	byTitle := map[string]*change{}
	var changes []*change
	var problems []error
	var machines identity.Set
	for _, path := range expandFolders(paths) {
		documents, err := a.readDocuments(path)
		if err != nil {
			problems = append(problems, err)
			continue
		}
		for _, d := range documents {
			c, err := readChange(d, kinds)
			if err != nil {
				problems = append(problems, err)
				continue
			}
			if earlier := byTitle[c.title()]; earlier != nil {
				problems = append(problems, d.errorf(d.Line, "%s is also at line %d of %s", c.title(), earlier.Line, earlier.path))
			}
			byTitle[c.title()] = c
			changes = append(changes, c)
			if machine, ok := c.item.(*v1.Machine); ok {
				conflicts := machines.Add(machine)
				problems = append(problems, a.contradictions(ctx, c, conflicts)...)
			}
		}
	}
	if len(problems) > 0 {
		return nil, errors.Join(problems...)
	}
	return changes, nil
}

// contradictions refuses the conflicts among a file's machines, unless one of the two is retired.
func (a *app) contradictions(ctx context.Context, c *change, conflicts []identity.Conflict) []error {
	retired := func(id string) bool {
		stored, _ := a.getMachine(ctx, id) // a new one is not
		return stored.GetStatus().GetPhase() == v1.MachineStatus_RETIRED
	}
	var problems []error
	for _, conflict := range conflicts {
		if retired(conflict.MachineID) || retired(conflict.RivalID) {
			continue
		}
		line := c.lineOf("spec." + string(conflict.Field))
		problems = append(problems, c.errorf(line, "machine %s: %s", c.id, conflict.Describe("")))
	}
	return problems
}

func expandFolders(paths []string) (files []string) {
	for _, path := range paths {
		entries, err := os.ReadDir(path)
		if err != nil {
			// It is no folder. If it is no file either, reading it will say so.
			files = append(files, path)
		}
		for _, entry := range entries {
			if slices.Contains([]string{".yaml", ".yml", ".json"}, filepath.Ext(entry.Name())) {
				files = append(files, filepath.Join(path, entry.Name()))
			}
		}
	}
	return files
}

func readChange(d document, all []*kind) (*change, error) {
	rank, err := kindOf(d, all)
	if err != nil {
		return nil, err
	}
	k := all[rank]
	c := &change{document: d, kind: k, rank: rank, item: k.empty.ProtoReflect().New().Interface()}
	if err := d.decode(c.item); err != nil {
		return nil, err
	}
	c.id = k.idOf(c.item)
	if c.id == "" {
		return nil, d.errorf(d.Line, "%s is required", k.idField)
	}
	c.dropOutput(c.item)
	if err := c.check(c.item); err != nil {
		return nil, c.locate(err)
	}
	// A check may fill in what the server would.
	if checked, ok := c.item.(interface{ GetWarnings() []string }); ok {
		c.warnings = checked.GetWarnings()
	}
	c.dropOutput(c.item)
	return c, nil
}

// compare works out the outcome. Secrets cannot be read back, so a resource with one always counts as changed.
func (c *change) compare(ctx context.Context) error {
	wanted := proto.Clone(c.item)
	hideSecrets(wanted.ProtoReflect())
	after, err := toYAML(wanted)
	if err != nil {
		return err
	}
	stored, err := c.get(ctx, c.id)
	if status.Code(err) == codes.NotFound {
		c.outcome = "created"
		c.difference = difference(nil, after)
		return nil
	}
	if err != nil {
		return err
	}
	c.warnOfHandOver(stored)
	c.dropOutput(stored)
	before, err := toYAML(stored)
	if err != nil {
		return err
	}
	if bytes.Equal(before, after) {
		c.outcome = "unchanged"
		return nil
	}
	// Whether a tenant's plan is the same is for the server to say, which adds the customer.
	if plan, isPlan := stored.(*v1.Plan); isPlan && plan.GetCustomerId() == "" {
		return errors.New("a plan never changes, and this one has other content; give it a new plan_id")
	}
	c.outcome = "configured"
	c.difference = difference(before, after)
	return nil
}

// difference is a unified diff without its header.
func difference(before, after []byte) string {
	unified := diff.Diff("stored", before, "file", after)
	_, hunks, _ := strings.Cut(string(unified), "+++ file\n")
	return hunks
}

func (c *change) warnOfHandOver(stored proto.Message) {
	before, _ := stored.(*v1.Machine)
	after, _ := c.item.(*v1.Machine)
	if warning := lifecycle.WarnOfHandOver(before, after); warning != "" {
		c.warnings = append(c.warnings, warning)
	}
}

func hideSecrets(message protoreflect.Message) {
	message.Range(func(field protoreflect.FieldDescriptor, value protoreflect.Value) bool {
		options, _ := field.Options().(*descriptorpb.FieldOptions)
		if options.GetDebugRedact() {
			message.Set(field, protoreflect.ValueOfString("(secret)"))
		} else if field.Message() != nil && field.Cardinality() != protoreflect.Repeated {
			hideSecrets(value.Message())
		}
		return true
	})
}

// locate gives an error, ours or the server's, the line of the field that it names.
func (c *change) locate(err error) error {
	var field string
	if f, ok := errors.AsType[*fault.Error](err); ok {
		field = f.Field
	}
	for _, detail := range status.Convert(err).Details() {
		if bad, ok := detail.(*errdetails.BadRequest); ok && len(bad.GetFieldViolations()) > 0 {
			field = bad.GetFieldViolations()[0].GetField()
		}
	}
	return c.errorf(c.lineOf(field), "%s: %s", c.title(), explainError(err))
}

package cli

import (
	"bytes"
	"cmp"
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
	rank int
	id   string
	item proto.Message
	// difference is from what is stored, and outcome is "created", "configured" or "unchanged".
	difference, outcome string
	warnings            []string
}

func (a *app) applyCommand() *cobra.Command {
	var paths []string
	var dryRun bool
	cmd := a.call("apply", "Store the resources in YAML or JSON files", func(ctx context.Context, _ []string) error {
		changes, err := a.readChanges(ctx, paths)
		if err != nil {
			return err
		}
		for _, c := range changes {
			if !dryRun && c.outcome != "unchanged" {
				if err := c.put(ctx, c.item); err != nil {
					return c.locate(err)
				}
			}
			warn(c.name()+" "+c.id+": ", c.warnings)
			if err := a.report(c, dryRun); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Long = "Store the resources in YAML or JSON files. A document is the resource as the API has it.\n" +
		"Its kind follows from its id, or from the key \"kind\". All are checked before any is stored."
	cmd.Example = "  metalrun apply -f site/ --dry-run\n  echo '{kind: Machine, machine_id: m-1, labels: {role: worker}}' | metalrun apply -f -"
	cmd.Flags().StringArrayVarP(&paths, "file", "f", nil, "a file, a folder of them, or - for standard input; may be repeated")
	cmd.Flags().BoolVar(&dryRun, "dry-run", false, "show the differences, and store nothing")
	_ = cmd.MarkFlagRequired("file")
	return cmd
}

func (a *app) report(c *change, dryRun bool) (err error) {
	switch {
	case a.format != "table":
		return a.encode(&structpb.Struct{Fields: map[string]*structpb.Value{
			"kind": structpb.NewStringValue(c.name()), "id": structpb.NewStringValue(c.id),
			"outcome": structpb.NewStringValue(c.outcome), "difference": structpb.NewStringValue(c.difference),
		}})
	case dryRun:
		_, err = fmt.Fprintf(a.out, "%s %s %s (dry run)\n%s", c.name(), c.id, c.outcome, plain(c.difference))
	default:
		_, err = fmt.Fprintln(a.out, c.name(), c.id, c.outcome)
	}
	return err
}

func (a *app) readChanges(ctx context.Context, paths []string) (changes []*change, err error) {
	all, seen := kinds(a.api), map[string]*change{}
	var problems []error
	var machines identity.Set
	for _, path := range expandFolders(paths) {
		documents, err := a.readDocuments(path)
		problems = append(problems, err)
		for _, d := range documents {
			c, err := readChange(d, all)
			if problems = append(problems, err); err != nil {
				continue
			}
			if first := seen[c.name()+" "+c.id]; first != nil {
				problems = append(problems, d.errorf(d.Line, "%s %s is also at line %d of %s", c.name(), c.id, first.Line, first.path))
			}
			seen[c.name()+" "+c.id], changes = c, append(changes, c)
			if machine, ok := c.item.(*v1.Machine); ok {
				problems = append(problems, a.contradictions(ctx, c, machines.Add(machine))...)
			}
		}
	}
	if err := errors.Join(problems...); err != nil || len(changes) == 0 {
		return nil, cmp.Or(err, fmt.Errorf("%s has no resource", strings.Join(paths, ", ")))
	}
	for _, c := range changes {
		if err := c.compare(ctx); err != nil {
			return nil, c.locate(err)
		}
	}
	slices.SortStableFunc(changes, func(x, y *change) int { return x.rank - y.rank })
	return changes, nil
}

// contradictions refuses the conflicts among a file's machines, unless one of the two is retired.
func (a *app) contradictions(ctx context.Context, c *change, conflicts []identity.Conflict) []error {
	retired := func(id string) bool {
		stored, _ := a.api.Machines.GetMachine(ctx, &v1.GetMachineRequest{MachineId: id}) // a new one is not
		return stored.GetStatus().GetPhase() == v1.MachineStatus_RETIRED
	}
	var problems []error
	for _, conflict := range conflicts {
		if !retired(conflict.MachineID) && !retired(conflict.RivalID) {
			problems = append(problems, c.errorf(c.lineOf("spec."+string(conflict.Field)), "machine %s: %s", c.id, conflict.Describe("")))
		}
	}
	return problems
}

func expandFolders(paths []string) (files []string) {
	for _, path := range paths {
		entries, err := os.ReadDir(path)
		if err != nil {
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
	c := &change{document: d, kind: all[rank], rank: rank, item: all[rank].empty.ProtoReflect().New().Interface()}
	if err := d.decode(c.item); err != nil {
		return nil, err
	}
	message := c.item.ProtoReflect()
	if c.id = message.Get(message.Descriptor().Fields().ByTextName(c.kind.id)).String(); c.id == "" {
		return nil, d.errorf(d.Line, "%s is required", c.kind.id)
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

func (k *kind) dropOutput(item proto.Message) {
	for _, name := range k.output {
		item.ProtoReflect().Clear(item.ProtoReflect().Descriptor().Fields().ByTextName(name))
	}
}

// compare works out the outcome. Secrets cannot be read back, so a resource with one always counts as changed.
func (c *change) compare(ctx context.Context) error {
	wanted := proto.Clone(c.item)
	hideSecrets(wanted.ProtoReflect())
	after, err := toYAML(wanted)
	if err != nil {
		return err
	}
	var before []byte
	stored, err := c.get(ctx, c.id)
	if c.outcome = "created"; err == nil {
		c.warnOfHandOver(stored)
		c.dropOutput(stored)
		c.outcome = "configured"
		before, err = toYAML(stored)
	}
	if err != nil && status.Code(err) != codes.NotFound {
		return err
	}
	if _, isPlan := c.item.(*v1.Plan); bytes.Equal(before, after) {
		c.outcome = "unchanged"
	} else if isPlan && before != nil {
		// Whether a tenant's plan is the same is for the server to say, which adds the customer.
		if plan, _ := stored.(*v1.Plan); plan.GetCustomerId() == "" {
			return errors.New("a plan never changes, and this one has other content; give it a new plan_id")
		}
	}
	_, c.difference, _ = strings.Cut(string(diff.Diff("stored", before, "file", after)), "+++ file\n")
	return nil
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
		if options, _ := field.Options().(*descriptorpb.FieldOptions); options.GetDebugRedact() {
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
	return c.errorf(c.lineOf(field), "%s %s: %s", c.name(), c.id, explainError(err))
}

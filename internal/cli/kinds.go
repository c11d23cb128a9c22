package cli

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/boot"
	"github.com/metalrun/metalrun/internal/control/lifecycle"
	"github.com/metalrun/metalrun/internal/validate"
)

// kind is a kind of resource that apply can store.
type kind struct {
	empty proto.Message
	// idField is the field that names one.
	idField string
	// outputFields lists the fields that the server fills in.
	outputFields []string
	get          func(context.Context, string) (proto.Message, error)
	put          func(context.Context, proto.Message) error
	// check is what the server would refuse beyond the protos' rules, as far as the CLI can know it.
	check func(proto.Message) error
}

// newKind makes a kind of the typed calls. The output fields are separated by spaces, and check may be nil.
func newKind[T proto.Message](idField, outputFields string, get getter[T], put putter[T], check func(T) error) *kind {
	var empty T
	return &kind{
		empty:        empty,
		idField:      idField,
		outputFields: strings.Fields(outputFields),
		get: func(ctx context.Context, id string) (proto.Message, error) {
			return get(ctx, id)
		},
		put: func(ctx context.Context, m proto.Message) error {
			item, _ := m.(T)
			_, err := put(ctx, item)
			return err
		},
		check: func(m proto.Message) error {
			if err := validate.Message(m); err != nil {
				return err
			}
			if check == nil {
				return nil
			}
			item, _ := m.(T)
			return check(item)
		},
	}
}

func (k *kind) name() string { return string(proto.MessageName(k.empty).Name()) }

func (k *kind) idOf(item proto.Message) string {
	message := item.ProtoReflect()
	field := message.Descriptor().Fields().ByTextName(k.idField)
	return message.Get(field).String()
}

func (k *kind) dropOutput(item proto.Message) {
	message := item.ProtoReflect()
	for _, name := range k.outputFields {
		message.Clear(message.Descriptor().Fields().ByTextName(name))
	}
}

// kinds is in the order in which they are stored: what others refer to comes first.
func (a *app) kinds() []*kind {
	return []*kind{
		newKind("credential_id", "public_key", a.getCredential, a.putCredential, nil),
		newKind("image_id", "status", a.getImage, a.putImage, lifecycle.NormalizeImage),
		newKind("cluster_id", "reachable", a.getCluster, a.putCluster, nil),
		newKind("plan_id", "", a.getPlan, a.putPlan, lifecycle.ValidatePlan),
		newKind("webhook_id", "host last_error", a.getWebhook, a.putWebhook, nil),
		newKind("machine_id", "status etag created_at updated_at", a.getMachine, a.putMachine, normalizeMachine),
		newKind("profile_id", "warnings packed_fields", a.getProfile, a.putProfile, boot.PrepareProfile),
	}
}

func normalizeMachine(machine *v1.Machine) error {
	machine.Spec = cmp.Or(machine.GetSpec(), &v1.MachineSpec{})
	return lifecycle.NormalizeSpec(machine.GetSpec())
}

// kindOf takes the key "kind" out of a document, or else goes by the id that it has.
func kindOf(d document, all []*kind) (int, error) {
	if key := keyIndex(d.Node, "kind"); key >= 0 {
		stated := strings.ReplaceAll(d.Content[key+1].Value, "-", "")
		rank := slices.IndexFunc(all, func(k *kind) bool { return strings.EqualFold(stated, k.name()) })
		if rank < 0 {
			return 0, unknownKind(d, all)
		}
		d.Content = slices.Delete(d.Content, key, key+2)
		return rank, nil
	}
	// A request for a run names a machine and a plan, and is neither.
	if keyIndex(d.Node, "request_id") >= 0 {
		return 0, unknownKind(d, all)
	}
	// Backwards, since a boot profile may have a machine's id too.
	for rank, k := range slices.Backward(all) {
		if keyIndex(d.Node, k.idField) >= 0 {
			return rank, nil
		}
	}
	return 0, unknownKind(d, all)
}

func unknownKind(d document, all []*kind) error {
	var names []string
	for _, k := range all {
		names = append(names, k.name())
	}
	slices.Sort(names)
	const format = "kind must be one of %s; runs, rollouts, scans and tokens have commands of their own"
	return d.errorf(d.lineOf("kind"), format, strings.Join(names, ", "))
}

package api

import (
	"strings"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

// applyMask copies the masked parts of patch onto machine.
func applyMask(machine, patch *v1.Machine, paths []string) error {
	if len(paths) == 0 {
		if patch.GetSpec() != nil {
			paths = append(paths, "spec")
		}
		if len(patch.GetLabels()) > 0 {
			paths = append(paths, "labels")
		}
	}
	patch = proto.CloneOf(patch)
	for _, path := range paths {
		top, key, nested := strings.Cut(path, ".")
		switch {
		case path == "*":
			machine.Spec = patch.GetSpec()
			machine.Labels = patch.GetLabels()
		case top == "labels" && nested:
			copyLabel(machine, patch, strings.Trim(key, "`"))
		case top == "labels" || top == "spec":
			found := copyField(machine.ProtoReflect(), patch.ProtoReflect(), path)
			if !found {
				return fault.Invalid("update_mask", "%.100q is not a field of a machine", path)
			}
		case machine.ProtoReflect().Descriptor().Fields().ByTextName(top) == nil:
			return fault.Invalid("update_mask", "%.100q is not a field of a machine", path)
		}
		// The other fields are the server's. They are ignored, so that what was read can be sent back.
	}
	return nil
}

func copyLabel(machine, patch *v1.Machine, key string) {
	value, ok := patch.GetLabels()[key]
	switch {
	case !ok:
		delete(machine.Labels, key)
	case machine.Labels == nil:
		machine.Labels = map[string]string{key: value}
	default:
		machine.Labels[key] = value
	}
}

// copyField copies or clears the field at a path, and reports whether there is such a field.
func copyField(to, from protoreflect.Message, path string) bool {
	name, rest, nested := strings.Cut(path, ".")
	field := to.Descriptor().Fields().ByTextName(name)
	if field == nil {
		return false
	}
	if nested {
		if field.Message() == nil || field.IsList() || field.IsMap() {
			return false
		}
		return copyField(to.Mutable(field).Message(), from.Get(field).Message(), rest)
	}
	if from.Has(field) {
		to.Set(field, from.Get(field))
	} else {
		to.Clear(field)
	}
	return true
}

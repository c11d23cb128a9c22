package store

import (
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// ChangedFields returns the paths at which two states of a resource differ, down to the fields of its
// spec and status and to single labels. It is nil for one that is new.
func ChangedFields(before, after proto.Message) []string {
	if !before.ProtoReflect().IsValid() {
		return nil
	}
	return differences("", before.ProtoReflect(), after.ProtoReflect())
}

func differences(prefix string, before, after protoreflect.Message) (paths []string) {
	fields := after.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		name := field.TextName()
		old, current := before.Get(field), after.Get(field)
		switch {
		case name == "etag" || name == "updated_at" || name == "version": // these only say that something changed
		case name == "spec" || name == "status":
			paths = append(paths, differences(name+".", old.Message(), current.Message())...)
		case old.Equal(current):
		case name == "labels":
			paths = append(paths, changedLabels(old.Map(), current.Map())...)
		default:
			paths = append(paths, prefix+name)
		}
	}
	return paths
}

// changedLabels returns the paths of the labels that were added, removed or changed, in order.
func changedLabels(before, after protoreflect.Map) []string {
	paths := map[string]bool{}
	compare := func(key protoreflect.MapKey, _ protoreflect.Value) bool {
		if !before.Get(key).Equal(after.Get(key)) {
			paths["labels."+key.String()] = true
		}
		return true
	}
	before.Range(compare)
	after.Range(compare)
	return slices.Sorted(maps.Keys(paths))
}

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
	for fields, i := after.Descriptor().Fields(), 0; i < fields.Len(); i++ {
		field := fields.Get(i)
		name, old, current := field.TextName(), before.Get(field), after.Get(field)
		switch {
		case name == "etag" || name == "updated_at" || name == "version": // these only say that something changed
		case name == "spec" || name == "status":
			paths = append(paths, differences(name+".", old.Message(), current.Message())...)
		case old.Equal(current):
		case name == "labels":
			keys := map[string]bool{}
			for _, pair := range [][2]protoreflect.Map{{old.Map(), current.Map()}, {current.Map(), old.Map()}} {
				pair[0].Range(func(key protoreflect.MapKey, value protoreflect.Value) bool {
					if !value.Equal(pair[1].Get(key)) {
						keys["labels."+key.String()] = true
					}
					return true
				})
			}
			paths = append(paths, slices.Sorted(maps.Keys(keys))...)
		default:
			paths = append(paths, prefix+name)
		}
	}
	return paths
}

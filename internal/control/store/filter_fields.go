package store

import (
	"maps"

	"google.golang.org/protobuf/reflect/protoreflect"

	"github.com/metalrun/metalrun/internal/control/filter"
	"github.com/metalrun/metalrun/internal/network/mac"
)

// textFields are filter fields that have a column of the same name.
func textFields(names ...string) filter.Schema {
	schema := filter.Schema{}
	for _, name := range names {
		schema[name] = filter.Field{Column: name}
	}
	return schema
}

func withFields(schema, more filter.Schema) filter.Schema {
	maps.Copy(schema, more)
	return schema
}

func timeField(column string) filter.Field { return filter.Field{Type: filter.Time, Column: column} }

func enumField(column string, enum protoreflect.Enum) filter.Field {
	var names []string
	values := enum.Descriptor().Values()
	for i := 1; i < values.Len(); i++ { // the first is UNSPECIFIED
		names = append(names, string(values.Get(i).Name()))
	}
	return filter.Field{Column: column, Canonical: filter.OneOf(names...)}
}

func canonicalMAC(text string) (string, error) {
	addr, err := mac.Parse(text)
	if err != nil {
		return "", err
	}
	return addr.String(), nil
}

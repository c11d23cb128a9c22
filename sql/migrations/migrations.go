// Package migrations holds the schema, as goose migrations. A released one is never edited.
//
// A column named record holds a resource as a binary protobuf, and is what gets read. The columns
// beside it repeat parts of it for constraints, indexes and filters.
package migrations

import "embed"

// FS holds the migrations.
//
//go:embed *.sql
var FS embed.FS

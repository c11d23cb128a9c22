package filter

import (
	"maps"
	"regexp"
	"strings"
	"testing"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/fault"
)

var runSchema = Schema{
	"machine_id":  {Column: "machine_id"},
	"phase":       {Column: "phase", Canonical: OneOf("PENDING", "RUNNING")},
	"version":     {Type: Number, Column: "version"},
	"finished_at": {Type: Time, Column: "finished_at"},
}

var sample = &v1.Run{MachineId: "m-1", Phase: v1.Run_RUNNING, Version: 3}

func TestMatch(t *testing.T) {
	for text, want := range map[string]bool{
		"":                             true,
		"machine_id=m-1":               true,
		`machine_id = 'm-1'`:           true,
		`machine_id="m\-1"`:            true,
		"machine_id==m-2":              false,
		"machine_id=*-*":               true,
		"machine_id=m-1*1":             false,
		"phase=running and version>=3": true,
		"version<3":                    false,
		"finished_at:*":                false,
		"finished_at!=2026-01-01":      true,
		"NOT(phase=PENDING)":           true,

		"phase=PENDING AND version=0 OR version=3":   false,
		"(phase=PENDING AND version=0) OR version=3": true,
	} {
		f, err := Parse(text, runSchema)
		if err != nil || f.Match(sample) != want {
			t.Errorf("%q: got %v, %v; want %v", text, !want, err, want)
		}
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for text, want := range map[string]string{
		"phase":                 "followed by",
		"phase=":                "value is missing",
		"colour=red":            `no field "colour"`,
		"phase=DONE":            "PENDING, RUNNING",
		"phase>RUNNING":         "only be compared",
		"version=x":             "whole number",
		"finished_at>yesterday": "a time such as",
		"(version=1":            `has no ")"`,
		"version=1)":            `has no "("`,
		`machine_id="m`:         "not closed",
		"version=1 OR":          "name is missing",
		"machine_id=a=b":        "quotes",

		strings.Repeat("-", 100) + "version=1": "deeper",
	} {
		_, err := Parse(text, runSchema)
		if fault.KindOf(err) != fault.InvalidArgument || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want a mention of %q", text, err, want)
		}
	}
}

// Whatever parses must compile to SQL made only of our own words.
func FuzzParse(f *testing.F) {
	f.Add(`labels."a'b"="x'; --" AND NOT (phase=RUNNING OR machine_id=m-*) finished_at>2026-01-01 flags.a=true macs:x`)
	f.Add(`version>=1 -machine_id:*`)
	schema := Schema{
		"labels": {Type: Labels, Column: "labels"},
		"flags":  {Type: Flags, Column: "flags"},
		"macs":   {Type: List, Column: "macs"},
	}
	maps.Copy(schema, runSchema)
	ours := regexp.MustCompile(`^(\$\d+::\w+|[ ()<>=?@,0-]|''|"C"|` +
		`machine_id|phase|version|finished_at|labels|flags|macs|` +
		`true|TRUE|AND|OR|IS|NOT|NULL|LIKE|COLLATE|jsonb_array_length|jsonb_build_object)*$`)
	f.Fuzz(func(t *testing.T, text string) {
		parsed, err := Parse(text, schema)
		if err != nil {
			if fault.KindOf(err) != fault.InvalidArgument {
				t.Fatalf("%q gave %v", text, err)
			}
			return
		}
		if sql := parsed.SQL(&Args{}); !ours.MatchString(sql) {
			t.Fatalf("%q gave %s", text, sql)
		}
		if flat, err := Parse(text, runSchema); err == nil {
			flat.Match(sample)
		}
	})
}

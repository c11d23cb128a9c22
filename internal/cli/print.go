package cli

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"iter"
	"os"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/timestamppb"
)

// view is how a kind of resource looks in a table.
type view[T proto.Message] struct {
	// headings are separated by spaces.
	headings string
	row      func(T) []string
}

// print shows resources: as a table, as one JSON object per line, or as YAML documents.
func (v view[T]) print(a *app, items ...T) error {
	if a.format != "table" {
		for _, item := range items {
			if err := a.printWhole(item); err != nil {
				return err
			}
		}
		return nil
	}
	table := tabwriter.NewWriter(a.out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.ReplaceAll(v.headings, " ", "\t"))
	for _, item := range items {
		cells := v.row(item)
		for i, cell := range cells {
			oneLine := strings.Join(strings.Fields(cell), " ")
			cells[i] = cmp.Or(stripControls(oneLine), "-")
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

// printWhole prints every field of a message: as JSON if that was asked for, and else as YAML.
func (a *app) printWhole(item proto.Message) error {
	if a.format == "json" {
		text, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: true}.Marshal(item)
		if err != nil {
			return err
		}
		return json.NewEncoder(a.out).Encode(json.RawMessage(text))
	}
	text, err := toYAML(item)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(a.out, "---\n%s", text)
	return err
}

// printStream prints one line for each message, until Ctrl-C.
func printStream[T proto.Message](ctx context.Context, a *app, v view[T], stream iter.Seq2[T, error]) error {
	err := v.printLines(a, stream)
	if ctx.Err() != nil {
		return nil
	}
	return err
}

func (v view[T]) printLines(a *app, stream iter.Seq2[T, error]) error {
	for item, err := range stream {
		if err != nil {
			return err
		}
		if err := v.printLine(a, item); err != nil {
			return err
		}
	}
	return nil
}

func (v view[T]) printLine(a *app, item T) error {
	if a.format != "table" {
		return a.printWhole(item)
	}
	line := strings.Join(v.row(item), "  ")
	_, err := fmt.Fprintln(a.out, stripControls(line))
	return err
}

func toYAML(item proto.Message) ([]byte, error) {
	text, err := protojson.MarshalOptions{UseProtoNames: true}.Marshal(item)
	if err != nil {
		return nil, err
	}
	documents, err := parseJSON(text)
	if err != nil {
		return nil, err
	}
	blockStyle(documents[0])
	var out bytes.Buffer
	encoder := yaml.NewEncoder(&out)
	encoder.SetIndent(2)
	if err := encoder.Encode(documents[0]); err != nil {
		return nil, err
	}
	if err := encoder.Close(); err != nil {
		return nil, err
	}
	return out.Bytes(), nil
}

// blockStyle quotes a string only where the library would itself.
func blockStyle(node *yaml.Node) {
	node.Style = 0
	if node.Kind == yaml.ScalarNode && node.Tag == "!!str" {
		_ = node.Encode(node.Value) // a string always encodes
	}
	for _, child := range node.Content {
		blockStyle(child)
	}
}

// stripControls keeps text from a machine or another user from steering the terminal.
func stripControls(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			return -1
		}
		return r
	}, text)
}

func formatTime(ts *timestamppb.Timestamp) string {
	if ts == nil {
		return ""
	}
	return ts.AsTime().Local().Format(time.DateTime)
}

func formatElapsed(from, to *timestamppb.Timestamp) string {
	if from == nil || to == nil {
		return ""
	}
	return to.AsTime().Sub(from.AsTime()).Round(100 * time.Millisecond).String()
}

// warn writes to standard error, where it stays out of what a script reads.
func warn(warnings ...string) { warnEach("", warnings) }

// warnEach puts a prefix before each warning.
func warnEach(prefix string, warnings []string) {
	for _, warning := range warnings {
		fmt.Fprintln(os.Stderr, "warning:", stripControls(prefix+warning))
	}
}

package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/encoding/protojson"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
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
			if err := a.encode(item); err != nil {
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
			cells[i] = cmp.Or(plain(strings.Join(strings.Fields(cell), " ")), "-")
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

// result prints the reply of a call: v.result(a)(call()).
func (v view[T]) result(a *app) func(T, error) error {
	return func(item T, err error) error {
		if err != nil {
			return err
		}
		return v.print(a, item)
	}
}

// whole prints all of a reply, which in a table would not fit: a.whole(call()).
func (a *app) whole(item proto.Message, err error) error {
	if err != nil {
		return err
	}
	return a.encode(item)
}

func (a *app) encode(item proto.Message) error {
	text, err := protojson.MarshalOptions{UseProtoNames: true, EmitUnpopulated: a.format == "json"}.Marshal(item)
	if err != nil {
		return err
	}
	if a.format == "json" {
		return json.NewEncoder(a.out).Encode(json.RawMessage(text))
	}
	var document yaml.Node
	if err := yaml.Unmarshal(text, &document); err != nil {
		return err
	}
	blockStyle(&document)
	fmt.Fprintln(a.out, "---")
	encoder := yaml.NewEncoder(a.out)
	encoder.SetIndent(2)
	return cmp.Or(encoder.Encode(&document), encoder.Close())
}

// blockStyle drops JSON's braces, and its quotes wherever the library would not write them itself.
func blockStyle(node *yaml.Node) {
	if node.Style = 0; node.Kind == yaml.ScalarNode && node.Tag == "!!str" {
		_ = node.Encode(node.Value) // a string always encodes
	}
	for _, child := range node.Content {
		blockStyle(child)
	}
}

// plain keeps text from a machine or another user from steering the terminal.
func plain(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\n' && r != '\t' {
			return -1
		}
		return r
	}, text)
}

func when(ts *timestamppb.Timestamp) string {
	if ts == nil {
		return ""
	}
	return ts.AsTime().Local().Format(time.DateTime)
}

func took(from, to *timestamppb.Timestamp) string {
	if from == nil || to == nil {
		return ""
	}
	return to.AsTime().Sub(from.AsTime()).Round(100 * time.Millisecond).String()
}

type page interface{ GetNextPageToken() string }

// listCommand prints all pages of a list, or its first --limit items.
func listCommand[P page, T proto.Message](a *app, v view[T], items func(P) []T, fetch func(ctx context.Context, filter, token string) (P, error)) *cobra.Command {
	var filter string
	var limit int
	cmd := a.call("list", "List them", func(ctx context.Context, _ []string) error {
		return printPages(a, v, items, limit, func(token string) (P, error) { return fetch(ctx, filter, token) })
	})
	cmd.Flags().StringVar(&filter, "filter", "", `which to list, such as "labels.role=worker AND phase=READY"`)
	cmd.Flags().IntVar(&limit, "limit", 0, "the most to list; 0 for all")
	return cmd
}

func printPages[P page, T proto.Message](a *app, v view[T], items func(P) []T, limit int, fetch func(token string) (P, error)) error {
	var all []T
	for token := ""; ; {
		reply, err := fetch(token)
		if err != nil {
			return err
		}
		if all, token = append(all, items(reply)...), reply.GetNextPageToken(); limit > 0 && len(all) >= limit {
			return v.print(a, all[:limit]...)
		} else if token == "" {
			return v.print(a, all...)
		}
	}
}

// deleteCommand deletes by id, with --force if forceHelp says what that does.
func (a *app) deleteCommand(forceHelp string, remove func(ctx context.Context, id string, force bool) (*emptypb.Empty, error)) *cobra.Command {
	var force bool
	cmd := a.call("delete ID", "Delete one that nothing uses", func(ctx context.Context, args []string) error {
		_, err := remove(ctx, args[0], force)
		return err
	})
	if forceHelp != "" {
		cmd.Flags().BoolVar(&force, "force", false, forceHelp)
	}
	return cmd
}

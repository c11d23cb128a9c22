package cli

import (
	"context"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
)

// getCommand prints all of one resource, which in a table would not fit.
func getCommand[T proto.Message](a *app, word, short string, get getter[T]) *cobra.Command {
	return a.apiCommand("get "+word, short, func(ctx context.Context, args []string) error {
		item, err := get(ctx, args[0])
		if err != nil {
			return err
		}
		return a.printWhole(item)
	})
}

// listCommand prints all pages of a list, or its first --limit items.
func listCommand[T proto.Message](a *app, v view[T], sampleFilter string, list lister[T]) *cobra.Command {
	var filter string
	var limit int
	cmd := a.apiCommand("list", "List them", func(ctx context.Context, _ []string) error {
		items, err := listAll(ctx, list, filter, limit)
		if err != nil {
			return err
		}
		return v.print(a, items...)
	})
	cmd.Flags().StringVar(&filter, "filter", "", "which to list, such as '"+sampleFilter+"'")
	cmd.Flags().IntVar(&limit, "limit", 0, "the most to list; 0 for all")
	return cmd
}

// addFileCommand is an "add" command that reads a file into item, and stores that.
func addFileCommand[T proto.Message](a *app, v view[T], item T, put putter[T]) *cobra.Command {
	var file string
	cmd := a.apiCommand("add", "Store the one in a YAML or JSON file", func(ctx context.Context, _ []string) error {
		if err := a.readResource(file, item); err != nil {
			return err
		}
		stored, err := put(ctx, item)
		if err != nil {
			return err
		}
		return v.print(a, stored)
	})
	cmd.Flags().StringVarP(&file, "file", "f", "", "the file; - for standard input")
	_ = cmd.MarkFlagRequired("file")
	return cmd
}

// forcePastPlans is the help of --force for what a plan can name.
const forcePastPlans = "delete it although a plan names it"

// deleteCommand deletes by id, with --force if forceHelp says what that does.
func (a *app) deleteCommand(word, forceHelp string, remove func(ctx context.Context, id string, force bool) error) *cobra.Command {
	var force bool
	cmd := a.apiCommand("delete "+word, "Delete one that nothing uses", func(ctx context.Context, args []string) error {
		return remove(ctx, args[0], force)
	})
	if forceHelp != "" {
		cmd.Flags().BoolVar(&force, "force", false, forceHelp)
	}
	return cmd
}

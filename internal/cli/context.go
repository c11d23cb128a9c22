package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"
	"go.yaml.in/yaml/v3"
	"google.golang.org/protobuf/types/known/structpb"

	"github.com/metalrun/metalrun/internal/process/config"
)

// devContext is always there, and means the "metalrun dev" that was started last.
const devContext = "dev"

// contexts is the user's file of named APIs.
type contexts struct {
	Current  string            `yaml:"current"`
	Contexts map[string]target `yaml:"contexts"`
}

func contextsPath() string { return filepath.Join(config.UserDir(), "contexts.yaml") }

func readContexts() (saved contexts, err error) {
	if err = config.ReadFile(contextsPath(), &saved); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	if saved.Contexts == nil {
		saved.Contexts = map[string]target{}
	}
	return saved, err
}

func (c contexts) find(name string) (target, error) {
	t, ok := c.Contexts[name]
	if !ok && name != devContext {
		return t, fmt.Errorf("there is no context %q; see: metalrun context list", name)
	}
	return t, nil
}

func editContexts(edit func(*contexts) error) error {
	saved, err := readContexts()
	if err != nil {
		return err
	}
	if err := edit(&saved); err != nil {
		return err
	}
	text, err := yaml.Marshal(saved)
	if err != nil {
		return err
	}
	return config.WritePrivate(contextsPath(), text)
}

func (a *app) contextCommand() *cobra.Command {
	return group("context", "Keep the APIs that you use, by name",
		a.addContextCommand(),
		a.local("use CONTEXT", `Make one the current context; "dev" is the local metalrun dev`, func(_ context.Context, args []string) error {
			return editContexts(func(c *contexts) error {
				_, err := c.find(args[0])
				c.Current = args[0]
				return err
			})
		}),
		a.local("delete CONTEXT", "Forget one", func(_ context.Context, args []string) error {
			return editContexts(func(c *contexts) error {
				_, err := c.find(args[0])
				if delete(c.Contexts, args[0]); c.Current == args[0] {
					c.Current = ""
				}
				return err
			})
		}),
		a.local("list", "List them", func(context.Context, []string) error {
			saved, err := readContexts()
			var rows []*structpb.Struct
			for _, name := range slices.Sorted(maps.Keys(saved.Contexts)) {
				rows = append(rows, &structpb.Struct{Fields: map[string]*structpb.Value{
					"name": structpb.NewStringValue(name), "url": structpb.NewStringValue(saved.Contexts[name].URL), "current": structpb.NewBoolValue(name == saved.Current),
				}})
			}
			if err != nil {
				return err
			}
			return view[*structpb.Struct]{"CONTEXT URL CURRENT", func(row *structpb.Struct) []string {
				f := row.GetFields()
				return []string{f["name"].GetStringValue(), f["url"].GetStringValue(), fmt.Sprint(f["current"].GetBoolValue())}
			}}.print(a, rows...)
		}))
}

func (a *app) addContextCommand() *cobra.Command {
	var t target
	cmd := a.local("add NAME", "Store one, or replace it, and make it the current context", func(_ context.Context, args []string) (err error) {
		if args[0] == devContext {
			return errors.New(`the name "dev" stands for the local metalrun dev; choose another`)
		}
		if t.TokenFile == "-" {
			t.TokenFile = ""
			if t.Token, err = a.readSecret("-"); err != nil || t.Token == "" {
				return cmp.Or(err, errors.New("standard input has no token"))
			}
		}
		for _, path := range []*string{&t.TokenFile, &t.CAFile, &t.CertFile, &t.KeyFile} {
			if *path == "" {
				continue
			}
			if _, err := os.Stat(*path); err != nil {
				return err
			}
			if *path, err = filepath.Abs(*path); err != nil {
				return err
			}
		}
		return editContexts(func(c *contexts) error {
			c.Contexts[args[0]], c.Current = t, args[0]
			return nil
		})
	})
	cmd.Example = "  metalrun context add prod --url https://metalrun.example.com:7400 --token-file ~/.metalrun-token"
	cmd.Flags().StringVar(&t.URL, "url", "", "address of the API")
	cmd.Flags().StringVar(&t.TokenFile, "token-file", "", "file with the token, read at each call; - stores one from standard input")
	cmd.Flags().StringVar(&t.CAFile, "ca-file", "", "authority of the API's certificate, if the system does not know it")
	cmd.Flags().StringVar(&t.CertFile, "cert-file", "", "client certificate, if the API asks for one")
	cmd.Flags().StringVar(&t.KeyFile, "key-file", "", "key of that certificate")
	_, _ = cmd.MarkFlagRequired("url"), cmd.MarkFlagRequired("token-file")
	return cmd
}

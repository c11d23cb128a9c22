package cli

import (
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

func readContexts() (contexts, error) {
	var saved contexts
	err := config.ReadFile(contextsPath(), &saved)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return saved, err
	}
	if saved.Contexts == nil {
		saved.Contexts = map[string]target{}
	}
	return saved, nil
}

func (c contexts) names() []string { return slices.Sorted(maps.Keys(c.Contexts)) }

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

var contextView = view[*structpb.Struct]{"CONTEXT URL CURRENT", func(row *structpb.Struct) []string {
	f := row.GetFields()
	return []string{f["name"].GetStringValue(), f["url"].GetStringValue(), fmt.Sprint(f["current"].GetBoolValue())}
}}

func (a *app) contextCommand() *cobra.Command {
	return group("context", "Keep the APIs that you use, by name",
		a.addContextCommand(),
		a.localCommand("use CONTEXT", `Make one the current context; "dev" is the local metalrun dev`, useContext),
		a.localCommand("delete CONTEXT", "Forget one", deleteContext),
		a.localCommand("list", "List them", a.printContexts),
	)
}

func useContext(_ context.Context, args []string) error {
	name := args[0]
	return editContexts(func(c *contexts) error {
		if _, err := c.find(name); err != nil {
			return err
		}
		c.Current = name
		return nil
	})
}

func deleteContext(_ context.Context, args []string) error {
	name := args[0]
	return editContexts(func(c *contexts) error {
		if _, err := c.find(name); err != nil {
			return err
		}
		delete(c.Contexts, name)
		if c.Current == name {
			c.Current = ""
		}
		return nil
	})
}

func (a *app) printContexts(context.Context, []string) error {
	saved, err := readContexts()
	if err != nil {
		return err
	}
	var rows []*structpb.Struct
	for _, name := range saved.names() {
		rows = append(rows, &structpb.Struct{Fields: map[string]*structpb.Value{
			"name":    structpb.NewStringValue(name),
			"url":     structpb.NewStringValue(saved.Contexts[name].URL),
			"current": structpb.NewBoolValue(name == saved.Current),
		}})
	}
	return contextView.print(a, rows...)
}

func (a *app) addContextCommand() *cobra.Command {
	var t target
	add := func(_ context.Context, args []string) error { return a.addContext(args[0], t) }
	cmd := a.localCommand("add NAME", "Store one, or replace it, and make it the current context", add)
	cmd.Example = "  metalrun context add prod --url https://metalrun.example.com:7400 --token-file ~/.metalrun-token"
	cmd.Flags().StringVar(&t.URL, "url", "", "address of the API")
	cmd.Flags().StringVar(&t.TokenFile, "token-file", "", "file with the token, read at each call; - stores one from standard input")
	cmd.Flags().StringVar(&t.CAFile, "ca-file", "", "authority of the API's certificate, if the system does not know it")
	cmd.Flags().StringVar(&t.CertFile, "cert-file", "", "client certificate, if the API asks for one")
	cmd.Flags().StringVar(&t.KeyFile, "key-file", "", "key of that certificate")
	_ = cmd.MarkFlagRequired("url")
	_ = cmd.MarkFlagRequired("token-file")
	return cmd
}

func (a *app) addContext(name string, t target) error {
	if name == devContext {
		return errors.New(`the name "dev" stands for the local metalrun dev; choose another`)
	}
	if t.TokenFile == "-" {
		token, err := a.readSecret("-")
		if err != nil {
			return err
		}
		if token == "" {
			return errors.New("standard input has no token")
		}
		t.Token = token
		t.TokenFile = ""
	}
	for _, path := range []*string{&t.TokenFile, &t.CAFile, &t.CertFile, &t.KeyFile} {
		if *path == "" {
			continue
		}
		if _, err := os.Stat(*path); err != nil {
			return err
		}
		absolute, err := filepath.Abs(*path)
		if err != nil {
			return err
		}
		*path = absolute
	}
	return editContexts(func(c *contexts) error {
		c.Contexts[name] = t
		c.Current = name
		return nil
	})
}

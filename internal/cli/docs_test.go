package cli

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

// Every command that the help and the docs show must exist, with its flags and its number of arguments.
func TestTheCommandsInExamplesParse(t *testing.T) {
	var texts []string
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		if texts = append(texts, cmd.Example); cmd.Example == "" && !cmd.HasSubCommands() {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(Command())
	pages, _ := filepath.Glob("../../docs/*.md")
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(text, -1) {
			texts = append(texts, string(block[1]))
		}
	}
	script := regexp.MustCompile(`'[^']*'|"[^"]*"`).ReplaceAllString(strings.ReplaceAll(strings.Join(texts, "\n"), "\\\n", ""), "quoted")
	lines := regexp.MustCompile(`(?m)(?:^|\|) *(?:bin/)?metalrun ([^\n|<>#]*)`).FindAllStringSubmatch(script, -1)
	if len(lines) < 100 {
		t.Fatalf("only %d commands were found", len(lines))
	}
	for _, line := range lines {
		cmd, args, err := Command().Find(strings.Fields(line[1]))
		if err == nil && !cmd.DisableFlagParsing {
			err = cmp.Or(cmd.ParseFlags(args), cmd.ValidateArgs(cmd.Flags().Args()), cmd.ValidateRequiredFlags())
		}
		if err != nil {
			t.Errorf("metalrun %s: %v", line[1], err)
		}
	}
}

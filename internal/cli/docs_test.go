package cli

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

var (
	shellBlock      = regexp.MustCompile("(?s)```sh\n(.*?)```")
	quotedWord      = regexp.MustCompile(`'[^']*'|"[^"]*"`)
	metalrunCommand = regexp.MustCompile(`(?m)(?:^|\|) *(?:bin/)?metalrun ([^\n|<>#]*)`)
)

// Every command that the help and the docs show must exist, with its flags and its number of arguments.
// test/docs also runs those whose output a page shows.
func TestTheCommandsInExamplesParse(t *testing.T) {
	examples := examplesInHelp(t, Command())
	examples = append(examples, examplesInDocs(t)...)
	script := strings.Join(examples, "\n")
	script = strings.ReplaceAll(script, "\\\n", "")
	script = quotedWord.ReplaceAllString(script, "quoted")

	lines := metalrunCommand.FindAllStringSubmatch(script, -1)
	if len(lines) < 100 {
		t.Fatalf("only %d commands were found", len(lines))
	}
	for _, line := range lines {
		if err := parseExample(line[1]); err != nil {
			t.Errorf("metalrun %s: %v", line[1], err)
		}
	}
}

func examplesInHelp(t *testing.T, cmd *cobra.Command) []string {
	if cmd.Example == "" && !cmd.HasSubCommands() {
		t.Errorf("%s has no example", cmd.CommandPath())
	}
	examples := []string{cmd.Example}
	for _, sub := range cmd.Commands() {
		examples = append(examples, examplesInHelp(t, sub)...)
	}
	return examples
}

func examplesInDocs(t *testing.T) []string {
	pages, err := filepath.Glob("../../docs/*.md")
	if err != nil {
		t.Fatal(err)
	}
	var examples []string
	for _, page := range append(pages, "../../README.md") {
		text, err := os.ReadFile(page)
		if err != nil {
			t.Fatal(err)
		}
		for _, block := range shellBlock.FindAllSubmatch(text, -1) {
			examples = append(examples, string(block[1]))
		}
	}
	return examples
}

func parseExample(line string) error {
	cmd, args, err := Command().Find(strings.Fields(line))
	if err != nil {
		return err
	}
	if cmd.DisableFlagParsing {
		return nil
	}
	if err := cmd.ParseFlags(args); err != nil {
		return err
	}
	if err := cmd.ValidateArgs(cmd.Flags().Args()); err != nil {
		return err
	}
	return cmd.ValidateRequiredFlags()
}

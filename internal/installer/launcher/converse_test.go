package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/metalrun/metalrun/internal/boot/launch"
)

// These tests must never use runningOS, which would restart their host.

// notes is a system that lists what it is asked, and refuses one thing.
type notes struct {
	done    []string
	refuses string
}

func (n *notes) do(what string) error {
	n.done = append(n.done, what)
	if what == n.refuses {
		return errors.New("no " + what)
	}
	return nil
}

func (n *notes) survey(context.Context, *launch.Survey) (*launch.Findings, error) {
	return &launch.Findings{}, n.do("survey")
}
func (n *notes) load(context.Context, *launch.Load) error { return n.do("load") }
func (n *notes) start(*launch.Start) error                { return n.do("start") }
func (n *notes) unload() error                            { return n.do("unload") }

func TestAKernelStaysLoadedOnlyIfTheOSIsStopping(t *testing.T) {
	for name, c := range map[string]struct{ orders, refuses, want, lastReply string }{
		"all orders":              {"Survey Load Start", "", "survey load start", `"Refusal":""`},
		"a check":                 {"Survey", "", "survey", "Findings"},
		"an executor that dies":   {"Survey Load", "", "survey load unload", `"Refusal":""`},
		"a systemd that refuses":  {"Survey Load Start", "start", "survey load start unload", "no start"},
		"a kernel that refuses":   {"Survey Load", "load", "survey load", "no load"},
		"a start with no survey":  {"Start", "", "", "does not know"},
		"an order that's unknown": {"Survey Load Dance", "", "survey load unload", "does not know"},
	} {
		t.Run(name, func(t *testing.T) {
			host := &notes{refuses: c.refuses}
			in, orders := io.Pipe()
			replies, out := io.Pipe()
			ended := make(chan error)
			go func() { ended <- converse(in, out, host) }()
			lines := bufio.NewScanner(replies)
			lines.Scan()
			for order := range strings.FieldsSeq(c.orders) {
				fmt.Fprintf(orders, `{%q: {}}`+"\n", order)
				lines.Scan()
			}
			orders.Close()
			err := <-ended
			if got := strings.Join(host.done, " "); err != nil || got != c.want || !strings.Contains(lines.Text(), c.lastReply) {
				t.Fatalf("it did %q, replied %s, and ended with %v", got, lines.Text(), err)
			}
		})
	}
}

package netplan

import (
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/metalrun/metalrun/internal/text/yamltree"
)

// These read the values of a netplan file as netplan does, to which every scalar is text, quoted or not.

func errorAt(node *yaml.Node, format string, args ...any) error {
	return fmt.Errorf("line %d: %s", node.Line, fmt.Sprintf(format, args...))
}

func eachKey(node *yaml.Node, what string, read func(key, value *yaml.Node) error) error {
	if node.Kind != yaml.MappingNode {
		return errorAt(node, "%s must be a mapping; write {} for an empty one", what)
	}
	for key, value := range yamltree.Pairs(node) {
		if err := read(key, value); err != nil {
			return err
		}
	}
	return nil
}

func eachItem(node *yaml.Node, read func(item *yaml.Node) error) error {
	if node.Kind != yaml.SequenceNode {
		return errorAt(node, "a list is needed here, such as [a, b]")
	}
	for _, item := range node.Content {
		if err := read(item); err != nil {
			return err
		}
	}
	return nil
}

func readList[T any](node *yaml.Node, read func(*yaml.Node) (T, error)) ([]T, error) {
	var values []T
	err := eachItem(node, func(item *yaml.Node) error {
		value, err := read(item)
		if err != nil {
			return err
		}
		values = append(values, value)
		return nil
	})
	return values, err
}

var (
	plainName = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9._+@-]{0,99}$`)
	plainWord = regexp.MustCompile(`^[A-Za-z0-9._+@*?~!\[\]-]{1,255}$`)
)

func readName(node *yaml.Node) (string, error) {
	if !plainName.MatchString(node.Value) {
		return "", errorAt(node, "%.40q is not the name of a link: letters, digits and . _ + @ -", node.Value)
	}
	return node.Value, nil
}

// readWord reads a name, a domain or a glob.
func readWord(node *yaml.Node) (string, error) {
	if !plainWord.MatchString(node.Value) {
		return "", errorAt(node, "%.40q is not a single word", node.Value)
	}
	return node.Value, nil
}

func readIP(node *yaml.Node) (netip.Addr, error) {
	addr, err := netip.ParseAddr(node.Value)
	if err != nil || addr.Zone() != "" {
		return addr, errorAt(node, "%.50q is not an IP address", node.Value)
	}
	return addr, nil
}

func readNumber(node *yaml.Node, limit int) (int, error) {
	n, err := strconv.Atoi(node.Value)
	if err != nil || n < 0 || n > limit {
		return 0, errorAt(node, "%.40q is not a number from 0 to %d", node.Value, limit)
	}
	return n, nil
}

func readBool(node *yaml.Node) (bool, error) {
	switch strings.ToLower(node.Value) {
	case "true", "yes", "on", "y":
		return true, nil
	case "false", "no", "off", "n":
		return false, nil
	}
	return false, errorAt(node, "%.40q is not true or false", node.Value)
}

// The rest read a parameter of a bond or a bridge into the text that NetworkManager takes.

func readSwitch(node *yaml.Node) (string, error) {
	on, err := readBool(node)
	return strconv.FormatBool(on), err
}

func readCount(node *yaml.Node) (string, error) {
	n, err := readNumber(node, 65535)
	return strconv.Itoa(n), err
}

func oneOf(choices ...string) func(*yaml.Node) (string, error) {
	return func(node *yaml.Node) (string, error) {
		if !slices.Contains(choices, node.Value) {
			return "", errorAt(node, "%.40q is not one of %s", node.Value, strings.Join(choices, ", "))
		}
		return node.Value, nil
	}
}

// timeIn reads a time such as 200ms, or a bare count of units.
func timeIn(unit time.Duration) func(*yaml.Node) (string, error) {
	return func(node *yaml.Node) (string, error) {
		if n, err := strconv.Atoi(node.Value); err == nil && n >= 0 {
			return strconv.Itoa(n), nil
		}
		span, err := time.ParseDuration(strings.Replace(node.Value, "min", "m", 1))
		if err != nil || span < 0 {
			return "", errorAt(node, "%.40q is not a time, such as 100 or 200ms", node.Value)
		}
		return strconv.Itoa(int(span / unit)), nil
	}
}

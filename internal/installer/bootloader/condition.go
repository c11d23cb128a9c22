package bootloader

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// test is GRUB's command of that name, without parentheses.
func (g *grub) test(args []string) (bool, error) {
	if before, after, found := cutAt(args, "-o"); found {
		holds, err := g.test(before)
		if err != nil || holds {
			return holds, err
		}
		return g.test(after)
	}
	if before, after, found := cutAt(args, "-a"); found {
		holds, err := g.test(before)
		if err != nil || !holds {
			return false, err
		}
		return g.test(after)
	}

	switch {
	case len(args) == 0:
		return false, nil
	case len(args) == 1:
		return args[0] != "", nil
	case args[0] == "!":
		holds, err := g.test(args[1:])
		return !holds, err
	case len(args) == 2 && args[0] == "-n":
		return args[1] != "", nil
	case len(args) == 2 && args[0] == "-z":
		return args[1] == "", nil
	case len(args) == 2 && slices.Contains([]string{"-e", "-f", "-d", "-s"}, args[0]):
		return g.testFile(args[0], args[1])
	case len(args) == 3:
		if holds, known := comparisons(args[0], args[2])[args[1]]; known {
			return holds, nil
		}
	}
	return false, fmt.Errorf("the test [ %.100s ] is not understood", strings.Join(args, " "))
}

func cutAt(args []string, operator string) (before, after []string, found bool) {
	index := slices.Index(args, operator)
	if index < 0 {
		return nil, nil, false
	}
	return args[:index], args[index+1:], true
}

// comparisons has the result of each operator.
func comparisons(left, right string) map[string]bool {
	a, _ := strconv.Atoi(left) // to GRUB, what is no number is 0
	b, _ := strconv.Atoi(right)
	return map[string]bool{
		"=": left == right, "==": left == right, "!=": left != right,
		"-eq": a == b, "-ne": a != b, "-lt": a < b, "-le": a <= b, "-gt": a > b, "-ge": a >= b,
	}
}

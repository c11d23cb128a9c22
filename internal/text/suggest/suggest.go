// Package suggest finds the name that a mistyped one was meant to be.
package suggest

import (
	"fmt"
	"strings"
)

// Nearest returns the name that is the fewest slips of the pen from typed, or "" if none is near.
func Nearest(typed string, names []string) string {
	// A short name is near too many others to allow it more than one slip.
	limit := min(1+len(typed)/6, 3)
	best := ""
	for _, name := range names {
		if len(name) > len(typed)+limit || len(typed) > len(name)+limit {
			continue
		}
		slips := distance(strings.ToLower(typed), strings.ToLower(name))
		if slips <= limit {
			best = name
			limit = slips - 1 // only a nearer one replaces it
		}
	}
	return best
}

// Hint is the end of an error about a name that does not exist: a question if another is near, and otherwise "".
func Hint(typed string, names []string) string {
	if nearest := Nearest(typed, names); nearest != "" {
		return fmt.Sprintf("; did you mean %q?", nearest)
	}
	return ""
}

// distance counts the insertions, deletions, changes and swaps of neighbours that turn a into b.
func distance(a, b string) int {
	// cost[i][j] is the distance between a[:i] and b[:j].
	cost := make([][]int, len(a)+1)
	for i := range cost {
		cost[i] = make([]int, len(b)+1)
		for j := range cost[i] {
			if i == 0 || j == 0 {
				cost[i][j] = i + j
				continue
			}
			change := cost[i-1][j-1]
			if a[i-1] != b[j-1] {
				change++
			}
			cost[i][j] = min(change, cost[i-1][j]+1, cost[i][j-1]+1)
			if i > 1 && j > 1 && a[i-1] == b[j-2] && a[i-2] == b[j-1] {
				cost[i][j] = min(cost[i][j], cost[i-2][j-2]+1)
			}
		}
	}
	return cost[len(a)][len(b)]
}

package sheet

import (
	"regexp"
	"strings"
)

// damaged matches what a spreadsheet leaves of a value that it took for a number, or could not compute.
var damaged = regexp.MustCompile(`(?i)^(\d([.,]\d+)?E\+\d+|#{3,}|#(N/A|NAME\?|REF!|VALUE!|NUM!|NULL!|DIV/0!))$`)

// protect puts an apostrophe before text that a spreadsheet would run as a formula, or that would not be
// read back as it is.
func protect(text string) string {
	if start := trim(text); start != "" && (strings.ContainsRune(`=+-@'＝＋－＠`, []rune(start)[0]) || damaged.MatchString(start)) {
		return "'" + start
	}
	return trim(text)
}

// unprotect undoes that, and the ="text" with which other programs keep a number as it is.
func unprotect(cell string) string {
	if len(cell) >= len(`=""`) && strings.HasPrefix(cell, `="`) && strings.HasSuffix(cell, `"`) {
		return cell[2 : len(cell)-1]
	}
	return strings.TrimPrefix(cell, "'")
}

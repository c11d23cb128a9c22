package cli

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"sync"

	"golang.org/x/term"
)

// screen writes lines, and on a terminal keeps a panel beneath them that is drawn anew.
type screen struct {
	out io.Writer
	// terminal is nil elsewhere.
	terminal *os.File

	mu    sync.Mutex
	panel []string
	drawn int
}

func newScreen(out io.Writer) *screen {
	s := &screen{out: out}
	if file, ok := out.(*os.File); ok && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		s.terminal = file
	}
	return s
}

// progress is the screen for what a command shows on its way. It leaves stdout to -o json and yaml.
func (a *app) progress() *screen {
	if a.format != "table" {
		return newScreen(os.Stderr)
	}
	return newScreen(a.out)
}

// line writes a line that stays.
func (s *screen) line(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draw(plain(fmt.Sprintf(format, args...)) + "\n")
}

// show replaces the panel. With no lines it takes it away.
func (s *screen) show(panel ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.panel = panel
	s.draw("")
}

// status is the panel on a terminal, and a line elsewhere.
func (s *screen) status(done, total int64, text string) {
	if s.terminal == nil {
		s.line("%s", text)
	}
	s.show(bar(done, total) + " " + text)
}

func (s *screen) draw(text string) {
	if s.terminal != nil {
		if s.drawn > 0 {
			text = fmt.Sprintf("\r\x1b[%dA\x1b[J", s.drawn) + text
		}
		// A panel that wraps or scrolls could not be wiped.
		width, height, _ := term.GetSize(int(s.terminal.Fd()))
		panel := s.panel[max(len(s.panel)-cmp.Or(height, 24)+1, 0):]
		for _, line := range panel {
			text += clip(line, cmp.Or(width, 80)-1) + "\n"
		}
		s.drawn = len(panel)
	}
	_, _ = io.WriteString(s.out, text)
}

// clip cuts text to one line of so many columns. It counts two for any character that may be wide.
func clip(text string, columns int) string {
	text = strings.NewReplacer("\n", " ", "\t", " ").Replace(plain(text))
	for i, r := range text {
		if columns--; r >= 0x2e80 {
			columns--
		}
		if columns < 0 {
			return text[:i]
		}
	}
	return text
}

func bar(done, total int64) string {
	const width = 24
	share := min(max(float64(done)/float64(max(total, 1)), 0), 1)
	return fmt.Sprintf("%s%s %3.0f%%", strings.Repeat("█", int(share*width)), strings.Repeat("░", width-int(share*width)), math.Floor(share*100))
}

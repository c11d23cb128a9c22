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
	// drawn is how many lines of the panel are on the terminal.
	drawn int
}

func newScreen(out io.Writer) *screen {
	s := &screen{out: out}
	file, isFile := out.(*os.File)
	if isFile && term.IsTerminal(int(file.Fd())) && os.Getenv("TERM") != "dumb" {
		s.terminal = file
	}
	return s
}

// progressScreen is the screen for what a command shows on its way. It leaves stdout to -o json and yaml.
func (a *app) progressScreen() *screen {
	if a.format != "table" {
		return newScreen(os.Stderr)
	}
	return newScreen(a.out)
}

// line writes a line that stays.
func (s *screen) line(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.draw(stripControls(fmt.Sprintf(format, args...)) + "\n")
}

func (s *screen) clearPanel() { s.setPanel() }

func (s *screen) setPanel(panel ...string) {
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
	s.setPanel(progressBar(done, total) + " " + text)
}

// draw wipes the panel, writes text, and draws the panel again beneath that. It needs s.mu.
func (s *screen) draw(text string) {
	if s.terminal == nil {
		_, _ = io.WriteString(s.out, text)
		return
	}
	if s.drawn > 0 {
		text = fmt.Sprintf("\r\x1b[%dA\x1b[J", s.drawn) + text
	}
	// A panel that wraps or scrolls could not be wiped.
	width, height, _ := term.GetSize(int(s.terminal.Fd()))
	mostColumns := cmp.Or(width, 80) - 1
	mostLines := cmp.Or(height, 24) - 1
	panel := s.panel
	if len(panel) > mostLines {
		panel = panel[len(panel)-mostLines:]
	}
	for _, line := range panel {
		text += clip(line, mostColumns) + "\n"
	}
	s.drawn = len(panel)
	_, _ = io.WriteString(s.out, text)
}

// clip cuts text to one line of so many columns. It counts two for any character that may be wide.
func clip(text string, columns int) string {
	const firstWide = 0x2e80
	text = strings.NewReplacer("\n", " ", "\t", " ").Replace(stripControls(text))
	for i, r := range text {
		columns--
		if r >= firstWide {
			columns--
		}
		if columns < 0 {
			return text[:i]
		}
	}
	return text
}

func progressBar(done, total int64) string {
	const width = 24
	fraction := float64(done) / float64(max(total, 1))
	fraction = min(max(fraction, 0), 1)
	filled := int(fraction * width)
	bar := strings.Repeat("█", filled) + strings.Repeat("░", width-filled)
	return fmt.Sprintf("%s %3.0f%%", bar, math.Floor(fraction*100))
}

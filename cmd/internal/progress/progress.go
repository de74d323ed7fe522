// Package progress draws a one-line progress bar on a terminal. Start with Start.
package progress

import (
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

const (
	redraw = 100 * time.Millisecond
	// delay keeps quick work from flashing a bar.
	delay = 200 * time.Millisecond
)

// Bar follows one piece of work on standard error. Off a terminal it draws nothing.
type Bar struct {
	label string

	mu      sync.Mutex // guards the fields below, and the bar's writes to the terminal
	timer   *time.Timer
	stopped bool
	drawn   int // columns
	phase   client.Phase
	since   time.Time
	part    float64
}

// Start begins a bar. Call Stop before printing anything else.
func Start(label string) *Bar {
	b := &Bar{label: cli.Printable(label), phase: "waiting", since: time.Now()}
	b.stopped = !term.IsTerminal(int(os.Stderr.Fd())) || os.Getenv("TERM") == "dumb"
	if !b.stopped {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.timer = time.AfterFunc(delay, b.draw)
	}
	return b
}

// Update is a client.Progress.
func (b *Bar) Update(phase client.Phase, done, total int64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if phase != b.phase {
		b.phase, b.since = phase, time.Now()
	}
	b.part = min(max(float64(done)/float64(max(total, 1)), 0), 1)
}

func (b *Bar) draw() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.stopped {
		return
	}
	columns, _, err := term.GetSize(int(os.Stderr.Fd()))
	if err != nil || columns < 1 {
		columns = 80
	}
	b.drawn = max(columns-3, 1) // so that the echo of Ctrl-C does not wrap
	fmt.Fprint(os.Stderr, "\r", line(b.label, b.phase, b.part, time.Since(b.since), b.drawn))
	b.timer.Reset(redraw)
}

// line lays the bar out in exactly that many columns. It keeps to ASCII, whose
// width is known.
func line(label string, phase client.Phase, part float64, elapsed time.Duration, columns int) string {
	const cells = 24
	full := int(part * cells)
	left := ""
	if elapsed > time.Second && part > 0.01 && part < 1 {
		left = units.FormatDuration(time.Duration(float64(elapsed)*(1-part)/part).Truncate(time.Second)+time.Second) + " left"
	}
	text := fmt.Sprintf("%-11s [%s%s] %3d%% %-11s ", phase, strings.Repeat("=", full), strings.Repeat(" ", cells-full), int(part*100), left)
	text += strings.Map(func(r rune) rune {
		if r > '~' {
			return '?'
		}
		return r
	}, label)
	return fmt.Sprintf("%-*.*s", columns, columns, text)
}

// Stop clears the bar. It may be called again.
func (b *Bar) Stop() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.stopped && b.drawn > 0 {
		fmt.Fprint(os.Stderr, "\r", strings.Repeat(" ", b.drawn), "\r")
	}
	b.stopped = true
}

// Phase returns the phase of the last update.
func (b *Bar) Phase() client.Phase {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.phase
}

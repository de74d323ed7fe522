package walrus

import (
	"bytes"
	"encoding/json"
	"fmt"
	"iter"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

// show prints a result: value with --json, and otherwise what forPeople writes.
func (a *app) show(value any, forPeople func(*page)) error {
	if a.json {
		return printJSON(value)
	}
	return printPage(forPeople)
}

func printJSON(value any) error { return printJSONBetween("", value, "", "\n") }

// printJSONList is printJSON for a list that is too long to hold.
func printJSONList[T, O any](items iter.Seq[T], output func(T) O) error {
	before, end := "[\n  ", "[]"
	for item := range items {
		if err := printJSONBetween(before, output(item), "  ", ""); err != nil {
			return err
		}
		before, end = ",\n  ", "\n]"
	}
	_, err := fmt.Println(end)
	return err
}

func printJSONBetween(before string, value any, indent, after string) error {
	text, err := json.MarshalIndent(value, indent, "  ")
	if err == nil {
		_, err = fmt.Print(before, printableJSON(text), after)
	}
	return err
}

func printableJSON(text []byte) string {
	// JSON allows some control characters in strings, and a terminal obeys them.
	var safe bytes.Buffer
	for _, r := range string(text) {
		if r == '\n' || unicode.IsGraphic(r) {
			safe.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&safe, `\u%04x`, unit)
		}
	}
	return safe.String()
}

// page collects text for people. It replaces control characters, since the text may come from peers.
type page struct{ columns *tabwriter.Writer }

func printPage(write func(*page)) error {
	var text bytes.Buffer
	p := &page{tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)}
	write(p)
	_ = p.columns.Flush() // a bytes.Buffer cannot fail
	return cli.Print(text.Bytes())
}

func (p *page) line(format string, args ...any) { p.row(fmt.Sprintf(format, args...)) }

// field adds an indented name and value.
func (p *page) field(name, format string, args ...any) {
	p.row("  "+name, fmt.Sprintf(format, args...))
}

// row adds cells, which line up with those of the rows next to it.
func (p *page) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = cli.Printable(cell)
	}
	fmt.Fprintln(p.columns, strings.Join(cells, "\t"))
}

const timeLayout = "2006-01-02 15:04 MST"

// expiry says in words when a blob with that end epoch expires.
func expiry(state *chain.State, end chain.Epoch) string {
	if end <= state.Epoch {
		return fmt.Sprintf("expired in epoch %d", end)
	}
	at := client.EpochStart(state, end)
	if time.Until(at) <= 0 {
		return fmt.Sprintf("in epoch %d, which is due", end)
	}
	return fmt.Sprintf("in epoch %d, about %s (%s from now)", end, at.Format(timeLayout), units.FormatDuration(time.Until(at).Round(time.Second)))
}

// someFailed returns the final error of a command that has already printed each failure.
func someFailed(failed, total int, noun string) error {
	if failed == 0 {
		return nil
	}
	if total == 1 {
		return cli.ErrReported
	}
	return fmt.Errorf("%d of %s failed", failed, units.Count(total, noun))
}

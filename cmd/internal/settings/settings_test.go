package settings

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/spf13/pflag"
)

func newFlags() *pflag.FlagSet {
	flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
	AddConfigFlag(flags)
	flags.String("name", "", "")
	flags.Int("shards", 0, "")
	flags.Bool("port-map", true, "")
	flags.StringSlice("join", nil, "")
	PathVar(flags, new(string), "data-dir", "")
	return flags
}

// apply returns the flags' values, with DIR for the config file's directory.
func apply(t *testing.T, config string, args ...string) (string, error) {
	dir, flags := t.TempDir(), newFlags()
	path := filepath.Join(dir, "config.yaml")
	if err := os.WriteFile(path, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	if err := flags.Parse(append(args, "--config", path)); err != nil {
		t.Fatal(err)
	}
	err := Apply(flags)
	var values []string
	for _, name := range []string{"name", "shards", "port-map", "join", "data-dir"} {
		values = append(values, flags.Lookup(name).Value.String())
	}
	return filepath.ToSlash(strings.ReplaceAll(strings.Join(values, " "), dir, "DIR")), err
}

const sample = "# A node.\nname: Zoë\nshards: 10\nport_map: No\njoin:\n  - /a\n  - /b\ndata-dir: data\n"

func TestFilesAsPeopleSaveThem(t *testing.T) {
	windows := "\uFEFF" + strings.ReplaceAll(sample, "\n", "\r\n")
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune(windows)))
	for _, config := range []string{sample, windows, string(wide), "---\n" + sample + "---\n"} {
		if got, err := apply(t, config); got != "Zoë 10 false [/a,/b] DIR/data" || err != nil {
			t.Errorf("%q gave %q and %v", config, got, err)
		}
	}
}

func TestFlagsBeatVariablesBeatTheFile(t *testing.T) {
	t.Setenv("WALRUS_NAME", "variable")
	t.Setenv("WALRUS_JOIN", "/c, /d")
	if got, err := apply(t, sample, "--name", "flag"); got != "flag 10 false [/c,/d] DIR/data" || err != nil {
		t.Errorf("got %q and %v", got, err)
	}
	t.Setenv("WALRUS_SHARDS", "many")
	if _, err := apply(t, ""); !strings.Contains(fmt.Sprint(err), `WALRUS_SHARDS: "many"`) {
		t.Errorf("got %v", err)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for config, want := range map[string]string{
		"name: a\nshard: 4":  `line 2: unknown key "shard"; did you mean "shards"?`,
		"colour: red":        "the keys are data-dir, join, name",
		"name: a\nname: b":   "line 2: name is set on line 1 already",
		"shards: 1,000":      "expected a whole number",
		"name: [a, b]":       "expected a single value",
		"shards=4":           "line 1: write one setting on each line",
		"join:\n\t- /a":      "indent with spaces",
		"\nname: Zo\xeb Doe": "line 2 is not Unicode text",
	} {
		if _, err := apply(t, config); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v, want %q", config, err, want)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte("join: &a [*a]"))
	f.Fuzz(func(t *testing.T, data []byte) {
		flags := newFlags()
		_ = fromFile(flags, []string{"name", "shards", "join", "data-dir"}, data, "dir")
		if flags.Changed("port-map") || flags.Changed(configFlag) {
			t.Error("a flag was set that the file may not set")
		}
	})
}

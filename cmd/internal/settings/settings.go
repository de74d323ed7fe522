// Package settings fills the flags that a command line left out: first from WALRUS_* variables, then from a
// YAML file. Start with Apply.
package settings

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/walrusd/walrusd/internal/text"
)

const (
	configFlag    = "config"
	pathMark      = "walrus-path"
	maxConfigSize = 1 << 20
)

// AddConfigFlag adds --config, which Apply obeys.
func AddConfigFlag(flags *pflag.FlagSet) {
	flags.String(configFlag, "", "read settings from this YAML `FILE`; its keys are the flags' names")
}

// PathVar adds a flag that holds a path. In a config file, the path is relative
// to that file.
func PathVar(flags *pflag.FlagSet, path *string, name, usage string) {
	flags.StringVar(path, name, "", usage)
	flags.Lookup(name).Annotations = map[string][]string{pathMark: nil}
}

// Apply sets each flag that has not been given from its variable, or else from
// the config file. Such a flag counts as Changed afterwards.
func Apply(flags *pflag.FlagSet) error {
	return ApplyUnless(flags, func(string, []byte) bool { return false })
}

// ApplyUnless is Apply, but first offers the config file to claim, and leaves alone one that it takes. The file
// is read only once, since it may be a pipe.
func ApplyUnless(flags *pflag.FlagSet, claim func(path string, data []byte) bool) error {
	var names []string
	flags.VisitAll(func(f *pflag.Flag) {
		if f.Name != "help" && f.Name != "version" {
			names = append(names, f.Name)
		}
	})
	if err := FromEnvironment(flags, names...); err != nil {
		return err
	}
	path := flags.Lookup(configFlag).Value.String()
	if path == "" {
		return nil
	}
	data, err := ReadText(path, maxConfigSize)
	if err != nil {
		return fmt.Errorf("--config: %w", err)
	}
	if claim(path, data) {
		return nil
	}
	names = slices.DeleteFunc(names, func(name string) bool { return name == configFlag })
	if err := fromFile(flags, names, data, filepath.Dir(path)); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	return nil
}

// FromEnvironment sets the named flags from their variables, unless they have been given. The values of a
// repeatable flag are separated by commas or spaces or, if a value may contain those, by newlines.
func FromEnvironment(flags *pflag.FlagSet, names ...string) error {
	for _, name := range names {
		f := flags.Lookup(name)
		variable := "WALRUS_" + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
		value := strings.TrimSpace(os.Getenv(variable))
		if f.Changed || value == "" {
			continue
		}
		values := []string{value}
		if f.Value.Type() == "stringArray" {
			values = strings.Split(value, "\n")
		} else if repeatable(f) {
			values = strings.Fields(strings.ReplaceAll(value, ",", " "))
		}
		if err := set(f, values, ""); err != nil {
			return fmt.Errorf("%s: %w", variable, err)
		}
	}
	return nil
}

func repeatable(f *pflag.Flag) bool {
	_, ok := f.Value.(pflag.SliceValue)
	return ok
}

var truthWords = map[string]string{"yes": "true", "on": "true", "no": "false", "off": "false"}

func set(f *pflag.Flag, values []string, dir string) error {
	for _, value := range values {
		if _, isPath := f.Annotations[pathMark]; isPath && value != "" {
			value = resolve(value, dir)
		}
		if word, ok := truthWords[strings.ToLower(value)]; ok && f.Value.Type() == "bool" {
			value = word
		}
		if err := f.Value.Set(value); err != nil {
			switch f.Value.Type() {
			case "bool":
				err = errors.New("expected true or false")
			case "int", "uint16", "uint32", "uint64":
				err = errors.New("expected a whole number, in digits alone")
			}
			return fmt.Errorf("%.80q: %w", value, err)
		}
		f.Changed = true
	}
	return nil
}

// ExpandHome replaces a leading ~/ with the user's home directory.
func ExpandHome(path string) string { return resolve(path, "") }

func resolve(path, dir string) string {
	if rest, ok := strings.CutPrefix(path, "~/"); ok {
		if home, err := os.UserHomeDir(); err == nil {
			return filepath.Join(home, rest)
		}
	}
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

func fromFile(flags *pflag.FlagSet, names []string, data []byte, dir string) error {
	pairs, err := parse(data)
	if err != nil {
		return err
	}
	seen := map[string]int{}
	for pair := range slices.Chunk(pairs, 2) {
		key := pair[0]
		name := strings.ReplaceAll(strings.ToLower(key.Value), "_", "-")
		if !slices.Contains(names, name) {
			return fmt.Errorf("line %d: unknown key %q; %s", key.Line, key.Value, suggest(name, names))
		}
		if line, twice := seen[name]; twice {
			return fmt.Errorf("line %d: %s is set on line %d already", key.Line, name, line)
		}
		seen[name] = key.Line
		f := flags.Lookup(name)
		values, err := scalars(pair[1], repeatable(f))
		if err == nil && !f.Changed {
			err = set(f, values, dir)
		}
		if err != nil {
			return fmt.Errorf("line %d: %s: %w", key.Line, name, err)
		}
	}
	return nil
}

// parse returns the top-level keys and values of a YAML file, alternating.
func parse(data []byte) (pairs []*yaml.Node, err error) {
	const form = "write one setting on each line, as in `capacity: 500GB`"
	if at := bytes.IndexRune(data, '\uFFFD'); at >= 0 {
		return nil, fmt.Errorf("line %d is not Unicode text; save the file as UTF-8", 1+bytes.Count(data[:at], []byte("\n")))
	}
	for decoder := yaml.NewDecoder(bytes.NewReader(data)); ; {
		var document yaml.Node
		if err := decoder.Decode(&document); errors.Is(err, io.EOF) {
			return pairs, nil
		} else if err != nil {
			return nil, fmt.Errorf("%w; %s, and indent with spaces", err, form)
		}
		for _, root := range document.Content {
			if root.Kind != yaml.MappingNode && root.Tag != "!!null" {
				return nil, fmt.Errorf("line %d: %s", root.Line, form)
			}
			pairs = append(pairs, root.Content...)
		}
	}
}

func scalars(node *yaml.Node, many bool) (values []string, err error) {
	items := []*yaml.Node{node}
	if node.Kind == yaml.SequenceNode && many {
		items = node.Content
	}
	for _, item := range items {
		if item.Kind == yaml.AliasNode {
			item = item.Alias
		}
		if item.Kind != yaml.ScalarNode {
			return nil, errors.New("expected a single value; quote one that starts with [ or {")
		}
		if item.Tag != "!!null" {
			values = append(values, strings.TrimSpace(item.Value))
		}
	}
	return values, nil
}

func suggest(name string, names []string) string {
	nearest := slices.MinFunc(names, func(a, b string) int { return Distance(name, a) - Distance(name, b) })
	if Distance(name, nearest) <= 2 {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "the keys are " + strings.Join(names, ", ")
}

// Distance counts the single-byte edits between a and b.
func Distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}

// ReadText returns a text file of at most limit bytes as UTF-8 with LF line ends.
func ReadText(path string, limit int64) ([]byte, error) {
	data, err := ReadFile(path, limit)
	return text.Decode(data), err
}

// ReadFile returns a file of at most limit bytes.
func ReadFile(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, limit+1))
	if int64(len(data)) > limit {
		return nil, fmt.Errorf("%s has more than %d bytes, so it is not the file that was meant", path, limit)
	}
	return data, err
}

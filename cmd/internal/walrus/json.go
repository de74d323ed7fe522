package walrus

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/internal/text"
)

const (
	maxJSONSize = 16 << 20
	jsonExample = `{"command": {"store": {"files": ["a.txt"], "epochs": 5}}}`
	// argsKey holds the arguments of any command. commandKey holds a command, or within one a subcommand or a topic.
	argsKey, commandKey = "args", "command"
)

// The JSON is derived from the commands and their flags, so a new one needs no entry here. These tables have only
// the names in which Walrus's JSON departs from its own command line.
var (
	// argumentKeys name each command's arguments.
	argumentKeys = map[string]string{
		"store": "files", "read": "blobId", "list-patches-in-quilt": "quiltId", "blob-id": "file", "convert-blob-id": "blobIdDecimal",
		"get-blob-attribute": "blobObjId", "set-blob-attribute": "blobObjId", "remove-blob-attribute-fields": "blobObjId",
		"remove-blob-attribute": "blobObjId", "json": "commandString",
	}
	irregularKeys = map[string]string{
		"attributes": "attr", "maxBodySizeKib": "max-body-size", "maxQuiltBodySizeKib": "max-quilt-body-size",
		"publisherMaxRequestBufferSize": "publisher-max-buffer-size", "aggregatorMaxRequestBufferSize": "aggregator-max-buffer-size",
		"maxSize": "jwt-cache-size", "refresh_interval_secs": "jwt-cache-refresh-interval",
	}
	// pathKeys hold paths. No shell has seen them, so a leading ~/ is expanded here.
	pathKeys = []string{"files", "file", "paths", "path", "out", "config", "wallet", "blocklist", "dataDir", "tokenFile", "identity", "recipientsFile"}
)

func jsonCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "json [TEXT]",
		Short: "Run a command that is given as JSON",
		Long: `Run the command that TEXT, or else standard input, describes, and print its result
as with --json. Commands and flags are in camel case, and lists are arrays. "args"
holds a command's arguments; the names that Walrus's CLI has for them work too.`,
		Example: `  walrus json '` + jsonExample + `'
  echo '{"dataDir": "node", "command": {"keep": {"args": ["BLOB_ID"], "off": true}}}' | walrus json`,
		Args: cli.Args(0, 1, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			data, err := readJSONText(command.Context(), args)
			if err != nil {
				return err
			}
			line, err := translateJSON(command, data, len(args) == 0)
			if err != nil {
				return cli.Usagef("%w", err)
			}
			for _, key := range line.unknown {
				cli.Warnf("ignoring %.60q, which %s does not have", key, line.command.CommandPath())
			}
			_, err = cli.Execute(command.Context(), newRoot(), line.words())
			return err
		},
	}
}

func readJSONText(ctx context.Context, args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	if term.IsTerminal(int(os.Stdin.Fd())) {
		cli.Warnf("reading the command from the terminal; end with Ctrl-D")
	}
	data, err := cli.Await(ctx, func() ([]byte, error) { return io.ReadAll(io.LimitReader(os.Stdin, maxJSONSize+1)) })
	if len(data) > maxJSONSize {
		return nil, cli.Usagef("standard input has more than %d bytes, so it is not a command", maxJSONSize)
	}
	return text.Decode(data), err
}

type jsonObject map[string]json.RawMessage

// A commandLine is what a JSON command stands for.
type commandLine struct {
	command *cobra.Command
	// flags has each flag's words, by its name.
	flags map[string][]string
	// given has the values that the JSON has for each flag. Two keys may stand for one, as nodeIds and nodeUrls do.
	given map[string][]string
	args  []string
	// unknown has the keys that were ignored, as Walrus's CLI ignores them.
	unknown []string
	// stdinUsed says that the JSON came from standard input, which then has no blob to give.
	stdinUsed bool
}

// translateJSON turns JSON into a command line. It includes the flags given to jsonCommand that the JSON does not
// set: to drop a --data-dir would be to use another network.
func translateJSON(jsonCommand *cobra.Command, data []byte, fromStdin bool) (*commandLine, error) {
	line := &commandLine{command: jsonCommand.Root(), flags: map[string][]string{}, given: map[string][]string{}, stdinUsed: fromStdin}
	jsonCommand.Flags().Visit(func(f *pflag.Flag) {
		values := []string{f.Value.String()}
		if list, ok := f.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		line.setFlag(f, values)
	})
	var top jsonObject
	if err := json.Unmarshal(data, &top); errors.As(err, new(*json.SyntaxError)) {
		return nil, fmt.Errorf("that is not JSON (%w); write it as in %s", err, jsonExample)
	} else if isNull(top[commandKey]) {
		return nil, fmt.Errorf("the JSON is not an object with a %q, as in %s", commandKey, jsonExample)
	}
	err := line.addObject(top)
	line.flags["json"] = []string{"--json"}
	return line, err
}

func (l *commandLine) words() []string {
	words := strings.Fields(l.command.CommandPath())[1:]
	// The arguments come first, since those after --attr are its values.
	words = append(words, shielded(l.args)...)
	for _, name := range slices.Sorted(maps.Keys(l.flags)) {
		words = append(words, l.flags[name]...)
	}
	return words
}

func shielded(args []string) []string {
	args = slices.Clone(args)
	for i, arg := range args {
		if strings.HasPrefix(arg, "-") || strings.HasPrefix(arg, shield) {
			args[i] = shield + arg
		}
	}
	return args
}

// addObject adds a command's options. It follows commandKey first, so that all keys are those of the last command.
func (l *commandLine) addObject(options jsonObject) error {
	if !isNull(options[commandKey]) {
		name, inner, err := decodeCommand(options[commandKey])
		if err == nil {
			err = l.descend(name)
		}
		if err == nil {
			err = l.addObject(inner)
		}
		if err != nil {
			return err
		}
	}
	delete(options, commandKey)
	if err := checkRecipientLists(options); err != nil {
		return err
	}
	// The named arguments go before those of argsKey.
	keys := slices.DeleteFunc(slices.Sorted(maps.Keys(options)), func(key string) bool { return key == argsKey })
	for _, key := range append(keys, argsKey) {
		if isNull(options[key]) {
			continue
		}
		if err := l.addOption(key, options[key]); err != nil {
			return fmt.Errorf("%q: %w", key, err)
		}
	}
	return nil
}

// decodeCommand reads "name" or {"name": {options}}.
func decodeCommand(value json.RawMessage) (name string, options jsonObject, err error) {
	var named map[string]jsonObject
	if json.Unmarshal(value, &name) == nil {
		return name, nil, nil
	} else if json.Unmarshal(value, &named) != nil || len(named) != 1 {
		return "", nil, fmt.Errorf("%q must hold one command and its options, as in %s", commandKey, jsonExample)
	}
	name = slices.Collect(maps.Keys(named))[0]
	return name, named[name], nil
}

// descend goes to a subcommand. For a command that has none, such as info, the name is an argument.
func (l *commandLine) descend(name string) error {
	subcommands, word := l.command.Commands(), kebabCase(name)
	if i := slices.IndexFunc(subcommands, func(c *cobra.Command) bool { return c.Name() == word || c.HasAlias(word) }); i >= 0 {
		l.command = subcommands[i]
	} else if l.command.HasParent() && len(subcommands) == 0 {
		l.args = append(l.args, word)
	} else {
		return fmt.Errorf("there is no command %.60q; `%s --help` lists them, and JSON has them in camel case", name, l.command.CommandPath())
	}
	return nil
}

func (l *commandLine) addOption(key string, value json.RawMessage) error {
	isArgument := key == argsKey || key != "" && key == argumentKeys[l.command.Name()]
	flag := l.command.Flag(cmp.Or(irregularKeys[key], kebabCase(key)))
	if !isArgument && flag == nil {
		l.unknown = append(l.unknown, key)
		return checkUnknownKey(l.command, key, value)
	}
	items := []json.RawMessage{value}
	if value[0] == '[' {
		items = nil
		_ = json.Unmarshal(value, &items) // it is a valid array
	}
	values := make([]string, len(items))
	for i, item := range items {
		var err error
		if values[i], err = l.word(key, item); err != nil {
			return err
		}
	}
	if isArgument {
		l.args = append(l.args, values...)
		return nil
	}
	_, isList := flag.Value.(pflag.SliceValue)
	_, isPairs := flag.Value.(*attributeFlag)
	earlier := l.given[flag.Name]
	if isList || isPairs {
		values = append(earlier, values...)
	}
	switch l.given[flag.Name] = values; {
	case isPairs && len(values)%2 != 0:
		return errors.New("expected a key and a value for each attribute, in one flat list")
	case !isList && !isPairs && len(values) != 1:
		return errors.New("expected one value, not a list")
	case !isList && !isPairs && earlier != nil && earlier[0] != values[0]:
		return fmt.Errorf("another key gives --%s another value; keep one of them", flag.Name)
	case values != nil && flag.Value.Type() == "bool" && values[0] == "false" && flag.DefValue == "false":
		delete(l.flags, flag.Name) // so that it does not count as given
	case len(values) == 0 && l.flags[flag.Name] != nil: // an empty list does not drop the flag given before `json`
	default:
		l.setFlag(flag, values)
	}
	return nil
}

func (l *commandLine) setFlag(flag *pflag.Flag, values []string) {
	_, isPairs := flag.Value.(*attributeFlag)
	var words []string
	for i, value := range values {
		if flag.Value.Type() == "stringSlice" { // pflag reads it as a line of CSV
			value = `"` + strings.ReplaceAll(value, `"`, `""`) + `"`
		}
		if isPairs && i%2 == 1 {
			words = append(words, shield+value)
		} else {
			words = append(words, "--"+flag.Name+"="+value)
		}
	}
	if len(values) == 0 && flag.Value.Type() == "stringSlice" {
		words = []string{"--" + flag.Name + "="} // an empty list, which is not the default
	}
	l.flags[flag.Name] = words
}

// word returns a JSON value as the command line has it. A number keeps all its digits.
func (l *commandLine) word(key string, value json.RawMessage) (string, error) {
	switch value[0] {
	case '[', 'n':
		return "", errors.New("a list cannot have null or another list in it")
	case '{':
		return l.objectWord(value)
	case '"':
		var word string
		_ = json.Unmarshal(value, &word) // it is a valid string
		if word == stdinName && l.stdinUsed && key != "out" && (key == argsKey || slices.Contains(pathKeys, key)) {
			return "", errors.New("standard input has the command, so it cannot be a file too; give the JSON as the argument")
		}
		if strings.HasPrefix(word, "~/") && slices.Contains(pathKeys, key) {
			word = settings.ExpandHome(word)
		}
		return word, nil
	}
	if strings.HasSuffix(key, "_secs") {
		return string(value) + "s", nil
	}
	return string(value), nil
}

// objectWord reads a duration or a time, as Rust writes them. Any other object stays JSON, as --blobs takes it.
func (l *commandLine) objectWord(value json.RawMessage) (string, error) {
	var known struct {
		Secs       *uint32         `json:"secs"`
		Nanos      uint32          `json:"nanos"`
		SecsSince  *int64          `json:"secs_since_epoch"`
		NanosSince uint32          `json:"nanos_since_epoch"`
		Path       json.RawMessage `json:"path"`
	}
	switch err := json.Unmarshal(value, &known); {
	case err != nil:
		return "", errors.New("seconds and nanoseconds must be whole numbers, and in range")
	case known.Secs != nil:
		return (time.Duration(*known.Secs)*time.Second + time.Duration(known.Nanos)).String(), nil
	case known.SecsSince != nil:
		return time.Unix(*known.SecsSince, int64(known.NanosSince)).UTC().Format(time.RFC3339Nano), nil
	case !bytes.HasPrefix(known.Path, []byte(`"`)):
		return string(value), nil
	}
	path, err := l.word("path", known.Path)
	if err != nil {
		return "", err
	}
	var object jsonObject
	_ = json.Unmarshal(value, &object) // it is a valid object
	object["path"], _ = json.Marshal(path)
	value, err = json.Marshal(object)
	return string(value), err
}

func isNull(value json.RawMessage) bool { return len(value) == 0 || string(value) == "null" }

func kebabCase(name string) string {
	var b strings.Builder
	for _, r := range name {
		if unicode.IsUpper(r) && b.Len() > 0 {
			b.WriteByte('-')
		}
		b.WriteRune(unicode.ToLower(r))
	}
	return b.String()
}

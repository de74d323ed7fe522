package walrus

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/cmd/internal/settings"
)

// readingCommands change nothing, so no key that they ignore can do harm.
var readingCommands = []string{
	"read", "ls", "read-quilt", "list-patches-in-quilt", "list-blobs", "blob-id", "convert-blob-id", "blob-status",
	"get-blob-attribute", "info", "health",
}

// checkUnknownKey refuses a key that a command lacks, if to ignore it could be to write something else than was meant:
// for another lifetime, in plain text, on another network, or for real.
func checkUnknownKey(command *cobra.Command, key string, value json.RawMessage) error {
	if slices.Contains(readingCommands, command.Name()) {
		return nil
	}
	given := lettersOf(key)
	has := func(parts ...string) bool {
		return slices.ContainsFunc(parts, func(part string) bool { return strings.Contains(given, part) })
	}
	switch {
	case command.Flag("encrypt") != nil && mayAskToEncrypt(key, value):
		return errors.New(`to ignore it would store plain text; the keys are "encrypt", "recipient" and "recipientsFile"`)
	case command.Flag("epochs") != nil && has("epoch", "expir", "lifetime"):
		return fmt.Errorf("to ignore it would give another lifetime; `%s --help` lists the flags for that", command.CommandPath())
	case command.Flag("dry-run") == nil && given == "dryrun":
		return fmt.Errorf("%s has no dry run, so nothing was done", command.CommandPath())
	}
	var meant string
	least := min(2, len(given)/3) + 1 // few edits turn one short word into another
	consider := func(flag *pflag.Flag) {
		if edits := settings.Distance(given, lettersOf(flag.Name)); edits < least && !flag.Hidden {
			meant, least = camelCase(flag.Name), edits
		}
	}
	command.LocalFlags().VisitAll(consider)
	command.InheritedFlags().VisitAll(consider)
	if meant != "" {
		return fmt.Errorf("%s has no such key, so nothing was done; did you mean %q?", command.CommandPath(), meant)
	}
	return nil
}

// lettersOf makes the spellings of a name alike. It cuts one that is longer than any flag's.
func lettersOf(name string) string {
	return strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(name[:min(len(name), 64)]))
}

func camelCase(name string) string {
	words := strings.Split(name, "-")
	for i := 1; i < len(words); i++ {
		words[i] = strings.ToUpper(words[i][:1]) + words[i][1:]
	}
	return strings.Join(words, "")
}

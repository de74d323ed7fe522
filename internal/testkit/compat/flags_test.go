//go:build compat

package compat

import (
	"maps"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// unlisted has the release's hidden flags and second spellings, which no help shows.
// The hidden flags of walrusd's commands are those of walrusd itself, and need no entry.
var unlisted = map[string][]string{
	"walrus aggregator": {"--bind-address"},
	"walrus daemon":     {"--bind-address"},
	"walrus delete":     {"--blob-ids", "--object-ids", "--files"},
	"walrus extend":     {"--epochs"},
	"walrus health":     {"--node-id", "--node-urls"},
	"walrus read":       {"--strict-consistency-check", "--skip-consistency-check"},
}

var (
	flagLine  = regexp.MustCompile(`(?m)^  (?:(-\w), |    )(--[\w-]+)((?:[ \[]\S+)?)`)
	aliasLine = regexp.MustCompile(`(?m)^Aliases:\n  (.+)$`)
	// commandLine matches an entry in a list of commands, and also some lines of the usage and examples.
	commandLine = regexp.MustCompile(`(?m)^  ([a-z][\w-]*) +[A-Z]`)
)

type flagKind string

const (
	unknown      flagKind = "unknown"
	switchFlag   flagKind = "a switch"
	valueFlag    flagKind = "a flag with a value"
	optionalFlag flagKind = "a flag whose value is optional"
)

// A command is one of a binary's commands, and what its help says.
type command struct {
	words  []string
	help   string
	listed map[string]flagKind
}

func newCommand(t *testing.T, words ...string) command {
	c := command{words: words, listed: map[string]flagKind{}}
	c.help, _ = c.askHelp(t)
	for _, match := range flagLine.FindAllStringSubmatch(c.help, -1) {
		short, long, value := match[1], match[2], match[3]
		kind := switchFlag
		if strings.Contains(value, "[=") {
			kind = optionalFlag
		} else if value != "" {
			kind = valueFlag
		}
		if c.listed[long] = kind; short != "" {
			c.listed[short] = kind
		}
	}
	return c
}

// askHelp runs the command with --help before args, so that it does nothing else.
func (c command) askHelp(t *testing.T, args ...string) (output string, ok bool) {
	out, err := exec.Command(c.words[0], slices.Concat(c.words[1:], []string{"--help"}, args)...).CombinedOutput()
	if len(out) == 0 {
		t.Fatalf("%v printed nothing: %v", c.words, err)
	}
	return string(out), err == nil
}

// sub returns a subcommand. For a word that names none, the help is that of c.
func (c command) sub(t *testing.T, name string) (sub command, exists bool) {
	sub = newCommand(t, append(slices.Clone(c.words), name)...)
	return sub, len(sub.listed) > 0 && sub.help != c.help
}

func (c command) kindOf(t *testing.T, flag string) flagKind {
	if kind, ok := c.listed[flag]; ok {
		return kind
	}
	switch out, ok := c.askHelp(t, flag); {
	case ok:
		return switchFlag
	case strings.Contains(out, "flag needs an argument"):
		return valueFlag
	}
	return unknown
}

// compare holds a command and those below it to the release, and returns how
// many flags it compared. maybe has flags that the release may take without listing them.
func compare(t *testing.T, name string, old, now command, maybe []string) (compared int) {
	sure := slices.AppendSeq(slices.Clone(unlisted[name]), maps.Keys(old.listed))
	for _, flag := range slices.Compact(slices.Sorted(slices.Values(slices.Concat(sure, maybe)))) {
		was := old.kindOf(t, flag)
		if was == unknown {
			if slices.Contains(sure, flag) {
				t.Errorf("the test expects %s %s, which the release does not have", name, flag)
			}
			continue
		}
		if is := now.kindOf(t, flag); is != was {
			t.Errorf("%s %s was %s, and is now %s", name, flag, was, is)
		}
		compared++
	}
	var inherited []string
	if name == "walrusd" {
		inherited = sure
	}
	for _, match := range commandLine.FindAllStringSubmatch(old.help, -1) {
		spellings := []string{match[1]}
		oldSub, exists := old.sub(t, match[1])
		if !exists {
			continue
		}
		if aliases := aliasLine.FindStringSubmatch(oldSub.help); aliases != nil {
			spellings = strings.Split(aliases[1], ", ")
		}
		for _, spelling := range spellings {
			if nowSub, exists := now.sub(t, spelling); exists {
				compared += compare(t, name+" "+match[1], oldSub, nowSub, inherited)
			} else {
				t.Errorf("the command %s %s is gone", name, spelling)
			}
		}
	}
	return compared
}

func TestNoCommandOrFlagIsLost(t *testing.T) {
	t.Parallel()
	// The counts show that the help was understood. They change only with Release.
	for name, flags := range map[string]int{"walrus": 487, "walrusd": 234} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			compared := compare(t, name, newCommand(t, release(t).Binary(t, name)), newCommand(t, rig.Binary(t, name)), nil)
			if !t.Failed() && compared != flags {
				t.Errorf("%d flags were compared, and the release has %d", compared, flags)
			}
		})
	}
}

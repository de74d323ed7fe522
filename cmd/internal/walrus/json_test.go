package walrus

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func translate(text string, fromStdin bool) (*commandLine, error) {
	command, _, _ := newRoot().Find([]string{"json"})
	return translateJSON(command, []byte(text), fromStdin)
}

var jsonCommands = map[string]string{
	`{"store": {"files": ["a b", "-c", "~/d"], "epochs": "max", "permanent": true, "force": false, "uploadRelay": null}}`: "store|a b|^-c|/h/d|--epochs=max|--json|--permanent=true",
	`{"store": {"earliestExpiryTime": {"secs_since_epoch": 1900000000, "nanos_since_epoch": 0}}}`:                         "store|--earliest-expiry-time=2030-03-17T17:46:40Z|--json",
	`{"storeQuilt": {"paths": [], "blobs": [{"path": "~/a", "tags": {"k": "v"}}]}}`:                                       `store-quilt|--blobs={"path":"/h/a","tags":{"k":"v"}}|--json`,
	`{"read": {"args": ["p"], "blobId": "ID", "recursive": true}}`:                                                        "read|ID|p|--json|--recursive=true",
	`{"readQuilt": {"quiltId": "ID", "tag": ["k", "-v"]}}`:                                                                "read-quilt|--json|--quilt-id=ID|--tag=k|--tag=-v",
	`{"blobStatus": {"blobId": "ID", "timeout": {"secs": 61, "nanos": 500000000}}}`:                                       "blob-status|--blob-id=ID|--json|--timeout=1m1.5s",
	`{"convertBlobId": {"blobIdDecimal": 123456789012345678901234567890}}`:                                                "convert-blob-id|123456789012345678901234567890|--json",
	`{"setBlobAttribute": {"attributes": ["k", "-v", "l", ""], "blobObjId": "0x1"}}`:                                      "set-blob-attribute|0x1|--attr=k|^-v|--attr=l|^|--json",
	`{"delete": {"files": ["a,b"], "objectIds": ["0x1"], "yes": true}}`:                                                   `delete|--file=a,b|--json|--object-id="0x1"|--yes=true`,
	`{"info": {"command": "epoch"}}`:                                                                                      "info|epoch|--json",
	`{"info": {"command": {"committee": {"sortBy": "id"}}}}`:                                                              "info|committee|--json|--sort-by=id",
	`{"daemon": {"bindAddress": "127.0.0.1:1", "maxBodySizeKib": 5, "allowedHeaders": []}}`:                               "daemon|--allowed-headers=|--http=127.0.0.1:1|--json|--max-body-size=5",
	`{"health": {"nodeIds": ["0x1"], "nodeUrls": []}}`:                                                                    `health|--json|--node-ids="0x1"`,
	`{"delete": {"blobId": "A", "blobIds": ["B"]}}`:                                                                       `delete|--blob-id="A"|--blob-id="B"|--json`,
	`"listBlobs"`: "list-blobs|--json",
}

func TestJSONBecomesACommandLine(t *testing.T) {
	t.Setenv("HOME", "/h")
	for command, want := range jsonCommands {
		line, err := translate(`{"command": `+command+`}`, true)
		if err != nil {
			t.Errorf("%s: %v", command, err)
		} else if got := strings.ReplaceAll(strings.Join(line.words(), "|"), shield, "^"); got != want || line.unknown != nil {
			t.Errorf("%s became %s, without %q", command, got, line.unknown)
		}
	}
}

func TestBadJSONIsExplained(t *testing.T) {
	for text, want := range map[string]string{
		``:                                       "not JSON",
		`{'command': 1}`:                         "not JSON",
		`[1]`:                                    `with a "command"`,
		`{"store": {}}`:                          `with a "command"`,
		`{"command": {"info": {}, "store": {}}}`: "one command",
		`{"command": "stor"}`:                    `no command "stor"`,
		`{"command": {"store": {"epochs": [1, 2]}}}`:                  `"epochs": expected one value`,
		`{"command": {"store": {"files": [null]}}}`:                   "null",
		`{"command": {"store": {"files": ["-"]}}}`:                    "standard input has the command",
		`{"command": {"storeQuilt": {"blobs": [{"path": "-"}]}}}`:     "standard input has the command",
		`{"command": {"setBlobAttribute": {"attributes": ["k"]}}}`:    "a key and a value",
		`{"command": {"blobStatus": {"timeout": {"secs": "three"}}}}`: "whole numbers",
	} {
		if _, err := translate(text, true); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v; want %q", text, err, want)
		}
	}
}

func TestJSONIgnoresOnlyHarmlessKeys(t *testing.T) {
	for text, want := range map[string]string{
		`{"command": {"delete": {"yes": true, "dryRun": true}}}`:      "no dry run",
		`{"data_dir": "other", "command": "delete"}`:                  `"dataDir"`,
		`{"command": {"store": {"dry_run": true}}}`:                   `"dryRun"`,
		`{"command": {"store": {"permanemt": true}}}`:                 `"permanent"`,
		`{"command": {"store": {"excludes": ["*.key"]}}}`:             `"exclude"`,
		`{"command": {"store": {"passphrase": "x"}}}`:                 "plain text",
		`{"command": {"storeQuilt": {"numEpochs": 1}}}`:               "another lifetime",
		`{"command": {"publisher": {"blockList": "file"}}}`:           `"blocklist"`,
		`{"command": {"publisher": {"jwt_verify_upload": true}}}`:     `"jwtVerifyUpload"`,
		`{"command": {"extend": {"epochs": 1, "epochsExtended": 9}}}`: "another value",
		`{"command": {"store": {"internalRun": false, "tuning": 1}}}`: "",
		`{"command": {"read": {"rpc_url": "x"}}}`:                     "",
	} {
		if _, err := translate(text, false); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v; want %q", text, err, want)
		}
	}
}

func TestJSONReachesEveryCommandAndFlag(t *testing.T) {
	root := newRoot()
	jsonCommand, _, _ := root.Find([]string{"json"})
	for _, command := range root.Commands() {
		for _, flags := range []*pflag.FlagSet{command.LocalFlags(), command.InheritedFlags()} {
			flags.VisitAll(func(flag *pflag.Flag) {
				value := `"x"`
				if flag.Name == "attr" {
					value = `["k", "v"]`
				}
				text := fmt.Sprintf(`{"command": {%q: {%q: %s}}}`, camelCase(command.Name()), camelCase(flag.Name), value)
				if line, err := translateJSON(jsonCommand, []byte(text), false); err != nil || line.command != command || line.flags[flag.Name] == nil {
					t.Errorf("%s does not set --%s (%v)", text, flag.Name, err)
				}
			})
		}
	}
	for key, name := range irregularKeys {
		if !slices.ContainsFunc(root.Commands(), func(c *cobra.Command) bool { return c.Flag(name) != nil }) {
			t.Errorf("%s stands for --%s, which no command has", key, name)
		}
	}
}

// FuzzJSON checks that no text can turn into a flag that the command lacks, or keep the output from being JSON.
func FuzzJSON(f *testing.F) {
	for command := range jsonCommands {
		f.Add(`{"command": ` + command + `}`)
	}
	jsonCommand, _, _ := newRoot().Find([]string{"json"})
	f.Fuzz(func(t *testing.T, text string) {
		line, err := translateJSON(jsonCommand, []byte(text), false)
		if err != nil {
			return
		}
		for _, word := range line.words() {
			if name, _, _ := strings.Cut(strings.TrimPrefix(word, "--"), "="); strings.HasPrefix(word, "-") && line.flags[name] == nil {
				t.Fatalf("%s gave the word %q", text, word)
			}
		}
		if !slices.Contains(line.words(), "--json") {
			t.Fatalf("%s gave %q", text, line.words())
		}
	})
}

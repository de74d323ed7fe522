package walrus

import (
	"io"
	"os"
	"strings"
	"testing"
	"unicode"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

func TestDashedIDsAreArguments(t *testing.T) {
	one := "-" + strings.Repeat("A", 42)
	ids := strings.NewReplacer("ONE", one, "TWO", "--"+strings.Repeat("A", 41), "^", shield)
	for _, want := range []string{
		"read ^ONE --out f", "--json read ^TWO", "read -o f ^ONE", "read --out=f ^ONE=", "read --range -5 ^ONE", "read -- ONE",
		"blob-status --blob-id ONE", "delete -y ^ONE -- TWO", "delete --blob-ids ONE ^TWO", "read ^ONE --out ONE --json",
		"read --json ^ONE --peer addr", "ls ^ONE path", "store f --upload-relay=http://relay/v1/ONE",
	} {
		given := strings.Fields(ids.Replace(strings.ReplaceAll(want, "^", "")))
		if got := strings.Join(shieldIDs(newRoot(), given), " "); got != ids.Replace(want) {
			t.Errorf("%q became %q", given, got)
		}
	}
}

func TestPeersCannotSteerTheTerminal(t *testing.T) {
	const hostile = "MARK\x1b]0;title\a\u009b2J\r\x7f\u202e"
	health := protocols.Health{Status: hostile, Reachability: hostile, Version: hostile, Addrs: []string{hostile}}
	health.Chain.Error, health.Healing.Next = hostile, []protocols.MissingBlob{{BlobID: hostile}}
	nodes := []nodeHealth{{Name: hostile}, {Name: hostile}}
	nodes[0].Info.Ok, nodes[1].Info.Err = &health, hostile
	state := &chain.State{Current: &chain.Committee{Members: []chain.Member{{Name: hostile, Shards: codec.ShardRange(0, 4)}}}}

	for _, asJSON := range []bool{false, true} {
		r, w, err := os.Pipe()
		if err != nil {
			t.Fatal(err)
		}
		stdout := os.Stdout
		os.Stdout = w
		err = (&app{json: asJSON}).show(nodes, func(p *page) {
			describeHealth(p, nodes, true)
			nodeOrder{}.describeCommittee(p, state)
		})
		os.Stdout = stdout
		_ = w.Close()
		text, _ := io.ReadAll(r)
		if err != nil || !strings.Contains(string(text), "MARK") || strings.ContainsFunc(string(text), func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Errorf("printed %q (%v)", text, err)
		}
	}
	if isText([]byte(hostile)) || isText([]byte{0xff}) || !isText([]byte("größer\tals\r\n")) {
		t.Error("text is not told from what would garble a terminal")
	}
}

func TestByteRanges(t *testing.T) {
	for text, want := range map[string][2]int64{
		"0-0": {0, 1}, "1KiB-": {1024, 976}, "-5": {1995, 5}, "-1MB": {0, 2000}, "bytes=5-9223372036854775807": {5, 1995},
	} {
		var r byteRange
		if err := r.Set(text); err != nil {
			t.Fatal(err)
		}
		if offset, length, err := r.within(2000); err != nil || [2]int64{offset, length} != want {
			t.Errorf("%s gave %d bytes from %d (%v)", text, length, offset, err)
		}
	}
	for _, text := range []string{"", "-", "5", "9-3", "1-2-3", "a-"} {
		if new(byteRange).Set(text) == nil {
			t.Errorf("%q was taken for a range", text)
		}
	}
}

//go:build mutation

package custody

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Each mutation is a mistake that would cost users their data. The package's
// tests are run with it in place, and must fail.
func TestTheTestsCatchEachMutation(t *testing.T) {
	for _, m := range []struct{ name, file, old, new string }{
		{"a walk stops after one page", "machine.go", "len(page) < limit", "len(page) <= limit"},
		{"shards are freed during a change", "review.go", "r.state.Changing", "false"},
		{"a blob is lost at its first failed attempt", "attempt.go", "hopeless && task.Unreadable && task.Attempts >= lostAfter", "hopeless"},
		{"shards are freed without a confirmation", "review.go", "return surplus.Intersect(confirmed)", "return surplus"},
		{"an old confirmation counts", "review.go", "r.assignment != m.Assignment", "false"},
		{"a node confirms shards that it does not own", "review.go", "shards.Intersect(m.Owned.ShardSet).Intersect(", "shards.Intersect("},
		{"a full node needs no quorum", "review.go", "r.full && confirmed.Len() >= chain.Quorum(m.Shards)", "r.full"},
		{"a snapshot frees what it lacks", "snapshot.go", "append(m.setAsideUntil(b, end), removals...)", "removals"},
		{"a snapshot shortens a lifetime", "snapshot.go", "old.End > listed.End", "old.End < 0"},
		{"what expired during a fork is freed when it ends", "events.go", "ended && b.hasBytes()", "ended && false"},
		{"no review follows the loss of a shard", "handover.go", "!m.Owned.Minus(owned).Empty()", "false"},
		{"a retired node is waited for without end", "attempt.go", "s.Silent -= s.Retired", "_ = s"},
	} {
		t.Run(m.name, func(t *testing.T) {
			original, err := filepath.Abs(m.file)
			if err != nil {
				t.Fatal(err)
			}
			source, err := os.ReadFile(original)
			if err != nil || !strings.Contains(string(source), m.old) {
				t.Fatalf("%s no longer has %q (%v); bring the mutation up to date", m.file, m.old, err)
			}
			mutated, overlay := filepath.Join(t.TempDir(), m.file), filepath.Join(t.TempDir(), "overlay.json")
			replacement, err := json.Marshal(map[string]map[string]string{"Replace": {original: mutated}})
			if err == nil {
				err = os.WriteFile(overlay, replacement, 0o600)
			}
			if err == nil {
				err = os.WriteFile(mutated, []byte(strings.ReplaceAll(string(source), m.old, m.new)), 0o600)
			}
			if err != nil {
				t.Fatal(err)
			}
			output, _ := exec.CommandContext(t.Context(), "go", "test", "-overlay", overlay, "-vet=off", "-failfast", ".").CombinedOutput()
			if !strings.Contains(string(output), "--- FAIL") {
				t.Fatalf("no test failed:\n%s", output)
			}
		})
	}
}

package serve

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/codec"
)

func TestARememberedObjectIsBlockedBeforeAnyLookup(t *testing.T) {
	object, blob := chain.ObjectID{7}, codec.BlobID{8}
	list, file := filepath.Join(t.TempDir(), "list"), filepath.Join(t.TempDir(), "blocked.json")
	start := func(stored string) (*Reloader, []codec.BlobID) {
		t.Helper()
		var config gateway.Config
		if os.WriteFile(list, []byte(object.String()), 0o600) != nil || os.WriteFile(file, []byte(stored), 0o600) != nil {
			t.Fatal("cannot write the files")
		}
		r, err := newReloader("", list, &config)
		if err != nil {
			t.Fatal(err)
		}
		r.Remember(file, &config)
		return r, config.Blocklist
	}
	const format = `{"version": %d, "blobOf": {%q: %q}}`
	if r, blocked := start(fmt.Sprintf(format, 1, object, blob)); !slices.Equal(blocked, []codec.BlobID{blob}) || !r.complete.Load() {
		t.Errorf("the start blocks %v", blocked)
	}
	newer := fmt.Sprintf(format, 2, object, blob)
	r, blocked := start(newer)
	r.blobOf[object] = blob
	err := r.saveObjects()
	if now, _ := os.ReadFile(file); len(blocked) > 0 || r.complete.Load() || err == nil || string(now) != newer {
		t.Errorf("a newer file blocks %v, and became %s (%v)", blocked, now, err)
	}
}

package outbox

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
)

func open(t *testing.T, dir string, genesis, account byte) *Box {
	t.Helper()
	b, err := Open(t.Context(), dir, chain.Digest{genesis}, chain.Address{account})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(b.Close)
	return b
}

func TestARecordHasOneHolderAndOutlivesIt(t *testing.T) {
	dir, want := t.TempDir(), Record{Checkpoint: 7, Transaction: []byte{1}, Signature: []byte{2}}
	first := open(t, dir, 1, 1)
	if err := first.Save(want); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Millisecond)
	defer cancel()
	if _, err := Open(ctx, dir, chain.Digest{1}, chain.Address{1}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a second holder got error %v", err)
	}
	if open(t, dir, 2, 1).Transaction != nil || open(t, dir, 1, 2).Transaction != nil {
		t.Error("another chain or account sees the transaction")
	}
	first.Close()
	if got := open(t, dir, 1, 1).Record; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// Every later version must find and read this sample as it is.
func TestReadsAVersion1Record(t *testing.T) {
	const (
		name   = "01000000-0x0200000000000000000000000000000000000000000000000000000000000000.json"
		sample = `{"version":1,"checkpoint":7,"transaction":"AQI=","signature":"AwQ=","purpose":"storage"}`
	)
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, name), []byte(sample), 0o600); err != nil {
		t.Fatal(err)
	}
	want := Record{Checkpoint: 7, Transaction: []byte{1, 2}, Signature: []byte{3, 4}, Purpose: "storage"}
	if got := open(t, dir, 1, 2).Record; !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestAnUnreadableRecordIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	b := open(t, dir, 1, 1)
	b.Close()
	for content, words := range map[string]string{
		`{"version":2,"transaction":7}`:      "upgrade",
		`{"version":1,"transaction":"AQ=="}`: "damaged",
		`{"version":1,"transac`:              "damaged",
		`{}`:                                 "damaged",
	} {
		if err := os.WriteFile(b.path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := Open(t.Context(), dir, chain.Digest{1}, chain.Address{1})
		if after, _ := os.ReadFile(b.path); err == nil || !strings.Contains(err.Error(), words) || string(after) != content {
			t.Errorf("%s: error %v, and the file has %s", content, err, after)
		}
	}
}

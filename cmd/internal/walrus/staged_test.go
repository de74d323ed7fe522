package walrus

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/cmd/internal/outfile"
)

func TestAFileThatIsSyncedInStepsGetsEveryByte(t *testing.T) {
	data, path := make([]byte, 2*syncStep+3), filepath.Join(t.TempDir(), "out")
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	file, err := outfile.Create(path, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	w := &syncingWriter{ctx: t.Context(), file: file, left: int64(len(data))}
	for _, part := range [][]byte{data[:1], data[1:]} {
		if n, err := w.Write(part); n != len(part) || err != nil {
			t.Fatalf("%d of %d bytes were written: %v", n, len(part), err)
		}
	}
	if err := errors.Join(w.syncing.Wait(), file.Commit()); err != nil {
		t.Fatal(err)
	}
	if got, err := os.ReadFile(path); !bytes.Equal(got, data) {
		t.Fatalf("the file has %d other bytes: %v", len(got), err)
	}
}

package table

import (
	"bytes"
	"errors"
	"os"
	"testing"
)

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestLinesSpanMemoryAndFile(t *testing.T) {
	for _, memory := range []int64{0, 8, 100} {
		table, err := New(3, 4, memory, t.TempDir())
		if err != nil {
			t.Fatal(err)
		}
		var got bytes.Buffer
		across := make([]byte, 2)
		err = errors.Join(table.Put(0, []byte("aaaabbbbcccc")), table.PutAcross(1, 1, []byte("1234"), 2),
			table.GetAcross(1, 2, across, 1), table.WriteLines(&got, 0, 3), table.Close())
		if err != nil || got.String() != "aaaab12bc34c" || string(across) != "24" || table.Resident() != min(memory, 12) {
			t.Errorf("memory %d: lines %q, across %q, resident %d, error %v", memory, &got, across, table.Resident(), err)
		}
	}
}

func TestCloseLeavesMemoryToAWriteInProgress(t *testing.T) {
	line := bytes.Repeat([]byte{7}, 8<<20)
	table, err := New(1, len(line), 1<<30, t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	err = errors.Join(table.Put(0, line), table.WriteLines(writerFunc(func(p []byte) (int, error) {
		err := errors.Join(table.Close(), table.Close())
		if !bytes.Equal(p, line) {
			t.Error("the bytes changed under the writer")
		}
		return len(p), err
	}), 0, 1))
	if err != nil {
		t.Fatal(err)
	}
	if _, err := table.ReadAt(line, 0); !errors.Is(err, os.ErrClosed) {
		t.Errorf("a read after Close gives %v", err)
	}
}

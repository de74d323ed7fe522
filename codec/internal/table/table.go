// Package table stores equally long lines of bytes, the first ones in memory and the rest in a
// temporary file. Start with [New].
package table

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"sync"

	"github.com/walrusd/walrusd/internal/spill"
)

// copySize is how many bytes CopyRange reads and writes at a time.
const copySize = 256 << 10

// Table is a fixed number of lines, end to end. Calls on distinct bytes, and Close, may run
// concurrently. Callers must stay in bounds, and write bytes before they read them, except that those
// in memory start as zero.
type Table struct {
	lineSize int64
	memory   []byte
	file     *spill.File // holds the bytes from len(memory) on; nil if none
	dir      string
	free     func()
	cleanup  runtime.Cleanup

	mu     sync.Mutex // guards users and closed
	users  int        // calls that may be touching memory
	closed bool
}

// New returns a table that keeps at most memory bytes in memory. A table of
// which less than half would fit goes to the file whole.
func New(lines, lineSize int, memory int64, dir string) (*Table, error) {
	t := &Table{lineSize: int64(lineSize), dir: cmp.Or(dir, os.TempDir())}
	resident := int(min(int64(lines), max(memory, 0)/t.lineSize))
	if 2*resident < lines {
		resident = 0
	}
	var err error
	if t.memory, t.free, err = Allocate(resident * lineSize); err != nil {
		return nil, err
	}
	if resident < lines {
		if t.file, err = spill.Create(dir); err != nil {
			t.free()
			return nil, err
		}
	}
	t.cleanup = runtime.AddCleanup(t, func(free func()) { free() }, t.free)
	return t, nil
}

// Resident returns how many bytes the table keeps in memory.
func (t *Table) Resident() int64 { return int64(len(t.memory)) }

func (t *Table) enter() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.closed {
		return os.ErrClosed
	}
	t.users++
	return nil
}

func (t *Table) leave() {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.users--; t.users == 0 && t.closed {
		t.cleanup.Stop()
		t.free()
	}
}

// Close frees the table. It does not wait for calls in progress: the last of
// them frees the memory.
func (t *Table) Close() error {
	t.mu.Lock()
	again := t.closed
	if !again {
		t.closed = true
		t.users++
	}
	t.mu.Unlock()
	if again {
		return nil
	}
	defer t.leave()
	if t.file == nil {
		return nil
	}
	return t.file.Close()
}

func (t *Table) read(p []byte, off int64) error {
	n := copy(p, t.memory[min(off, t.Resident()):])
	if n == len(p) {
		return nil
	}
	if _, err := t.file.ReadAt(p[n:], off+int64(n)-t.Resident()); err != nil {
		return fmt.Errorf("read back a temporary file in %s: %w", t.dir, err)
	}
	return nil
}

func (t *Table) write(p []byte, off int64) error {
	n := copy(t.memory[min(off, t.Resident()):], p)
	if n == len(p) {
		return nil
	}
	if _, err := t.file.WriteAt(p[n:], off+int64(n)-t.Resident()); err != nil {
		return fmt.Errorf("write a temporary file (is there room in %s?): %w", t.dir, err)
	}
	return nil
}

// ReadAt implements io.ReaderAt over the lines.
func (t *Table) ReadAt(p []byte, off int64) (int, error) {
	if err := t.enter(); err != nil {
		return 0, err
	}
	defer t.leave()
	if err := t.read(p, off); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Put stores whole lines, from line first on.
func (t *Table) Put(first int, lines []byte) error {
	return t.PutAcross(first, 0, lines, len(lines))
}

// Get is the reverse of Put.
func (t *Table) Get(first int, lines []byte) error {
	return t.GetAcross(first, 0, lines, len(lines))
}

// PutAcross cuts data into pieces of size bytes, and stores them at the same
// offset of consecutive lines, from line first on.
func (t *Table) PutAcross(first, offset int, data []byte, size int) error {
	return t.across(first, offset, data, size, t.write)
}

// GetAcross is the reverse of PutAcross.
func (t *Table) GetAcross(first, offset int, data []byte, size int) error {
	return t.across(first, offset, data, size, t.read)
}

func (t *Table) across(first, offset int, data []byte, size int, move func([]byte, int64) error) error {
	if err := t.enter(); err != nil {
		return err
	}
	defer t.leave()
	for off := int64(first)*t.lineSize + int64(offset); len(data) > 0; off += t.lineSize {
		if err := move(data[:size], off); err != nil {
			return err
		}
		data = data[size:]
	}
	return nil
}

// WriteLines writes count lines, from line first on, to w.
func (t *Table) WriteLines(w io.Writer, first, count int) error {
	return t.WriteRange(w, int64(first)*t.lineSize, int64(first+count)*t.lineSize)
}

// WriteRange writes the bytes from off up to end to w. Those in memory go without a copy.
func (t *Table) WriteRange(w io.Writer, off, end int64) error {
	if err := t.enter(); err != nil {
		return err
	}
	defer t.leave()
	if stop := min(end, t.Resident()); off < stop {
		if _, err := w.Write(t.memory[off:stop]); err != nil {
			return err
		}
		off = stop
	}
	return CopyRange(w, t, off, end)
}

var copyBuffers = sync.Pool{New: func() any { return new([copySize]byte) }}

// CopyRange writes the bytes of src from off up to end to w, in large pieces.
func CopyRange(w io.Writer, src io.ReaderAt, off, end int64) error {
	if off >= end {
		return nil
	}
	buf := copyBuffers.Get().(*[copySize]byte)
	defer copyBuffers.Put(buf)
	for ; off < end; off += copySize {
		p := buf[:min(end-off, copySize)]
		if n, err := src.ReadAt(p, off); n < len(p) {
			if err == nil || errors.Is(err, io.EOF) {
				return io.ErrUnexpectedEOF
			}
			return err
		}
		if _, err := w.Write(p); err != nil {
			return err
		}
	}
	return nil
}

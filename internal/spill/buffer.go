package spill

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"github.com/walrusd/walrusd/internal/disk"
)

// pageSize is the unit in which a Buffer grows, so that growing never copies
// more than a page.
const pageSize = 1 << 20

// Buffer collects written bytes, in memory up to a limit and in a temporary
// file once they pass it. It is safe for concurrent use.
type Buffer struct {
	dir    string
	memory int64

	mu     sync.RWMutex // guards the fields below
	pages  [][]byte     // all full but the last; nil once file is set
	file   *File
	size   int64
	closed bool
}

// NewBuffer returns an empty buffer that moves to a file in dir when it grows
// past memory bytes.
func NewBuffer(dir string, memory int64) *Buffer { return &Buffer{dir: dir, memory: memory} }

// Write appends p.
func (b *Buffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.closed {
		return 0, os.ErrClosed
	}
	if b.file == nil && b.size+int64(len(p)) > b.memory {
		if err := b.moveToFile(); err != nil {
			return 0, err
		}
	}
	if b.file != nil {
		n, err := b.file.WriteAt(p, b.size)
		if disk.IsFull(err) && disk.MakeRoom() {
			n, err = b.file.WriteAt(p, b.size)
		}
		b.size += int64(n)
		return n, b.explain(err)
	}
	for rest := p; len(rest) > 0; {
		switch {
		case b.size == 0:
			b.pages = [][]byte{nil}
		case b.size%pageSize == 0:
			b.pages = append(b.pages, make([]byte, 0, pageSize))
		}
		page := &b.pages[len(b.pages)-1]
		n := min(len(rest), pageSize-len(*page))
		if need := len(*page) + n; need > cap(*page) {
			// append would grow by quarters, and so allocate five pages on the way to one.
			*page = append(make([]byte, 0, min(max(need, 2*cap(*page)), pageSize)), *page...)
		}
		*page = append(*page, rest[:n]...)
		rest = rest[n:]
		b.size += int64(n)
	}
	return len(p), nil
}

func (b *Buffer) moveToFile() error {
	f, err := Create(b.dir)
	if err != nil {
		return err
	}
	for _, page := range b.pages {
		if _, err := f.Write(page); err != nil {
			return errors.Join(b.explain(err), f.Close())
		}
	}
	b.file, b.pages = f, nil
	return nil
}

func (b *Buffer) explain(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("write a temporary file (is there room in %s?): %w", orDefault(b.dir), err)
}

// ReadAt implements io.ReaderAt over the bytes written so far.
func (b *Buffer) ReadAt(p []byte, off int64) (int, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	switch {
	case b.closed:
		return 0, os.ErrClosed
	case off < 0:
		return 0, fmt.Errorf("read at negative offset %d", off)
	case b.file != nil:
		return b.file.ReadAt(p, off)
	}
	n := 0
	for n < len(p) {
		if off >= b.size {
			return n, io.EOF
		}
		copied := copy(p[n:], b.pages[off/pageSize][off%pageSize:])
		n += copied
		off += int64(copied)
	}
	return n, nil
}

// Size returns the number of bytes written.
func (b *Buffer) Size() int64 {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.size
}

// Close frees the memory or the file. Closing again does nothing.
func (b *Buffer) Close() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	f := b.file
	b.file, b.pages, b.closed = nil, nil, true
	if f == nil {
		return nil
	}
	return f.Close()
}

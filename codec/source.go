package codec

import (
	"bytes"
	"errors"
	"fmt"
	"io"
)

// padded reads the source matrix, row by row: the first size bytes of src, and
// zeros after them.
type padded struct {
	src  io.ReaderAt
	size int64
}

func (m padded) ReadAt(p []byte, off int64) (int, error) {
	want := int(max(min(int64(len(p)), m.size-off), 0))
	if want > 0 {
		n, err := m.src.ReadAt(p[:want], off)
		switch {
		case n == want:
		case err == nil || errors.Is(err, io.EOF):
			return n, fmt.Errorf("the blob should have %d bytes, but has none at offset %d (did it shrink while being read?): %w",
				m.size, off+int64(n), io.ErrUnexpectedEOF)
		default:
			return n, fmt.Errorf("read the blob: %w", err)
		}
	}
	clear(p[want:])
	return len(p), nil
}

// buffered returns the same matrix, read into memory.
func (m padded) buffered() (padded, error) {
	data := make([]byte, m.size)
	_, err := m.ReadAt(data, 0)
	return padded{bytes.NewReader(data), m.size}, err
}

// matrixSize returns the size of the blob with its padding.
func (l Layout) matrixSize() int64 { return int64(l.rows()) * int64(l.SliverSize(Primary)) }

package rs

import (
	"iter"
	"sync"
	"unsafe"

	"github.com/walrusd/walrusd/codec/internal/stride"
)

// A strip is as many elements as are coded in one go. Elements are independent,
// so a strip may hold part of one line's wide symbols, or the narrow symbols of
// many lines side by side.
type strip struct {
	width  int // bytes for each position, in whole blocks
	pieces []piece
}

// piece says that size bytes from offset in each symbol of a line lie at offset slot of the strip.
type piece struct{ line, offset, size, slot int }

// strips cuts the symbols of some lines into strips of at most limit bytes.
// Each strip is valid until the next.
func strips(lines, size, limit int) iter.Seq[*strip] {
	return func(yield func(*strip) bool) {
		var s strip
		flush := func() bool {
			more := s.width == 0 || yield(&s)
			s.width, s.pieces = 0, s.pieces[:0]
			return more
		}
		whole, half := size&^(blockSize-1), size%blockSize/2
		slot, room := 0, 0 // the free elements of the block that collects tails
		for line := range lines {
			for offset := 0; offset < whole; {
				n := min(whole-offset, limit-s.width)
				if n == 0 {
					if room = 0; !flush() {
						return
					}
					continue
				}
				s.pieces = append(s.pieces, piece{line, offset, n, s.width})
				s.width += n
				offset += n
			}
			if half == 0 {
				continue
			}
			if room < half {
				if s.width == limit && !flush() {
					return
				}
				slot, room = s.width, blockSize/2
				s.width += blockSize
			}
			s.pieces = append(s.pieces, piece{line, whole, half, slot}, piece{line, whole + half, half, slot + blockSize/2})
			slot, room = slot+half, room-half
		}
		flush()
	}
}

// gather fills buf with the strip's part of count positions of src. Elements
// that no piece covers keep stale bytes, which affect no other element.
func (s *strip) gather(buf []byte, src stride.Lines, count int) {
	for _, p := range s.pieces {
		stride.Copy(buf[p.slot:], s.width, src.Data[p.line*src.Line+p.offset:], src.Step, p.size, count)
	}
}

// scatter is the reverse of gather.
func (s *strip) scatter(dst stride.Lines, buf []byte, count int) {
	for _, p := range s.pieces {
		stride.Copy(dst.Data[p.line*dst.Line+p.offset:], dst.Step, buf[p.slot:], s.width, p.size, count)
	}
}

// workspace is reusable memory for transforms.
type workspace struct{ memory []byte }

var workspaces = sync.Pool{New: func() any { return new(workspace) }}

// take returns size bytes, not cleared, that begin on a cache line.
func (w *workspace) take(size int) []byte {
	if len(w.memory) < size+blockSize {
		w.memory = make([]byte, size+blockSize)
	}
	skip := -uintptr(unsafe.Pointer(&w.memory[0])) % blockSize
	return w.memory[skip:][:size]
}

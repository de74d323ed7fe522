// Package bcs reads and writes Binary Canonical Serialization, Move's encoding. Start at Reader and Buffer.
package bcs

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// Reader decodes values in order. After the first error every read gives zero.
type Reader struct {
	rest []byte
	err  error
}

// NewReader reads from data. The slices that it returns point into data.
func NewReader(data []byte) *Reader { return &Reader{rest: data} }

// Err returns the first error.
func (r *Reader) Err() error { return r.err }

// End is Err, and also fails if bytes are left over.
func (r *Reader) End() error {
	if r.err == nil && len(r.rest) > 0 {
		return fmt.Errorf("%d bytes are left over", len(r.rest))
	}
	return r.err
}

func (r *Reader) fail(err error) {
	if r.err == nil {
		r.rest, r.err = nil, err
	}
}

func (r *Reader) take(n int) []byte {
	if n > len(r.rest) {
		r.fail(errors.New("the data ends too soon"))
		return make([]byte, n)
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

// Skip passes over a field of fixed size.
func (r *Reader) Skip(n int) { r.take(n) }

// U8 reads a u8.
func (r *Reader) U8() uint8 { return r.take(1)[0] }

// U16 reads a u16.
func (r *Reader) U16() uint16 { return binary.LittleEndian.Uint16(r.take(2)) }

// U32 reads a u32.
func (r *Reader) U32() uint32 { return binary.LittleEndian.Uint32(r.take(4)) }

// U64 reads a u64.
func (r *Reader) U64() uint64 { return binary.LittleEndian.Uint64(r.take(8)) }

// ID reads an ID, an address or a u256.
func (r *Reader) ID() [32]byte { return [32]byte(r.take(32)) }

// Bool reads a bool, or whether an option has a value.
func (r *Reader) Bool() bool { return r.Variant(2) == 1 }

// Variant reads the index of an enum that has count variants.
func (r *Reader) Variant(count int) int {
	v := r.uleb()
	if v >= uint64(count) {
		r.fail(fmt.Errorf("variant %d of a type that has %d", v, count))
		return 0
	}
	return int(v)
}

// Len reads the length of a vector whose elements take at least size bytes
// each. It fails if the data cannot hold them, so the result is safe to allocate.
func (r *Reader) Len(size int) int {
	n := r.uleb()
	if n > uint64(len(r.rest)/size) {
		r.fail(fmt.Errorf("a vector of %d elements in %d bytes", n, len(r.rest)))
		return 0
	}
	return int(n)
}

// Bytes reads a vector<u8> or a string.
func (r *Reader) Bytes() []byte { return r.take(r.Len(1)) }

func (r *Reader) uleb() uint64 {
	v, n := binary.Uvarint(r.rest)
	if n <= 0 || v > math.MaxUint32 || n > 1 && r.rest[n-1] == 0 {
		r.fail(errors.New("a missing or malformed length"))
		return 0
	}
	r.rest = r.rest[n:]
	return v
}

// Vector reads a vector whose elements take at least size bytes each.
func Vector[T any](r *Reader, size int, element func(*Reader) T) []T {
	elements := make([]T, r.Len(size))
	for i := range elements {
		elements[i] = element(r)
	}
	return elements
}

// Buffer is an encoding under construction. Its methods work like append.
type Buffer []byte

// U8 appends a u8, or the index of an enum's variant.
func (b Buffer) U8(v uint8) Buffer { return append(b, v) }

// U16 appends a u16.
func (b Buffer) U16(v uint16) Buffer { return binary.LittleEndian.AppendUint16(b, v) }

// U32 appends a u32.
func (b Buffer) U32(v uint32) Buffer { return binary.LittleEndian.AppendUint32(b, v) }

// U64 appends a u64.
func (b Buffer) U64(v uint64) Buffer { return binary.LittleEndian.AppendUint64(b, v) }

// ID appends an ID, an address or a u256.
func (b Buffer) ID(v [32]byte) Buffer { return append(b, v[:]...) }

// Bool appends a bool, or whether an option has a value.
func (b Buffer) Bool(v bool) Buffer {
	if v {
		return b.U8(1)
	}
	return b.U8(0)
}

// Len appends the length of a vector.
func (b Buffer) Len(n int) Buffer { return binary.AppendUvarint(b, uint64(n)) }

// Raw appends what is already encoded.
func (b Buffer) Raw(v []byte) Buffer { return append(b, v...) }

// Bytes appends a vector<u8>.
func (b Buffer) Bytes(v []byte) Buffer { return b.Len(len(v)).Raw(v) }

// Text appends a string.
func (b Buffer) Text(v string) Buffer { return append(b.Len(len(v)), v...) }

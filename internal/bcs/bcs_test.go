package bcs

import (
	"bytes"
	"testing"
)

func TestMalformedValuesAreRefused(t *testing.T) {
	for name, c := range map[string]struct {
		data []byte
		read func(*Reader)
	}{
		"a bool of 2":             {[]byte{2}, func(r *Reader) { r.Bool() }},
		"a short integer":         {[]byte{1, 2, 3}, func(r *Reader) { r.U32() }},
		"a padded length":         {[]byte{0x81, 0, 7}, func(r *Reader) { r.Bytes() }},
		"a length beyond a u32":   {[]byte{0x80, 0x80, 0x80, 0x80, 0x10}, func(r *Reader) { r.Bytes() }},
		"more than the data":      {[]byte{0xff, 0xff, 0xff, 0xff, 0x0f, 1}, func(r *Reader) { Vector(r, 8, (*Reader).U64) }},
		"a byte after the end":    {[]byte{1, 0}, func(r *Reader) { r.U8() }},
		"an error, then good use": {[]byte{9, 1}, func(r *Reader) { r.Variant(3); r.U8() }},
	} {
		r := NewReader(c.data)
		if c.read(r); r.End() == nil {
			t.Errorf("%s passed", name)
		}
	}
}

// Whatever is read without an error has only that encoding.
func FuzzCanonical(f *testing.F) {
	f.Add([]byte(Buffer{}.Bool(true).Bytes(make([]byte, 130)).U8(1).U16(2).U32(3).U64(4).ID([32]byte{5})))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := NewReader(data)
		again := Buffer{}.Bool(r.Bool()).Bytes(r.Bytes()).U8(r.U8()).U16(r.U16()).U32(r.U32()).U64(r.U64()).ID(r.ID())
		if (r.End() == nil) != bytes.Equal(again, data) {
			t.Fatalf("%x was read as %x, with error %v", data, again, r.End())
		}
	})
}

// Package text reads small text files the way editors and shells save them. Start with [Decode].
package text

import (
	"bytes"
	"encoding/binary"
	"unicode/utf16"
	"unicode/utf8"
)

const bom = "\uFEFF"

// Decode returns b as valid UTF-8 with LF line ends and no byte-order mark.
// It accepts UTF-8 and UTF-16 of either byte order, with or without a mark, and
// LF, CRLF or CR line ends. Bytes that are not text become U+FFFD. The result
// never shares memory with b.
func Decode(b []byte) []byte {
	if order := utf16Order(b); order != nil {
		b = fromUTF16(b, order)
	}
	b = bytes.ToValidUTF8(b, []byte(string(utf8.RuneError)))
	b = bytes.TrimLeft(b, bom)
	b = bytes.ReplaceAll(b, []byte("\r\n"), []byte("\n"))
	return bytes.ReplaceAll(b, []byte("\r"), []byte("\n"))
}

// utf16Order returns the byte order of b, or nil if b is not UTF-16. Without a
// mark it relies on mostly Latin text, in which every other byte is zero.
func utf16Order(b []byte) binary.ByteOrder {
	switch {
	case bytes.HasPrefix(b, []byte{0xFF, 0xFE}):
		return binary.LittleEndian
	case bytes.HasPrefix(b, []byte{0xFE, 0xFF}):
		return binary.BigEndian
	}
	var zeros [2]int
	for i, c := range b {
		if c == 0 {
			zeros[i%2]++
		}
	}
	switch units := len(b) / 2; {
	case 2*zeros[1] > units && zeros[1] > zeros[0]:
		return binary.LittleEndian
	case 2*zeros[0] > units && zeros[0] > zeros[1]:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(b []byte, order binary.ByteOrder) []byte {
	units := make([]uint16, len(b)/2)
	for i := range units {
		units[i] = order.Uint16(b[2*i:])
	}
	out := []byte(string(utf16.Decode(units)))
	if len(b)%2 == 1 {
		out = utf8.AppendRune(out, utf8.RuneError)
	}
	return out
}

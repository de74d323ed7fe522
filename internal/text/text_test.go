package text

import (
	"bytes"
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"
)

func encode16(s string, order binary.AppendByteOrder) (b []byte) {
	for _, u := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, u)
	}
	return b
}

func TestEveryWayOfSavingDecodesAlike(t *testing.T) {
	const want = "name = \"Zoë 🦭\"\n\nport = 1\n"
	for _, mark := range []string{"", bom} {
		for _, eol := range []string{"\n", "\r\n", "\r"} {
			s := mark + strings.ReplaceAll(want, "\n", eol)
			for _, in := range [][]byte{[]byte(s), encode16(s, binary.LittleEndian), encode16(s, binary.BigEndian)} {
				if got := Decode(in); string(got) != want {
					t.Errorf("Decode(%q) = %q", in, got)
				}
			}
		}
	}
}

func TestDamageStaysVisible(t *testing.T) {
	for in, want := range map[string]string{"": "", "a\xE9b": "a\uFFFDb", "\xFF\xFEa\x00b": "a\uFFFD", "abc\x00": "abc\x00"} {
		if got := Decode([]byte(in)); string(got) != want {
			t.Errorf("Decode(%q) = %q, want %q", in, got, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xFE\xFF\x00a\x00\r\xD8\x00"))
	f.Fuzz(func(t *testing.T, in []byte) {
		if out := Decode(in); !utf8.Valid(out) || bytes.ContainsRune(out, '\r') || bytes.HasPrefix(out, []byte(bom)) {
			t.Fatalf("Decode(%q) = %q", in, out)
		}
	})
}

package move

import (
	"math/big"
	"regexp"
	"strings"
	"testing"
)

var spelling = regexp.MustCompile(`^(?:0x)?([[:xdigit:]]{1,64})::([^<>]*?)::([^<>]*)$`)

// ParseType accepts just what the pattern does, with the same parts, and the
// full and the short spelling of the result name the same type.
func FuzzParseType(f *testing.F) {
	for _, seed := range []string{
		"0x2::sui::SUI", "2::sui::SUI", SUI.String(), SUI.Coin(), "0xAb::m::N", "0x::m::N", "0x0x2::m::N",
		"0x2::m", "0x2::m::N::O", "0x2:::m:::N", "0x2::m::N<u8>", strings.Repeat("f", 65) + "::m::N", "",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		var want Type
		parts := spelling.FindStringSubmatch(s)
		valid := parts != nil && !strings.Contains(parts[3], "::")
		if valid {
			address, _ := new(big.Int).SetString(parts[1], 16)
			address.FillBytes(want.Package[:])
			want.Module, want.Name = parts[2], parts[3]
		}
		got, ok := ParseType(s)
		if ok != valid || got != want {
			t.Fatalf("%q gave %v, %t; want %v, %t", s, got, ok, want, valid)
		}
		if !ok {
			return
		}
		short := new(big.Int).SetBytes(got.Package[:]).Text(16) + "::" + got.Module + "::" + got.Name
		if !got.Is(got.String()) || !got.Is(short) || got.Is(s+"x") || got.Is(got.Coin()) {
			t.Fatalf("%q gave %v, which mistakes its own spelling", s, got)
		}
	})
}

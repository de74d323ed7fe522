// Package bech32 reads and writes the checksummed text of BIP 173.
package bech32

import (
	"errors"
	"strings"
)

const (
	alphabet     = "qpzry9x8gf2tvdw0s3jn54khce6mua7l"
	checksumSize = 6
)

// checksum is the remainder of the BCH code over the prefix and 5-bit groups.
func checksum(prefix string, groups []byte) uint32 {
	sum := uint32(1)
	feed := func(group byte) {
		top := sum >> 25
		sum = sum&(1<<25-1)<<5 ^ uint32(group)
		for bit, generator := range [...]uint32{0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3} {
			sum ^= generator * (top >> bit & 1)
		}
	}
	for _, c := range []byte(prefix) {
		feed(c >> 5)
	}
	feed(0)
	for _, c := range []byte(prefix) {
		feed(c & 31)
	}
	for _, group := range groups {
		feed(group)
	}
	return sum ^ 1
}

// regroup cuts values of from bits into values of to bits, and returns the
// bits left over, padded with zeros, and how many they are.
func regroup(in []byte, from, to int) (out []byte, rest byte, restBits int) {
	var pending uint
	for _, value := range in {
		pending = pending<<from | uint(value)
		for restBits += from; restBits >= to; {
			restBits -= to
			out = append(out, byte(pending>>restBits))
			pending &= 1<<restBits - 1
		}
	}
	return out, byte(pending << (to - restBits)), restBits
}

// Encode returns data as text that starts with the lower-case prefix.
func Encode(prefix string, data []byte) string {
	groups, rest, restBits := regroup(data, 8, 5)
	if restBits > 0 {
		groups = append(groups, rest)
	}
	groups = append(groups, make([]byte, checksumSize)...)
	sum := checksum(prefix, groups)
	for i := range checksumSize {
		groups[len(groups)-1-i] = byte(sum >> (5 * i) & 31)
	}
	for i, group := range groups {
		groups[i] = alphabet[group]
	}
	return prefix + "1" + string(groups)
}

// Decode is the inverse of Encode. It also takes the text in upper case.
func Decode(prefix, text string) ([]byte, error) {
	if text == strings.ToUpper(text) {
		text = strings.ToLower(text)
	}
	body, ok := strings.CutPrefix(text, prefix+"1")
	if !ok || len(body) < checksumSize {
		return nil, errors.New("wrong prefix, or too short")
	}
	groups := []byte(body)
	for i, c := range groups {
		value := strings.IndexByte(alphabet, c)
		if value < 0 {
			return nil, errors.New("a character is not of the bech32 alphabet")
		}
		groups[i] = byte(value)
	}
	if checksum(prefix, groups) != 0 {
		return nil, errors.New("wrong checksum")
	}
	data, rest, restBits := regroup(groups[:len(groups)-checksumSize], 5, 8)
	if rest != 0 || restBits >= 5 {
		return nil, errors.New("wrong padding")
	}
	return data, nil
}

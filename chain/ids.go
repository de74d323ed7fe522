package chain

import (
	"encoding/hex"
	"fmt"
	"strings"

	"github.com/mr-tron/base58"
)

// ObjectID names a blob object or a reservation. As text it is 0x and 64 hex digits.
type ObjectID [32]byte

// Address names an account. As text it is 0x and 64 hex digits.
type Address [32]byte

// NodeID names a storage node on the chain. As text it is 0x and 64 hex digits.
type NodeID [32]byte

// NetworkID tells one Walrus network from another. As text it is 0x and 64 hex digits.
type NetworkID [32]byte

// Digest names a transaction. As text it is base58.
type Digest [32]byte

// ParseObjectID reads an object ID. Leading zeros may be left out, as in "0x6".
func ParseObjectID(s string) (ObjectID, error) { return parseHex(s, "an object ID", true) }

// ParseAddress reads an address. It must have all 64 digits, because a
// shortened one is more likely a slip than an account that anyone owns.
func ParseAddress(s string) (Address, error) { return parseHex(s, "an address", false) }

func parseHex(s, what string, short bool) (id [32]byte, err error) {
	digits, ok := strings.CutPrefix(s, "0x")
	if missing := 2*len(id) - len(digits); short && digits != "" && missing > 0 {
		digits = strings.Repeat("0", missing) + digits
	}
	if ok && len(digits) == 2*len(id) {
		if _, err := hex.Decode(id[:], []byte(digits)); err == nil {
			return id, nil
		}
	}
	return [32]byte{}, fmt.Errorf("%.80q is not %s: expected 0x and 64 hex digits", s, what)
}

func formatHex(id [32]byte) string { return "0x" + hex.EncodeToString(id[:]) }

func (id ObjectID) String() string  { return formatHex(id) }
func (a Address) String() string    { return formatHex(a) }
func (id NodeID) String() string    { return formatHex(id) }
func (id NetworkID) String() string { return formatHex(id) }
func (d Digest) String() string     { return base58.Encode(d[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id ObjectID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (a Address) MarshalText() ([]byte, error) { return []byte(a.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (id NodeID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (id NetworkID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// MarshalText implements encoding.TextMarshaler.
func (d Digest) MarshalText() ([]byte, error) { return []byte(d.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *ObjectID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseObjectID(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (a *Address) UnmarshalText(text []byte) (err error) {
	*a, err = ParseAddress(string(text))
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *NodeID) UnmarshalText(text []byte) (err error) {
	*id, err = parseHex(string(text), "a node ID", true)
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *NetworkID) UnmarshalText(text []byte) (err error) {
	*id, err = parseHex(string(text), "a network ID", false)
	return err
}

// UnmarshalText implements encoding.TextUnmarshaler.
func (d *Digest) UnmarshalText(text []byte) error {
	const longest = 44
	if len(text) <= longest {
		if raw, err := base58.Decode(string(text)); err == nil && len(raw) == len(d) {
			*d = Digest(raw)
			return nil
		}
	}
	return fmt.Errorf("%.80q is not a transaction digest: expected 32 bytes in base58", text)
}

package codec

import (
	"encoding/base64"
	"fmt"
)

// BlobID commits to a blob's size and to every sliver of its encoding. As text
// it is 43 characters of URL-safe base64, and may begin with "-".
type BlobID [32]byte

var idEncoding = base64.RawURLEncoding.Strict()

// ParseBlobID reads the text form of a blob ID.
func ParseBlobID(s string) (BlobID, error) {
	var id BlobID
	if want := idEncoding.EncodedLen(len(id)); len(s) != want {
		return id, fmt.Errorf("%.60q is not a blob ID: it has %d characters, and a blob ID has %d", s, len(s), want)
	}
	if n, err := idEncoding.Decode(id[:], []byte(s)); err != nil || n != len(id) {
		return BlobID{}, fmt.Errorf("%q is not a blob ID: it is not 32 bytes in URL-safe base64 (letters, digits, - and _)", s)
	}
	return id, nil
}

func (id BlobID) String() string { return idEncoding.EncodeToString(id[:]) }

// MarshalText implements encoding.TextMarshaler.
func (id BlobID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *BlobID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseBlobID(string(text))
	return err
}

package quilt

import (
	"encoding/base64"
	"fmt"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

// PatchID names one patch, so that it can be read without the index. As text it is 50 characters of URL-safe
// base64, and may begin with "-".
type PatchID struct {
	Quilt codec.BlobID
	Span
}

const patchIDSize = len(codec.BlobID{}) + 5

var idEncoding = base64.RawURLEncoding.Strict()

// ID returns the ID of the patch in these columns of a quilt.
func (s Span) ID(quilt codec.BlobID) PatchID { return PatchID{quilt, s} }

// ParsePatchID reads the text form of a patch ID.
func ParsePatchID(text string) (PatchID, error) {
	if want := idEncoding.EncodedLen(patchIDSize); len(text) != want {
		return PatchID{}, fmt.Errorf("%.60q is not a patch ID: it has %d characters, and a patch ID has %d", text, len(text), want)
	}
	data, err := idEncoding.DecodeString(text)
	if err != nil || len(data) != patchIDSize {
		return PatchID{}, fmt.Errorf("%q is not a patch ID: it is not URL-safe base64 (letters, digits, - and _)", text)
	}
	r := bcs.NewReader(data)
	quilt, v, span := r.ID(), r.U8(), Span{r.U16(), r.U16()}
	switch {
	case v != version:
		return PatchID{}, fmt.Errorf("%q is not a patch ID: it has version %d, and only %d is known", text, v, version)
	case span.Start == 0 || span.Start >= span.End:
		return PatchID{}, fmt.Errorf("%q is not a patch ID: no patch runs from column %d to %d", text, span.Start, span.End)
	}
	return span.ID(quilt), nil
}

func (id PatchID) String() string {
	return idEncoding.EncodeToString(bcs.Buffer{}.ID(id.Quilt).U8(version).U16(id.Start).U16(id.End))
}

// MarshalText implements encoding.TextMarshaler.
func (id PatchID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (id *PatchID) UnmarshalText(text []byte) (err error) {
	*id, err = ParsePatchID(string(text))
	return err
}

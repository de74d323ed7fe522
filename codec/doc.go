// Package codec is Red Stuff, the two-dimensional erasure code of Walrus, with
// the bytes of the production network. It computes, and knows of no network.
//
// Start with NewLayout. A writer calls Encode, or ComputeMetadata for the blob
// ID alone. A storage node checks slivers with Metadata.VerifySlivers, helps
// others with Symbols, and heals with Metadata.Recover. A reader gets the
// metadata from a MetadataBuilder and the blob from a Decoder.
//
// Wherever one byte slice holds many slivers, they lie end to end in the order
// of their indexes' slice. Everything is safe for concurrent use. The formats
// are in docs/encoding.md.
package codec

import (
	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/rs"
)

// Warm builds the tables that the first blob would otherwise wait for. A
// short-lived program can run it in the background while it dials.
func Warm() {
	rs.Warm()
	merkle.Warm()
}

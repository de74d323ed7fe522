// Package codec is Red Stuff, the two-dimensional erasure code of Walrus, and produces the same
// bytes as the production network. It only computes, and does no networking.
//
// Start with [NewLayout]. A writer calls [Encode], or [ComputeMetadata] for the blob ID alone. A
// storage node helps others with [Symbols], and heals with [Metadata.Recover]. A reader gets the
// metadata from a [MetadataBuilder] and the blob from a [Decoder].
//
// A sliver is verified in one place, Metadata.matches in sliver.go, which compares its Merkle root
// with the metadata's. [Metadata.VerifySlivers], [Decoder.Add] and [Metadata.Recover] all call it.
// [ParseMetadata] verifies metadata against the blob ID, [Metadata.VerifySymbols] single symbols,
// and [Decoder.Decode] the writer's whole encoding.
//
// Wherever one byte slice holds many slivers, they lie end to end, in the order of the indexes
// passed with it. Everything is safe for concurrent use. The formats are in docs/encoding.md.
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

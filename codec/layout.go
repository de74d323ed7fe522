package codec

import (
	"fmt"
	"math/bits"
)

// Bounds of the encoding.
const (
	// MinShards is the smallest committee that tolerates a fault.
	MinShards = 4
	// MaxShards is the most shards whose codes fit the 16-bit field.
	MaxShards = 49155

	maxSymbolSize = 65534

	// maxLine32 bounds an extended row or column in a 32-bit process, so that two of them fit an int.
	// It is more than any blob needs at the embedded ledger's most shards, so its rules are the same
	// on every machine.
	maxLine32 = 768 << 20
)

// Layout is the shape of one blob's encoding. Make it with NewLayout.
type Layout struct {
	shards, symbolSize int
	size               int64
}

// TooLargeError reports a blob that no symbol size fits at this shard count.
type TooLargeError struct {
	Size, Max int64
	Shards    int
}

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("blob too large: it has %d bytes, and %d shards hold at most %d; split it, or use a network with more shards",
		e.Size, e.Shards, e.Max)
}

// NewLayout returns the layout of a blob of size bytes over that many shards.
// The error for a blob that is too large is a *TooLargeError. With more than
// 12,288 shards, a 32-bit process also refuses the largest blobs.
func NewLayout(shards int, size int64) (Layout, error) {
	if shards < MinShards || shards > MaxShards {
		return Layout{}, fmt.Errorf("%d shards cannot be encoded for: use %d to %d", shards, MinShards, MaxShards)
	}
	if size < 0 {
		return Layout{}, fmt.Errorf("blob size %d is negative", size)
	}
	if limit := MaxBlobSize(shards); size > limit {
		return Layout{}, &TooLargeError{Size: size, Max: limit, Shards: shards}
	}
	l := Layout{shards: shards, size: size}
	symbols := int64(l.rows()) * int64(l.columns())
	l.symbolSize = int((max(size, 1) + symbols - 1) / symbols)
	l.symbolSize += l.symbolSize % 2
	if bits.UintSize == 32 && int64(shards)*int64(l.symbolSize) > maxLine32 {
		return Layout{}, fmt.Errorf("a blob of %d bytes over %d shards is too large for a 32-bit program: use a 64-bit one", size, shards)
	}
	return l, nil
}

// MaxBlobSize returns the size of the largest blob for a shard count.
func MaxBlobSize(shards int) int64 {
	l := Layout{shards: shards}
	return int64(l.rows()) * int64(l.columns()) * maxSymbolSize
}

// SliversNeeded returns how many slivers of an axis decode a blob: n-2f primary or n-f secondary
// ones. It is also how many slivers of that axis must give a symbol to recover one of the other
// axis.
func SliversNeeded(shards int, axis Axis) int {
	l := Layout{shards: shards}
	if axis == Primary {
		return l.rows()
	}
	return l.columns()
}

func (l Layout) faults() int  { return (l.shards - 1) / 3 }
func (l Layout) rows() int    { return l.shards - 2*l.faults() }
func (l Layout) columns() int { return l.shards - l.faults() }

// Shards returns the shard count n.
func (l Layout) Shards() int { return l.shards }

// Size returns the blob's size in bytes.
func (l Layout) Size() int64 { return l.size }

// SymbolSize returns the size of a symbol in bytes.
func (l Layout) SymbolSize() int { return l.symbolSize }

// SliverSize returns the size in bytes of one sliver of an axis.
func (l Layout) SliverSize(axis Axis) int {
	return SliversNeeded(l.shards, axis.Other()) * l.symbolSize
}

// EncodedSize returns the storage that the contracts charge for the blob: on
// every shard a sliver pair and a full copy of the metadata.
func (l Layout) EncodedSize() int64 {
	n := int64(l.shards)
	return n * (int64(l.SliverSize(Primary)) + int64(l.SliverSize(Secondary)) + 64*n + 32)
}

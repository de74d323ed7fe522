package codec

import (
	"encoding/binary"
	"fmt"

	"github.com/walrusd/walrusd/codec/internal/merkle"
	"github.com/walrusd/walrusd/codec/internal/rs"
)

// A part begins with its version, its kind and the blob's size. docs/encoding.md has the rest.
const (
	partVersion = 1
	partHeader  = 1 + 1 + 8

	kindWhole  = 0
	kindShares = 1
)

// MaxPartSize returns the size of the largest metadata part.
func MaxPartSize(shards int) int { return partHeader + shards*pairSize }

// shareSize returns the size of one shard's share of the metadata.
func shareSize(shards int) int {
	size := ceilDiv(shards*pairSize, SliversNeeded(shards, Primary))
	return size + size%2
}

func shareCode(shards int) *rs.Code { return rs.For(SliversNeeded(shards, Primary), shards) }

// Part returns what a node with those shards stores and sends of the metadata: their shares with an
// opening, or all of the metadata if that is no larger. Shards beyond the shard count are ignored.
func (m *Metadata) Part(shards ShardSet) []byte {
	n := m.layout.shards
	header := func(kind byte) []byte {
		return binary.LittleEndian.AppendUint64([]byte{partVersion, kind}, uint64(m.layout.size))
	}
	shards = shards.Intersect(ShardRange(0, n))
	if shards.Len() < SliversNeeded(n, Primary) {
		if part := m.appendShares(header(kindShares), shards); len(part) < MaxPartSize(n) {
			return part
		}
	}
	return append(header(kindWhole), m.roots...)
}

func (m *Metadata) appendShares(part []byte, shards ShardSet) []byte {
	n := m.layout.shards
	size := shareSize(n)
	shares := make([]byte, n*size)
	copy(shares, m.roots)
	line := endToEnd(shares, n, size)
	shareCode(n).Extend(line.From(0, SliversNeeded(n, Primary)), line, 1, size)
	tree := merkle.NewTree(n)
	merkle.HashLeaves(tree.Leaves(), shares, size, size)
	root := tree.Build()

	bitmap := make([]byte, ceilDiv(n, 8))
	copy(bitmap, shards.bitmap)
	part = append(append(part, bitmap...), root[:]...)
	for shard := range shards.All() {
		part = append(part, shares[int(shard)*size:][:size]...)
	}
	return tree.AppendOpening(part, shardNumbers(shards)...)
}

func shardNumbers(shards ShardSet) []int {
	numbers := make([]int, 0, shards.Len())
	for shard := range shards.All() {
		numbers = append(numbers, int(shard))
	}
	return numbers
}

// parsedPart is a part cut into its fields, none of them verified.
type parsedPart struct {
	layout  Layout
	covers  ShardSet
	whole   []byte // nil in a part with shares
	root    merkle.Digest
	shares  []byte
	opening []byte
}

func parsePart(part []byte, shards int) (p parsedPart, err error) {
	wrong := func(format string, args ...any) (parsedPart, error) {
		return parsedPart{}, fmt.Errorf("%w: %w", ErrWrongMetadata, fmt.Errorf(format, args...))
	}
	if len(part) > 0 && part[0] != partVersion {
		return wrong("the part has format version %d, and this program reads version %d; upgrade it", part[0], partVersion)
	}
	if len(part) < partHeader || len(part) > MaxPartSize(shards) {
		return wrong("a part for %d shards cannot have %d bytes", shards, len(part))
	}
	if p.layout, err = NewLayout(shards, int64(binary.LittleEndian.Uint64(part[2:]))); err != nil {
		return wrong("%s", err.Error())
	}
	kind, body, bitmapSize := part[1], part[partHeader:], ceilDiv(shards, 8)
	switch {
	case kind == kindWhole && len(part) == MaxPartSize(shards):
		p.whole, p.covers = body, ShardRange(0, shards)
		return p, nil
	case kind != kindWhole && kind != kindShares:
		return wrong("the part is of unknown kind %d", kind)
	case kind == kindWhole || len(body) < bitmapSize+merkle.DigestSize:
		return wrong("the part is cut short at %d bytes", len(part))
	}
	if p.covers, err = ParseShardSet(body[:bitmapSize], shards); err != nil {
		return wrong("%w", err)
	}
	p.root, body = merkle.Digest(body[bitmapSize:]), body[bitmapSize+merkle.DigestSize:]
	size := p.covers.Len() * shareSize(shards)
	if len(body) < size || (len(body)-size)%merkle.DigestSize != 0 || size == 0 && len(body) > 0 {
		return wrong("%d bytes are not %d shares and their opening", len(body), p.covers.Len())
	}
	p.shares, p.opening = body[:size], body[size:]
	return p, nil
}

// PartShards returns the shards that a part covers: all, if it is whole. It
// checks the part's form, but no hash.
func PartShards(part []byte, shards int) (ShardSet, error) {
	p, err := parsePart(part, shards)
	return p.covers, err
}

package codec

import "fmt"

// ShardIndex names one of a committee's n shards. Nodes own shards.
type ShardIndex uint16

// PairIndex names one of a blob's n sliver pairs. Pair i holds primary sliver
// i and secondary sliver n-1-i; the blob ID decides which shard it lives on.
type PairIndex uint16

// SliverIndex is a sliver's row (primary) or column (secondary) in the
// extended matrix.
type SliverIndex uint16

// Axis tells primary slivers from secondary ones.
type Axis uint8

// The two axes of the encoding.
const (
	Primary   Axis = 0 // rows
	Secondary Axis = 1 // columns
)

// Other returns the axis that crosses a.
func (a Axis) Other() Axis { return a ^ 1 }

func (a Axis) String() string {
	switch a {
	case Primary:
		return "primary"
	case Secondary:
		return "secondary"
	}
	return fmt.Sprintf("axis %d", uint8(a))
}

// Placement says which shard holds which slivers of one blob.
type Placement struct {
	shards, offset int
}

// Place returns the placement of blob id on a committee of that many shards.
func Place(id BlobID, shards int) Placement {
	offset := 0
	for _, b := range id {
		offset = (offset<<8 | int(b)) % shards
	}
	return Placement{shards: shards, offset: offset}
}

// Pair returns the pair that shard holds.
func (p Placement) Pair(shard ShardIndex) PairIndex {
	return PairIndex((int(shard) + p.shards - p.offset) % p.shards)
}

// Sliver returns the index of the sliver of that axis which shard holds.
func (p Placement) Sliver(axis Axis, shard ShardIndex) SliverIndex {
	pair := int(p.Pair(shard))
	if axis == Secondary {
		return SliverIndex(p.shards - 1 - pair)
	}
	return SliverIndex(pair)
}

// Slivers returns the index of the sliver that each of the shards holds, in ascending shard order.
func (p Placement) Slivers(axis Axis, shards ShardSet) []SliverIndex {
	indexes := make([]SliverIndex, 0, shards.Len())
	for shard := range shards.All() {
		indexes = append(indexes, p.Sliver(axis, shard))
	}
	return indexes
}

// Shard returns the shard that holds a sliver.
func (p Placement) Shard(axis Axis, index SliverIndex) ShardIndex {
	pair := int(index)
	if axis == Secondary {
		pair = p.shards - 1 - pair
	}
	return ShardIndex((pair + p.offset) % p.shards)
}

package codec

import (
	"fmt"
	"iter"
	"math/bits"
	"strconv"
	"strings"
)

// ShardSet is an immutable set of shards. The zero value is the empty set, and
// sets compare with ==.
type ShardSet struct {
	// bitmap has shard i at bit i%8 of byte i/8, and no trailing zero byte.
	bitmap string
}

func trimmedSet(bitmap []byte) ShardSet {
	return ShardSet{strings.TrimRight(string(bitmap), "\x00")}
}

// NewShardSet returns the set of the given shards.
func NewShardSet(shards ...ShardIndex) ShardSet {
	size := 0
	for _, shard := range shards {
		size = max(size, int(shard)/8+1)
	}
	bitmap := make([]byte, size)
	for _, shard := range shards {
		bitmap[shard/8] |= 1 << (shard % 8)
	}
	return ShardSet{string(bitmap)}
}

// ShardRange returns the shards from first up to, but without, end.
func ShardRange(first, end int) ShardSet {
	bitmap := make([]byte, (max(end, 0)+7)/8)
	for i := first; i < end; i++ {
		bitmap[i/8] |= 1 << (i % 8)
	}
	return trimmedSet(bitmap)
}

// ParseShardSet reads a bitmap as Bytes writes it, and refuses one that names
// a shard beyond the shard count.
func ParseShardSet(bitmap []byte, shards int) (ShardSet, error) {
	if len(bitmap) > (shards+7)/8 {
		return ShardSet{}, fmt.Errorf("shard bitmap of %d bytes is too long for %d shards", len(bitmap), shards)
	}
	s := trimmedSet(bitmap)
	if n := len(s.bitmap); n > 0 {
		if last := (n-1)*8 + bits.Len8(s.bitmap[n-1]) - 1; last >= shards {
			return ShardSet{}, fmt.Errorf("shard bitmap names shard %d, but there are only %d shards", last, shards)
		}
	}
	return s, nil
}

// Bytes returns the set as a bitmap: shard i is bit i%8, least significant
// first, of byte i/8.
func (s ShardSet) Bytes() []byte { return []byte(s.bitmap) }

// Empty reports whether the set has no shards.
func (s ShardSet) Empty() bool { return s.bitmap == "" }

// Has reports whether shard is in the set.
func (s ShardSet) Has(shard ShardIndex) bool {
	return int(shard/8) < len(s.bitmap) && s.bitmap[shard/8]>>(shard%8)&1 == 1
}

// Len returns the number of shards in the set.
func (s ShardSet) Len() int {
	n := 0
	for i := range len(s.bitmap) {
		n += bits.OnesCount8(s.bitmap[i])
	}
	return n
}

// All yields the shards in ascending order.
func (s ShardSet) All() iter.Seq[ShardIndex] {
	return func(yield func(ShardIndex) bool) {
		for i := range len(s.bitmap) {
			for b := s.bitmap[i]; b != 0; b &= b - 1 {
				if !yield(ShardIndex(i*8 + bits.TrailingZeros8(b))) {
					return
				}
			}
		}
	}
}

// Union returns the shards that are in s or in t.
func (s ShardSet) Union(t ShardSet) ShardSet {
	if len(s.bitmap) < len(t.bitmap) {
		s, t = t, s
	}
	bitmap := s.Bytes()
	for i := range len(t.bitmap) {
		bitmap[i] |= t.bitmap[i]
	}
	return ShardSet{string(bitmap)}
}

// Minus returns the shards of s that are not in t.
func (s ShardSet) Minus(t ShardSet) ShardSet {
	bitmap := s.Bytes()
	for i := range min(len(bitmap), len(t.bitmap)) {
		bitmap[i] &^= t.bitmap[i]
	}
	return trimmedSet(bitmap)
}

// Intersect returns the shards that are in both s and t.
func (s ShardSet) Intersect(t ShardSet) ShardSet { return s.Minus(s.Minus(t)) }

// First returns the n lowest shards of the set, or all of a smaller set.
func (s ShardSet) First(n int) ShardSet {
	for shard := range s.All() {
		if n <= 0 {
			bitmap := s.Bytes()[:shard/8+1]
			bitmap[shard/8] &= 1<<(shard%8) - 1
			return trimmedSet(bitmap)
		}
		n--
	}
	return s
}

// Split yields the set in ascending parts of at most n shards. An n below 1 counts as 1.
func (s ShardSet) Split(n int) iter.Seq[ShardSet] {
	return func(yield func(ShardSet) bool) {
		for rest := s; !rest.Empty(); {
			part := rest.First(max(n, 1))
			if !yield(part) {
				return
			}
			rest = rest.Minus(part)
		}
	}
}

// String lists the set as ranges, such as "0-3,7".
func (s ShardSet) String() string {
	var text []byte
	for shard := range s.All() {
		opens := shard == 0 || !s.Has(shard-1)
		switch {
		case opens && len(text) > 0:
			text = append(text, ',')
		case !opens && s.Has(shard+1):
			continue
		case !opens:
			text = append(text, '-')
		}
		text = strconv.AppendUint(text, uint64(shard), 10)
	}
	return string(text)
}

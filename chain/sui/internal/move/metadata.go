package move

import (
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/internal/bcs"
)

// attributesKey names the dynamic field of a Blob that holds its attributes.
const attributesKey = "metadata"

// Pair is an entry of a VecMap of strings.
type Pair struct{ Key, Value string }

// Pairs is a VecMap of strings, in stored order.
type Pairs []Pair

// Index returns the place of a key, or -1.
func (p Pairs) Index(key string) int {
	return slices.IndexFunc(p, func(pair Pair) bool { return pair.Key == key })
}

func readPairs(r *bcs.Reader) Pairs {
	return bcs.Vector(r, 2, func(r *bcs.Reader) Pair { return Pair{string(r.Bytes()), string(r.Bytes())} })
}

// NodeMetadata is what a node's operator says of it. The contracts check none of it.
type NodeMetadata struct {
	ImageURL, ProjectURL, Description string
	Extra                             Pairs
}

// ParseNodeMetadata reads the dynamic field that holds a NodeMetadata.
func ParseNodeMetadata(data []byte) (NodeMetadata, error) {
	r := bcs.NewReader(data)
	r.Skip(extendedOffset)
	m := NodeMetadata{string(r.Bytes()), string(r.Bytes()), string(r.Bytes()), readPairs(r)}
	return m, malformed("a node's metadata", r.End())
}

// ParseAttributes reads the dynamic field that holds a blob object's attributes.
func ParseAttributes(data []byte) (Pairs, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	key, pairs := string(r.Bytes()), readPairs(r)
	err := r.End()
	if err == nil && key != attributesKey {
		err = fmt.Errorf("the field is called %.40q", key)
	}
	return pairs, malformed("a blob object's attributes", err)
}

package codec

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/crypto/blake2b"

	"github.com/walrusd/walrusd/codec/internal/merkle"
)

const (
	// encodingType is production's number for this encoding, RS2.
	encodingType = 1
	// pairSize is the size of a pair's two roots.
	pairSize = 2 * merkle.DigestSize
)

// ErrWrongMetadata means that some bytes are not the metadata of the blob, or a
// part of it.
var ErrWrongMetadata = errors.New("wrong metadata")

// Metadata holds the roots of all slivers of a blob. It always matches its ID,
// and never changes.
type Metadata struct {
	id     BlobID
	root   [32]byte
	layout Layout
	roots  []byte
}

// NewBlobID returns the ID of the blob with that size and metadata root.
func NewBlobID(size int64, root [32]byte) BlobID {
	message := binary.LittleEndian.AppendUint64([]byte{encodingType}, uint64(size))
	return blake2b.Sum256(append(message, root[:]...))
}

// NewMetadata returns the metadata with a copy of those roots, laid out as
// Bytes gives them, and computes its ID.
func NewMetadata(layout Layout, roots []byte) (*Metadata, error) {
	if err := layout.check(); err != nil {
		return nil, err
	}
	if want := layout.shards * pairSize; len(roots) != want {
		return nil, fmt.Errorf("%w: it has %d bytes of roots, and %d shards have %d", ErrWrongMetadata, len(roots), layout.shards, want)
	}
	m := &Metadata{layout: layout, roots: bytes.Clone(roots)}
	tree := merkle.NewTree(layout.shards)
	merkle.HashLeaves(tree.Leaves(), m.roots, pairSize, pairSize)
	m.root = tree.Build()
	m.id = NewBlobID(layout.size, m.root)
	return m, nil
}

// ParseMetadata is NewMetadata for roots that must be those of blob id. If they
// are not, the error wraps ErrWrongMetadata.
func ParseMetadata(id BlobID, layout Layout, roots []byte) (*Metadata, error) {
	m, err := NewMetadata(layout, roots)
	if err != nil {
		return nil, err
	}
	if m.id != id {
		return nil, fmt.Errorf("%w: it belongs to blob %s, not to %s", ErrWrongMetadata, m.id, id)
	}
	return m, nil
}

// ID returns the blob's ID.
func (m *Metadata) ID() BlobID { return m.id }

// Root returns the root of the Merkle tree over the pairs' roots.
func (m *Metadata) Root() [32]byte { return m.root }

// Layout returns the blob's layout.
func (m *Metadata) Layout() Layout { return m.layout }

// Bytes returns a copy of each pair's primary root and secondary root, in pair
// order.
func (m *Metadata) Bytes() []byte { return bytes.Clone(m.roots) }

// rootOffset returns where a sliver's root lies in Metadata.Bytes.
func (l Layout) rootOffset(axis Axis, index int) int {
	if axis == Primary {
		return index * pairSize
	}
	return (l.shards-1-index)*pairSize + merkle.DigestSize
}

func (m *Metadata) sliverRoot(axis Axis, index SliverIndex) merkle.Digest {
	return merkle.Digest(m.roots[m.layout.rootOffset(axis, int(index)):])
}

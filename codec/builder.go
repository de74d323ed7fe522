package codec

import (
	"fmt"
	"sync"

	"github.com/walrusd/walrusd/codec/internal/merkle"
)

// MetadataBuilder rebuilds a blob's metadata from parts, some of which may be false.
//
// The blob ID does not commit to the root of the shares, so shares are grouped by the root and size
// that they claim. Only true shares open against the true root, so no false one joins the true
// group.
type MetadataBuilder struct {
	id     BlobID
	shards int

	mu       sync.Mutex // guards groups and metadata
	groups   map[shareClaim]*shareGroup
	metadata *Metadata
}

type shareClaim struct {
	root merkle.Digest
	size int64
}

type shareGroup struct {
	have   ShardSet
	known  []int // the shard of each share
	shares []byte
}

// NewMetadataBuilder returns a builder for blob id on that many shards.
func NewMetadataBuilder(id BlobID, shards int) *MetadataBuilder {
	return &MetadataBuilder{id: id, shards: shards, groups: make(map[shareClaim]*shareGroup)}
}

// Add takes a part, as Metadata.Part makes it, and returns the shards that it covers. An error
// wraps ErrWrongMetadata and means that this part is false. False shares that claim a root of their
// own may be accepted, but never affect the result.
func (b *MetadataBuilder) Add(part []byte) (covers ShardSet, err error) {
	p, err := parsePart(part, b.shards)
	switch {
	case err != nil:
	case p.whole != nil:
		err = b.addWhole(p)
	case !p.covers.Empty():
		err = b.addShares(p)
	}
	if err != nil {
		return ShardSet{}, err
	}
	return p.covers, nil
}

func (b *MetadataBuilder) addWhole(p parsedPart) error {
	m, err := ParseMetadata(b.id, p.layout, p.whole)
	if err != nil {
		return err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.metadata == nil {
		b.metadata, b.groups = m, nil
	}
	return nil
}

func (b *MetadataBuilder) addShares(p parsedPart) error {
	size, needed := shareSize(b.shards), SliversNeeded(b.shards, Primary)
	leaves := make([]merkle.Digest, p.covers.Len())
	merkle.HashLeaves(leaves, p.shares, size, size)
	if root, ok := merkle.Open(b.shards, shardNumbers(p.covers), leaves, p.opening); !ok || root != p.root {
		return fmt.Errorf("%w: the shares do not have the root that they claim", ErrWrongMetadata)
	}

	b.mu.Lock()
	defer b.mu.Unlock()
	if b.metadata != nil {
		return nil
	}
	claim := shareClaim{p.root, p.layout.size}
	g := b.groups[claim]
	if g == nil {
		g = new(shareGroup)
		b.groups[claim] = g
	}
	for i, shard := range shardNumbers(p.covers) {
		if len(g.known) < needed && !g.have.Has(ShardIndex(shard)) {
			g.known, g.shares = append(g.known, shard), append(g.shares, p.shares[i*size:][:size]...)
		}
	}
	g.have = g.have.Union(p.covers)
	if len(g.known) < needed {
		return nil
	}
	delete(b.groups, claim)
	line := endToEnd(g.shares, needed, size)
	shareCode(b.shards).Solver(g.known).Solve(line, line, 1, size)
	m, err := ParseMetadata(b.id, p.layout, g.shares[:b.shards*pairSize])
	if err == nil {
		b.metadata, b.groups = m, nil
	}
	return err
}

// Metadata returns the metadata, or nil while it is not known.
func (b *MetadataBuilder) Metadata() *Metadata {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.metadata
}

// Missing returns how many shares the fullest group lacks, or 0 once the
// metadata is known. That group may be a false one, so more may be needed.
func (b *MetadataBuilder) Missing() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.metadata != nil {
		return 0
	}
	most := 0
	for _, g := range b.groups {
		most = max(most, len(g.known))
	}
	return SliversNeeded(b.shards, Primary) - most
}

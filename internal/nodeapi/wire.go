package nodeapi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
	"github.com/walrusd/walrusd/protocols"
)

const (
	digestSize = 32
	// encodingType is production's number for the encoding, RS2.
	encodingType = 1
	// maxProof is production's limit on an inconsistency proof.
	maxProof = 2 << 20
	// framing is more than what surrounds the bytes of a sliver, or of a symbol and its opening.
	framing = 128
)

// appendNodes appends digests as production's Merkle nodes, of which the zero one that pads a level is a single byte.
func appendNodes(b bcs.Buffer, digests []byte) bcs.Buffer {
	for digest := range slices.Chunk(digests, digestSize) {
		if [digestSize]byte(digest) == [digestSize]byte{} {
			b = b.U8(0)
		} else {
			b = b.U8(1).Raw(digest)
		}
	}
	return b
}

// readNodes is the inverse of appendNodes, and appends to digests.
func readNodes(r *bcs.Reader, count int, digests []byte) []byte {
	for range count {
		var digest [digestSize]byte
		if r.Bool() {
			digest = r.ID()
		}
		digests = append(digests, digest[:]...)
	}
	return digests
}

func maxMetadataSize(shards int) int { return framing + shards*2*(1+digestSize) }

func appendMetadata(b bcs.Buffer, meta *codec.Metadata) bcs.Buffer {
	layout := meta.Layout()
	return appendNodes(b.U8(0).U8(encodingType).U64(uint64(layout.Size())).Len(layout.Shards()), meta.Bytes())
}

// parseMetadata reads the metadata of a blob, and checks it against the ID.
func parseMetadata(id codec.BlobID, shards int, body []byte) (*codec.Metadata, error) {
	r := bcs.NewReader(body)
	r.Variant(1)
	encoding, size, pairs := r.U8(), r.U64(), r.Len(2)
	if r.Err() == nil && (pairs != shards || encoding != encodingType) {
		return nil, fmt.Errorf("%w: it is for encoding %d and %d shards, and this network has encoding %d and %d shards", errInvalidMetadata, encoding, pairs, encodingType, shards)
	}
	roots := readNodes(r, 2*pairs, make([]byte, 0, 2*pairs*digestSize))
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("%w: the metadata cannot be decoded: %w", errUndecodable, err)
	}
	layout, err := codec.NewLayout(shards, int64(size))
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errInvalidMetadata, err)
	}
	meta, err := codec.ParseMetadata(id, layout, roots)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", errInvalidMetadata, err)
	}
	return meta, nil
}

// sliverFrame is what comes before and after the bytes of a sliver. It is fixed by the blob and the index.
type sliverFrame struct {
	head, tail []byte
	size       int
}

func frameOf(size, symbolSize int, index codec.SliverIndex) sliverFrame {
	return sliverFrame{bcs.Buffer{}.Len(size), bcs.Buffer{}.U16(uint16(symbolSize)).U16(uint16(index)), size}
}

func (s Sliver) frame(size, shards int) sliverFrame {
	return frameOf(size, size/codec.SliversNeeded(shards, s.Axis.Other()), codec.Place(s.ID, shards).Sliver(s.Axis, s.Shard))
}

func (f sliverFrame) length() int { return len(f.head) + f.size + len(f.tail) }

// readHead checks the start of a body that should be this sliver.
func (f sliverFrame) readHead(body io.Reader) error {
	head := make([]byte, len(f.head))
	if _, err := io.ReadFull(body, head); err != nil {
		return cutShort(err)
	}
	if !slices.Equal(head, f.head) {
		return fmt.Errorf("%w: such a sliver of this blob has %d bytes", errInvalidSliver, f.size)
	}
	return nil
}

// readTail checks the rest of the body, after the sliver's bytes.
func (f sliverFrame) readTail(body io.Reader) error {
	tail, err := io.ReadAll(io.LimitReader(body, int64(len(f.tail))+1))
	switch {
	case err != nil:
		return cutShort(err)
	case len(tail) != len(f.tail):
		return fmt.Errorf("%w: a sliver ends with its symbol size and its index", errUndecodable)
	case !slices.Equal(tail[2:], f.tail[2:]):
		return fmt.Errorf("%w: the path names sliver %d, and the body sliver %d", errIndexMismatch, binary.LittleEndian.Uint16(f.tail[2:]), binary.LittleEndian.Uint16(tail[2:]))
	case !slices.Equal(tail, f.tail):
		return fmt.Errorf("%w: the symbols of this blob have %d bytes", errInvalidSliver, binary.LittleEndian.Uint16(f.tail))
	}
	return nil
}

func cutShort(err error) error {
	return fmt.Errorf("%w: the body is cut short: %w", errUndecodable, err)
}

// symbol names the place where a source sliver crosses a target, which is of the other axis.
type symbol struct {
	from           codec.Axis
	source, target codec.SliverIndex
}

// String returns the symbol's ID: its row, then its column.
func (s symbol) String() string {
	if s.from == codec.Primary {
		return fmt.Sprintf("%d-%d", s.source, s.target)
	}
	return fmt.Sprintf("%d-%d", s.target, s.source)
}

func appendOpening(b bcs.Buffer, opening []byte) bcs.Buffer {
	return appendNodes(b.Len(len(opening)/digestSize), opening)
}

// appendRecoverySymbol appends an item of codec.Symbols, with its opening.
func appendRecoverySymbol(b bcs.Buffer, layout codec.Layout, s symbol, item []byte) bcs.Buffer {
	b = b.U8(uint8(s.from.Other())).U16(uint16(s.source)).Bytes(item[:layout.SymbolSize()]).U16(uint16(s.target))
	return appendOpening(b, item[layout.SymbolSize():])
}

var errWrongShape = errors.New("a symbol or its opening has the wrong size for the blob")

// readOpening appends an opening to the symbol in item, and checks the sizes of both.
func readOpening(r *bcs.Reader, layout codec.Layout, item []byte) ([]byte, error) {
	depth := r.Len(1)
	if r.Err() == nil && (len(item) != layout.SymbolSize() || depth*digestSize != codec.OpeningSize(layout.Shards())) {
		return nil, errWrongShape
	}
	item = readNodes(r, depth, slices.Clip(item))
	return item, r.Err()
}

// parseRecoverySymbols calls take with each symbol of a reply, as an item of codec.Symbols with its opening.
func parseRecoverySymbols(layout codec.Layout, body []byte, take func(symbol, []byte)) error {
	r := bcs.NewReader(body)
	for range r.Len(layout.SymbolSize()) {
		s := symbol{from: codec.Axis(r.Variant(2)).Other(), source: codec.SliverIndex(r.U16())}
		data := r.Bytes()
		s.target = codec.SliverIndex(r.U16())
		item, err := readOpening(r, layout, data)
		if err != nil {
			return err
		}
		take(s, item)
	}
	return r.End()
}

func appendProof(b bcs.Buffer, layout codec.Layout, proof *codec.InconsistencyProof) bcs.Buffer {
	b = b.U16(uint16(proof.Target)).Len(len(proof.Sources))
	size := layout.SymbolSize() + codec.OpeningSize(layout.Shards())
	for i, source := range proof.Sources {
		item := proof.Symbols[i*size:][:size]
		b = appendOpening(b.U16(uint16(source)).Bytes(item[:layout.SymbolSize()]), item[layout.SymbolSize():])
	}
	return b
}

// parseProof reads a proof about a sliver of an axis. It leaves out symbols beyond those that a recovery takes.
func parseProof(layout codec.Layout, axis codec.Axis, body []byte) (*codec.InconsistencyProof, error) {
	r := bcs.NewReader(body)
	proof := &codec.InconsistencyProof{Axis: axis, Target: codec.SliverIndex(r.U16())}
	for range r.Len(1) {
		source := codec.SliverIndex(r.U16())
		item, err := readOpening(r, layout, r.Bytes())
		if errors.Is(err, errWrongShape) {
			return nil, fmt.Errorf("%w: %w", errInvalidProof, err)
		} else if err != nil {
			break
		}
		if len(proof.Sources) < codec.SliversNeeded(layout.Shards(), axis.Other()) {
			proof.Sources, proof.Symbols = append(proof.Sources, source), append(proof.Symbols, item...)
		}
	}
	if err := r.End(); err != nil {
		return nil, fmt.Errorf("%w: the proof cannot be decoded: %w", errUndecodable, err)
	}
	return proof, nil
}

// syncRequest is a new owner's request for a page of one shard's slivers.
type syncRequest struct {
	first Sliver
	count uint64
	epoch chain.Epoch
}

// parseSync reads a request that key has signed.
func parseSync(key chain.PublicKey, body []byte) (syncRequest, error) {
	const typeSync, version, application = 3, 0, 3
	r := bcs.NewReader(body)
	message := r.Bytes()
	if r.Skip(len(chain.Signature{})); r.End() != nil {
		return syncRequest{}, fmt.Errorf("%w: the request cannot be decoded: %w", errUndecodable, r.End())
	}
	if !key.Verify(message, chain.Signature(body[len(body)-len(chain.Signature{}):])) {
		return syncRequest{}, fmt.Errorf("%w: the signature is not that of the key in the Authorization header", errBadSignature)
	}
	r = bcs.NewReader(message)
	intent := [3]uint8{r.U8(), r.U8(), r.U8()}
	r.U32() // the epoch, which the body repeats
	r.Variant(1)
	q := syncRequest{first: Sliver{Shard: codec.ShardIndex(r.U16()), Axis: codec.Axis(r.Variant(2)), ID: r.ID()}, count: r.U64(), epoch: chain.Epoch(r.U32())}
	if r.End() != nil || intent != [3]uint8{typeSync, version, application} {
		return q, fmt.Errorf("%w: the signed message is no request for a shard", errBadSignature)
	}
	return q, nil
}

// unitWithOpening is the size of one item of codec.Symbols, with its opening.
func unitWithOpening(layout codec.Layout) int {
	return protocols.Query{Targets: codec.ShardRange(0, 1), Openings: true}.UnitSize(layout)
}

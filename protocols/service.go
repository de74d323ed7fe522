package protocols

import (
	"context"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Caller describes the far end of a request.
type Caller struct {
	Peer peer.ID
	// Arrived is when the request came. The answer must reflect every event final by then.
	Arrived time.Time
	// Background is set if the caller says that the request can wait, as healing can.
	Background bool
	// Drop ends the request and resets its stream.
	Drop func()
}

// Upload is the raw bytes that a request offers. The caller sends none until Accept is called.
type Upload interface {
	// Accept asks for the slivers named: primary first, in ascending shard
	// order. For a proof, wanted is empty and the symbols follow.
	Accept(wanted Wanted) error
	ReadFull(p []byte) error
}

// Service is what a storage node does for its callers. A *Refusal that a method
// returns reaches the caller; any other error is logged, and reaches the caller
// as Internal. Arguments have been checked against the shard count only.
type Service interface {
	// Put takes the node's slivers of a blob, then confirms as Confirm does.
	Put(ctx context.Context, from Caller, c chain.Confirmation, metadata []byte, upload Upload) (chain.Signature, error)
	// Confirm signs c if the node holds all its slivers of the blob.
	Confirm(ctx context.Context, from Caller, c chain.Confirmation) (chain.Signature, error)
	// Fetch answers a query by calling send with the shards that the node holds,
	// each at most once. data has Query.UnitSize bytes for each shard.
	Fetch(ctx context.Context, from Caller, q Query, send func(shards codec.ShardSet, data []byte) error) error
	// Announce takes a certificate to pass on by gossip.
	Announce(ctx context.Context, from Caller, c chain.Certificate) error
	// Disprove checks a proof, whose Symbols are still to be read from upload.
	Disprove(ctx context.Context, from Caller, id codec.BlobID, metadata []byte, p *codec.InconsistencyProof, upload Upload) (Attestation, error)
	Metadata(ctx context.Context, from Caller, id codec.BlobID) (MetadataPart, error)
	Status(ctx context.Context, from Caller, id codec.BlobID) (BlobStatus, error)
	// Records calls send with a page of blob state: RecordsPerPage records, or the rest.
	Records(ctx context.Context, from Caller, q RecordQuery, send func([]Record) error) error
	Health() Health
}

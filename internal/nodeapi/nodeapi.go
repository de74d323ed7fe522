// Package nodeapi is both ends of the HTTPS API that production's storage nodes speak. Like package protocols,
// it moves bytes and bounds their size, and leaves it to its callers to verify them.
//
// Start reading at [Service], which lists what a node answers. [Serve] (server.go) passes each request (request.go) to a
// route in blobs.go, symbols.go or sync.go. [Client] calls members, in client.go, put.go and fetch.go. wire.go and
// json.go have the bodies, and tls.go the certificates. docs/node-api.md is the reference.
package nodeapi

import (
	"context"
	"time"

	logging "github.com/ipfs/go-log/v2"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

var log = logging.Logger("walrus/nodeapi")

// requestTimeout is production's limit on one request.
const requestTimeout = 5 * time.Minute

// Service is what a storage node does for callers of the API. Its errors are as those of protocols.Service,
// or one of this package's.
type Service interface {
	// State returns the chain's state as the node has it.
	State() *chain.State
	Health() protocols.Health
	// Owned returns the node's shards.
	Owned() codec.ShardSet
	// Find returns what the node has of a blob that is registered or pending.
	Find(ctx context.Context, from protocols.Caller, id codec.BlobID) (Held, error)
	// Status is protocols.Service.Status by production's rules.
	Status(ctx context.Context, from protocols.Caller, id codec.BlobID) (protocols.BlobStatus, error)
	Metadata(ctx context.Context, from protocols.Caller, id codec.BlobID) (*codec.Metadata, error)
	// Fetch is protocols.Service.Fetch, also for a blob that is not certified yet. send calls moved as the caller
	// takes the bytes, so that one with many requests on a slow link does not count as stalled.
	Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send func(shards codec.ShardSet, data []byte, moved func()) error) error

	// PutMetadata takes metadata that matches its blob ID. With pending, the blob need not be registered yet.
	PutMetadata(ctx context.Context, from protocols.Caller, meta *codec.Metadata, pending bool) (Outcome, error)
	// PutSliver takes one sliver. Unless the node has that, it calls read with its size, for each step of its bytes in turn.
	PutSliver(ctx context.Context, from protocols.Caller, sliver Sliver, pending bool, read func(size int, step []byte) error) (Outcome, error)
	// Confirm signs a confirmation of the present epoch. It waits at most wait for the blob to be registered.
	Confirm(ctx context.Context, from protocols.Caller, id codec.BlobID, object chain.ObjectID, wait time.Duration) (chain.Confirmation, chain.Signature, error)
	// Disprove checks a proof against a blob whose metadata is meta.
	Disprove(ctx context.Context, from protocols.Caller, meta *codec.Metadata, proof *codec.InconsistencyProof) (protocols.Attestation, error)
	// Sync calls send with a shard's slivers of the blobs that were certified before an epoch, from first on and
	// in ascending order of ID, until send returns false. The caller is a member.
	Sync(ctx context.Context, from protocols.Caller, first Sliver, before chain.Epoch, send func(codec.BlobID, []byte) bool) error
}

// Sliver names one sliver by the shard that holds it.
type Sliver struct {
	ID    codec.BlobID
	Axis  codec.Axis
	Shard codec.ShardIndex
}

// Held is what a node has of one blob.
type Held struct {
	Layout codec.Layout
	// Metadata says that it has all of the metadata, and not just its own shares of it.
	Metadata bool
	Slivers  protocols.Wanted
	// Pending says that the blob is not registered, and that the rest is only in memory.
	Pending bool
}

// Outcome says what a PUT did. Its value is the HTTP status.
type Outcome int

// The outcomes.
const (
	AlreadyHeld Outcome = 200
	Stored      Outcome = 201
	Buffered    Outcome = 202
)

// Package custody decides what a node must hold, fetch and signal, and what it
// may free. It does no I/O and reads no clock. Start with [Machine]; action.go
// has every way in which a node gives up bytes without a replacement.
//
// Most networks have few nodes, so the machine assumes that its copy is the
// last. Bytes that it needs are freed for three reasons only:
//
//   - the chain, followed without a break, says that the blob is deleted, expired or invalid (events.go);
//   - the new owner of a shard has confirmed this very blob (review.go);
//   - a verified replacement is on the disk, which the store sees to when it writes one.
//
// All other bytes that the node has no use for are set aside. They are used
// again if their blob comes back, and freed when their last known lifetime has
// passed (snapshot.go) or the operator says so (discard.go). A node that is out
// of room may free the shards of others once a quorum has confirmed the blob.
package custody

import (
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// Config is what the machine knows of its node and network. Only the contents of Blocked change.
type Config struct {
	Self peer.ID
	// Key is the node's BLS key.
	Key            chain.PublicKey
	Shards         int
	MaxEpochsAhead uint32
	// Blocked has the blobs that the operator refuses. They are not fetched.
	Blocked *Blocklist
	// Page is how many blobs one step of a walk covers.
	Page int
}

// Index is what the machine reads of the node's blobs. A *store.Tx is one.
type Index interface {
	Blob(codec.BlobID) (store.Blob, bool, error)
	Blobs(after *codec.BlobID, limit int) ([]store.Blob, error)
	Refs(codec.BlobID) ([]store.Ref, error)
	Holding(codec.BlobID) (store.Holding, error)
	MetadataSize(codec.BlobID) (int64, error)
	Tasks(func(store.Task) bool) error
}

// Machine makes the decisions of one transaction of the store. Each method
// takes one input, may change the Position, and returns what to do. The caller
// does those actions before it calls the next method, and commits them together
// with the Position.
type Machine struct {
	Config
	Position
	Index Index
}

// Walk is a resumable pass over all blobs in order of ID. The zero Walk has ended.
type Walk struct {
	Active bool          `json:"active"`
	After  *codec.BlobID `json:"after,omitempty"`
}

// Next returns the next page of up to limit blobs, and moves past it.
func (w *Walk) Next(index Index, limit int) ([]store.Blob, error) {
	page, err := index.Blobs(w.After, limit)
	if err != nil {
		return nil, err
	}
	if len(page) < limit {
		*w = Walk{}
	} else {
		w.After = &page[len(page)-1].ID
	}
	return page, nil
}

// visit calls decide for the next page of a walk, and collects the actions.
func (m *Machine) visit(w *Walk, decide func(Blob) []Action) ([]Action, error) {
	page, err := w.Next(m.Index, m.Page)
	if err != nil {
		return nil, err
	}
	var actions []Action
	for _, record := range page {
		b, err := complete(m.Index, record, m.Epoch)
		if err != nil {
			return nil, err
		}
		actions = append(actions, decide(b)...)
	}
	return actions, nil
}

func (m *Machine) blob(id codec.BlobID) (Blob, error) { return ReadBlob(m.Index, id, m.Epoch) }

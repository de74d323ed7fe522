package node

import (
	"encoding/json"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

const (
	positionKey     = "position"
	positionVersion = 1
)

// position is the node's durable place on the chain and in the handover of
// shards. It commits together with the blob state that it describes.
type position struct {
	Version int          `json:"version"`
	Cursor  chain.Cursor `json:"cursor"`
	// Epoch is the epoch by the events up to Cursor. Expiry goes by it and never
	// by the chain's state, which may be ahead of an extension not yet seen.
	Epoch chain.Epoch `json:"epoch"`
	// Received has the shards whose owners have signalled in Epoch.
	Received shardSet `json:"received"`

	// Owned is the node's shards in OwnedEpoch. Every certified blob that lacks a
	// sliver of them has a task, or lies ahead of Gaining.
	Owned      shardSet    `json:"owned"`
	OwnedEpoch chain.Epoch `json:"ownedEpoch"`
	Gaining    walk        `json:"gaining"`
	// Signalled is the last epoch whose shards the node told the chain it has.
	Signalled chain.Epoch `json:"signalled"`
	// Filled is set once a new store has had all that it was owed.
	Filled bool `json:"filled"`

	// Leaving has the shards that the node lost and still keeps; Dropping those
	// that it may delete, as the walk Drop goes by.
	Leaving  shardSet `json:"leaving"`
	Dropping shardSet `json:"dropping"`
	Drop     walk     `json:"drop"`

	// Blocklist is a digest of the block list, so that unblocked blobs are healed.
	Blocklist string `json:"blocklist,omitempty"`
	// Generation counts the snapshots begun. Refs that a snapshot leaves with an
	// older one were deleted in the gap that it bridges.
	Generation uint32 `json:"generation"`
}

// walk is a resumable pass over all blobs in order of ID.
type walk struct {
	Active bool          `json:"active"`
	After  *codec.BlobID `json:"after,omitempty"`
}

// walkPage is how many blobs one transaction of a walk covers.
const walkPage = 512

// step visits the next page of blobs.
func (w *walk) step(tx *store.Tx, visit func(store.Blob) error) error {
	blobs, err := tx.Blobs(w.After, walkPage)
	if err != nil {
		return err
	}
	for _, blob := range blobs {
		if err := visit(blob); err != nil {
			return err
		}
	}
	if len(blobs) < walkPage {
		*w = walk{}
	} else {
		w.After = &blobs[len(blobs)-1].ID
	}
	return nil
}

// shardSet is a codec.ShardSet that is stored as its bitmap.
type shardSet struct{ codec.ShardSet }

func (s shardSet) MarshalJSON() ([]byte, error) { return json.Marshal(s.Bytes()) }

func (s *shardSet) UnmarshalJSON(text []byte) (err error) {
	var bitmap []byte
	if err = json.Unmarshal(text, &bitmap); err == nil {
		s.ShardSet, err = codec.ParseShardSet(bitmap, codec.MaxShards)
	}
	return err
}

func parsePosition(stored []byte) (position, error) {
	p := position{Version: positionVersion, Epoch: 1}
	if stored == nil {
		return p, nil
	}
	var header struct{ Version int }
	if json.Unmarshal(stored, &header) == nil && header.Version > positionVersion {
		return p, fmt.Errorf("%w: its node state has version %d, and this walrusd knows %d; run a newer walrusd",
			store.ErrNewerFormat, header.Version, positionVersion)
	}
	if err := json.Unmarshal(stored, &p); err != nil {
		return p, fmt.Errorf("%w: the node state: %w", store.ErrDamagedIndex, err)
	}
	return p, nil
}

func readPosition(tx *store.Tx) (position, error) { return parsePosition(tx.Value(positionKey)) }

func (c *core) position() (p position, err error) {
	err = c.store.View(func(tx *store.Tx) error {
		p, err = readPosition(tx)
		return err
	})
	return p, err
}

// update changes the position and the blob state in one transaction.
func (c *core) update(change func(*store.Tx, *position) error) error {
	return c.store.Update(func(tx *store.Tx) error {
		p, err := readPosition(tx)
		if err != nil {
			return err
		}
		if err := change(tx, &p); err != nil {
			return err
		}
		stored, err := json.Marshal(p)
		if err != nil {
			return err
		}
		return tx.SetValue(positionKey, stored)
	})
}

// adopt moves the position to the shard assignment in state, for the node with
// that peer ID and BLS key.
func (p *position) adopt(state *chain.State, self peer.ID, key chain.PublicKey) {
	previous, owned := state.Previous.ShardsOf(self), state.Current.ShardsOf(self)
	if !owned.Minus(p.Owned.ShardSet).Empty() {
		p.Gaining = walk{Active: true}
	}
	p.Leaving.ShardSet = p.Leaving.Union(p.Owned.ShardSet).Minus(owned)
	p.Dropping.ShardSet = p.Dropping.Minus(owned)
	p.Owned.ShardSet, p.OwnedEpoch = owned, state.Epoch

	// Reads go to the old committee until the change is done. After that a shard
	// may go when its new owner has it, or when a whole further change is done:
	// a quorum then holds every blob, so the shard can surely be recovered.
	if p.Epoch != state.Epoch || state.Changing {
		return
	}
	kept := p.Leaving.Intersect(previous).Minus(p.Received.ShardSet)
	// On Sui a seat's peer ID can be changed or unreadable. The seat is still this
	// node's, so nobody has taken its shards over.
	for _, member := range state.Current.Members {
		if member.Key == key {
			kept = kept.Union(p.Leaving.Intersect(member.Shards))
		}
	}
	if free := p.Leaving.Minus(kept); !free.Empty() {
		p.Leaving.ShardSet, p.Dropping.ShardSet, p.Drop = kept, p.Dropping.Union(free), walk{Active: true}
	}
}

package custody

import (
	"encoding/json"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

const positionVersion = 1

// Position is the node's durable place on the chain and in the handover of
// shards. It commits together with the blob state that it describes.
type Position struct {
	Version int          `json:"version"`
	Cursor  chain.Cursor `json:"cursor"`
	// Epoch is the epoch by the events up to Cursor. Expiry goes by it and never
	// by the chain's state, which may be ahead of an extension not yet seen.
	Epoch chain.Epoch `json:"epoch"`

	// Owned is the node's shards in OwnedEpoch. Every certified blob that lacks a sliver
	// of them has a task, or will get one when the walk Gaining reaches it.
	Owned      ShardSet    `json:"owned"`
	OwnedEpoch chain.Epoch `json:"ownedEpoch"`
	Gaining    Walk        `json:"gaining"`
	// Assignment goes up whenever Owned, OwnedEpoch or the chain's history changes.
	// What a peer said under one assignment does not count under the next.
	Assignment uint64 `json:"assignment"`
	// Signalled is the last epoch whose shards the node told the chain it has.
	Signalled chain.Epoch `json:"signalled"`
	// Filled is set once a store that began empty has had every blob that it must hold.
	// Until then the node's health says "syncing".
	Filled bool `json:"filled"`
	// Leaving has the shards of others of which the node may still hold slivers of
	// a certified blob. Only a whole review takes a shard out of it.
	Leaving ShardSet `json:"leaving"`
	// Unsettled goes up with each change that may give a review work. A whole review sets it
	// to zero if it leaves nothing waiting and no such change came meanwhile.
	Unsettled uint64 `json:"unsettled,omitempty"`

	// Blocklist is a digest of the block list, so that unblocked blobs are healed.
	Blocklist string `json:"blocklist,omitempty"`

	// Generation counts the snapshots begun. A snapshot renews the registrations
	// that it lists, so those of an older generation are the ones that it lacks.
	Generation uint32 `json:"generation"`
	// Loading holds from the beginning of a snapshot to its end. The registrations
	// then belong to no cursor, so after a crash a snapshot must be read again.
	Loading bool `json:"loading,omitempty"`
	// LoadingEpoch is the epoch of that snapshot.
	LoadingEpoch chain.Epoch `json:"loadingEpoch,omitempty"`
	// Forked says that the node has gone over to another history of the ledger,
	// and may hold blobs that this one does not list.
	Forked bool `json:"forked,omitempty"`
	// ExpiryPaused holds from when the node learns of a second history until
	// SetAsideExpired has ended. It is stored here because the ledger, which
	// knows of the fork, is the file that the operator replaces to end it.
	ExpiryPaused bool `json:"expiryPaused,omitempty"`
}

// ReviewDue reports whether a review may find something to do. So an epoch change
// in which the node loses no shard takes no walk over its blobs.
func (p Position) ReviewDue() bool { return p.Unsettled > 0 || p.Forked }

// ShardSet is a codec.ShardSet that is stored as its bitmap.
type ShardSet struct{ codec.ShardSet }

// MarshalJSON implements json.Marshaler.
func (s ShardSet) MarshalJSON() ([]byte, error) { return json.Marshal(s.Bytes()) }

// UnmarshalJSON implements json.Unmarshaler.
func (s *ShardSet) UnmarshalJSON(text []byte) (err error) {
	var bitmap []byte
	if err = json.Unmarshal(text, &bitmap); err == nil {
		s.ShardSet, err = codec.ParseShardSet(bitmap, codec.MaxShards)
	}
	return err
}

// ParsePosition reads a Position that was stored as JSON. Nil is that of a new node.
func ParsePosition(stored []byte) (Position, error) {
	var p struct {
		Position
		// Dropping has the shards that the first release was about to delete.
		Dropping ShardSet `json:"dropping"`
	}
	p.Version, p.Epoch = positionVersion, 1
	if stored == nil {
		return p.Position, nil
	}
	var header struct{ Version int }
	if json.Unmarshal(stored, &header) == nil && header.Version > positionVersion {
		return p.Position, fmt.Errorf("%w: its node state has version %d, and this walrusd knows %d; run a newer walrusd",
			store.ErrNewerFormat, header.Version, positionVersion)
	}
	if err := json.Unmarshal(stored, &p); err != nil {
		return p.Position, fmt.Errorf("%w: the node state: %w", store.ErrDamagedIndex, err)
	}
	p.Leaving.ShardSet = p.Leaving.Union(p.Dropping.ShardSet)
	return p.Position, nil
}

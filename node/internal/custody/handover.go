package custody

import (
	"crypto/sha256"
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// TakeAssignment takes the shard assignment of a state. The machine looks only at the
// shards that the node has now, so a node that slept through several epochs
// replays none of their transfers.
func (m *Machine) TakeAssignment(state *chain.State) {
	// While the node's copy of the ledger is fetched anew, its state passes through old
	// epochs. Their shard assignments are ignored.
	if state.Epoch < m.Epoch {
		return
	}
	owned := state.Current.ShardsOf(m.Self)
	if owned == m.Owned.ShardSet && state.Epoch == m.OwnedEpoch {
		return
	}
	if !owned.Minus(m.Owned.ShardSet).Empty() {
		m.Gaining = Walk{Active: true}
	}
	if !m.Owned.Minus(owned).Empty() {
		m.Unsettled++
	}
	m.Leaving.ShardSet = m.Leaving.Union(m.Owned.ShardSet).Minus(owned)
	m.Owned.ShardSet, m.OwnedEpoch = owned, state.Epoch
	m.Assignment++
}

// Start takes the state and the block list with which the node starts.
func (m *Machine) Start(state *chain.State, blocklist []codec.BlobID) {
	// During a change on a private network the node signals again, because the ledger may
	// have been restored from a copy that lacks its signal. A second signal does no harm.
	if state.Changing && state.Rules != onSui {
		m.Signalled = min(m.Signalled, state.Epoch-1)
	}
	// The store may have found bytes as it opened, or the last run may have written for shards just lost.
	m.Unsettled++
	m.TakeAssignment(state)
	m.TakeBlocklist(blocklist)
}

// TakeBlocklist takes the list that Config.Blocked has now. After any change to it, all blobs are looked at again.
func (m *Machine) TakeBlocklist(blocklist []codec.BlobID) {
	digest := ""
	if len(blocklist) > 0 {
		hash := sha256.New()
		for _, id := range blocklist {
			hash.Write(id[:])
		}
		digest = fmt.Sprintf("%x", hash.Sum(nil))
	}
	if digest != m.Blocklist {
		m.Blocklist, m.Gaining = digest, Walk{Active: true}
	}
}

// Gain takes the next page of the walk Gaining, and queues the blobs that lack something.
func (m *Machine) Gain() ([]Action, error) {
	if !m.Gaining.Active {
		return nil, nil
	}
	return m.visit(&m.Gaining, func(b Blob) []Action {
		if m.Owes(b, m.Owned.ShardSet) {
			return []Action{fetch{id: b.ID}}
		}
		return nil
	})
}

// Handover is how far the node has taken over its shards of one epoch.
type Handover struct {
	// Signal says that the chain is to be told now, before HandedOver.
	Signal bool
	// Filled is the next value of Position.Filled.
	Filled bool

	epoch      chain.Epoch
	assignment uint64
}

// Handover reports whether the node has the blobs that were certified before
// the state's epoch, and if so, what follows. caughtUp says that the node has
// reached the chain's head since it started.
func (m *Machine) Handover(state *chain.State, caughtUp bool) (h Handover, done bool, err error) {
	h = Handover{epoch: state.Epoch, assignment: m.Assignment, Filled: m.Filled}
	if m.Signalled >= h.epoch && m.Filled && !m.Loading {
		return h, true, nil
	}
	if !m.at(state) || m.Gaining.Active {
		return h, false, nil
	}
	older, some, err := m.outstanding()
	if err != nil || older {
		return h, false, err
	}
	// A node that began with an empty store reports itself as syncing until it has every
	// certified blob, also those of this epoch. Its signal waits only for the older ones.
	h.Filled = m.Filled || caughtUp && !some
	// A private network's first epoch has no change, and so needs no signal. Sui's has one.
	h.Signal = m.Signalled < h.epoch && !m.Owned.Empty() && (state.Previous != nil || state.Changing)
	return h, true, nil
}

// HandedOver records a Handover that was done, once its signal is on chain.
func (m *Machine) HandedOver(h Handover) {
	if h.assignment == m.Assignment {
		m.Signalled, m.Filled = max(m.Signalled, h.epoch), h.Filled
	}
}

// at reports whether the events and the shard assignment have both reached the state.
func (m *Machine) at(state *chain.State) bool {
	return !m.Loading && m.Epoch == state.Epoch && m.OwnedEpoch == state.Epoch && m.Owned.ShardSet == state.Current.ShardsOf(m.Self)
}

// outstanding reports whether the node lacks a blob certified before this epoch,
// and whether it lacks any. A blob that is lost, or about to be marked invalid,
// does not count: it would hold the change for ever.
func (m *Machine) outstanding() (older, some bool, err error) {
	var failure error
	err = m.Index.Tasks(func(task store.Task) bool {
		var b Blob
		if b, failure = m.blob(task.ID); failure == nil && !task.Lost && !b.Disproved && m.Owes(b, m.Owned.ShardSet) {
			some, older = true, b.CertifiedEpoch() < m.Epoch
		}
		return failure == nil && !older
	})
	return older, some, errors.Join(err, failure)
}

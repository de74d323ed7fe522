package follow

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/store"
)

// View is the chain as far as the node has applied it. It never changes.
type View struct {
	State *chain.State
	// Owned is the node's shards in State.
	Owned codec.ShardSet
	// Cursor and Epoch are those of the last applied event, which may be older than State.
	Cursor chain.Cursor
	Epoch  chain.Epoch

	// known has this node and the peers that State lists.
	known    map[peer.ID]bool
	replaced chan struct{}
}

// Replaced is closed when there is a newer View.
func (v *View) Replaced() <-chan struct{} { return v.replaced }

// IsStranger reports whether a peer is not a node of this network.
func (v *View) IsStranger(id peer.ID) bool { return !v.known[id] }

// NodeOf returns the chain's record of a member, an admitted candidate or a retired node.
func (v *View) NodeOf(id peer.ID) (chain.Member, bool) {
	return v.find(func(m chain.Member) bool { return m.PeerID == id && (m.Retired || v.known[id]) })
}

// IsRetired reports whether a node has left the committee.
func (v *View) IsRetired(id chain.NodeID) bool {
	_, retired := v.find(func(m chain.Member) bool { return m.ID == id && m.Retired })
	return retired
}

func (v *View) find(match func(chain.Member) bool) (chain.Member, bool) {
	for _, list := range [][]chain.Member{v.State.Current.Members, v.State.Others} {
		if i := slices.IndexFunc(list, match); i >= 0 {
			return list[i], true
		}
	}
	return chain.Member{}, false
}

// View returns the newest View.
func (f *Follower) View() *View { return f.current.Load() }

// Blob returns what the store has of a blob ID, in the epoch of the newest View.
func (f *Follower) Blob(id codec.BlobID) (b custody.Blob, err error) {
	err = f.config.Custodian.Store.View(func(tx *store.Tx) error {
		b, err = custody.ReadBlob(tx, id, f.View().Epoch)
		return err
	})
	return b, err
}

// Committee returns the committee of an epoch, or nil if the chain no longer shows it.
func (f *Follower) Committee(epoch chain.Epoch) *chain.Committee {
	state := f.View().State
	for _, committee := range []*chain.Committee{state.Current, state.Previous} {
		if committee != nil && committee.Epoch == epoch {
			return committee
		}
	}
	return nil
}

// Fork returns why the ledger is known to have a second history, or nil.
func (f *Follower) Fork() error {
	if ledger, ok := f.config.Chain.(interface{ Fork() error }); ok {
		return ledger.Fork()
	}
	return nil
}

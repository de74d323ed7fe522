package custody

import (
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

const (
	simNodes       = 5
	simBlobs       = 6
	simEpochsAhead = 4
)

var simPeers = [simNodes]peer.ID{"a", "b", "c", "d", "e"}

func blobID(i int) codec.BlobID     { return codec.BlobID{byte(i)} }
func objectID(i int) chain.ObjectID { return chain.ObjectID{1, byte(i)} }

// simObject is the one registration of a blob. The zero value is none.
type simObject struct {
	end, certified chain.Epoch
	kept           bool
	// ended says that the owner deleted it or stopped keeping it, or that it was marked invalid.
	ended bool
}

// simEntry is an entry of the ledger, with the state after it.
type simEntry struct {
	events    []chain.Event
	state     *chain.State
	objects   [simBlobs]simObject
	admitted  [simNodes]bool
	signalled [simNodes]bool
}

func (e *simEntry) live(blob int) bool {
	o := e.objects[blob]
	return o.kept || o.end > e.state.Epoch
}

func (e *simEntry) emit(epoch chain.Epoch, body chain.EventBody) {
	e.events = append(e.events, chain.Event{Epoch: epoch, Body: body})
}

func (e *simEntry) emitRegistered(blob int) {
	end := e.objects[blob].end
	if e.objects[blob].kept {
		end = e.state.Epoch + simEpochsAhead
	}
	e.emit(e.state.Epoch, chain.BlobRegistered{BlobID: blobID(blob), Object: objectID(blob), Size: 1, End: end, Deletable: true})
}

func (e *simEntry) emitCertified(blob int) {
	o := e.objects[blob]
	e.emit(o.certified, chain.BlobCertified{BlobID: blobID(blob), Object: objectID(blob), End: o.end, Deletable: true, Kept: o.kept})
}

// snapshot returns the events that bring an empty node to this entry.
func (e *simEntry) snapshot() []chain.Event {
	s := simEntry{state: e.state, objects: e.objects}
	s.emit(e.state.Epoch, chain.EpochChangeStart{})
	for blob, o := range e.objects {
		if e.live(blob) {
			if s.emitRegistered(blob); o.certified != 0 {
				s.emitCertified(blob)
			}
		}
	}
	return s.events
}

// simHistory is one history of the ledger. A fork shares its first entries with another.
type simHistory struct {
	entries []*simEntry
	// pruned is the height up to which events are no longer kept.
	pruned int
}

func newHistory(shards, founders int) *simHistory {
	first := &simEntry{}
	for i := range founders {
		first.admitted[i] = true
	}
	first.state = &chain.State{Shards: shards, Epoch: 1, Rules: confirmingRules, Current: apportion(first.admitted, 1, shards, 0)}
	return &simHistory{entries: []*simEntry{first}}
}

func (h *simHistory) head() *simEntry { return h.entries[len(h.entries)-1] }

func (h *simHistory) append() *simEntry {
	next := *h.head()
	next.events = nil
	h.entries = append(h.entries, &next)
	return &next
}

// apportion gives the admitted nodes equal runs of shards. With another turn, shards move between nodes that stay.
func apportion(admitted [simNodes]bool, epoch chain.Epoch, shards, turn int) *chain.Committee {
	var nodes []int
	for i, in := range admitted {
		if in {
			nodes = append(nodes, i)
		}
	}
	committee := &chain.Committee{Epoch: epoch, Shards: shards}
	for i := range nodes {
		if run := codec.ShardRange(i*shards/len(nodes), (i+1)*shards/len(nodes)); !run.Empty() {
			committee.Members = append(committee.Members, chain.Member{PeerID: simPeers[nodes[(i+turn)%len(nodes)]], Shards: run})
		}
	}
	return committee
}

// weight returns the shards of the current members that count.
func (e *simEntry) weight(counts func(node int) bool) (shards int) {
	for _, m := range e.state.Current.Members {
		if counts(slices.Index(simPeers[:], m.PeerID)) {
			shards += m.Shards.Len()
		}
	}
	return shards
}

// advance starts the next epoch. A change under way is superseded only if it
// cannot end without retired nodes.
func (h *simHistory) advance(turn int) {
	old := h.head()
	state := *old.state
	if !state.Changing {
		state.Previous = state.Current
	} else if old.weight(func(node int) bool { return old.admitted[node] || old.signalled[node] }) >= chain.Quorum(state.Shards) {
		return
	}
	state.Epoch, state.Changing = state.Epoch+1, true
	state.Current = apportion(old.admitted, state.Epoch, state.Shards, turn)
	e := h.append()
	e.state, e.signalled = &state, [simNodes]bool{}
	e.emit(state.Epoch, chain.EpochChangeStart{})
}

// signal reports whether the ledger takes a node's signal.
func (h *simHistory) signal(node int, epoch chain.Epoch) bool {
	if h.head().state.Epoch != epoch {
		return false
	}
	e := h.append()
	e.signalled[node] = true
	if e.state.Changing && e.weight(func(node int) bool { return e.signalled[node] }) >= chain.Quorum(e.state.Shards) {
		state := *e.state
		state.Changing, e.state = false, &state
		e.emit(epoch, chain.EpochChangeDone{})
	}
	return true
}

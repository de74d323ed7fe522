package custody

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Review is one pass over all blobs, which finds the set-aside bytes that can
// be freed or used again. It is not stored: after a restart the node begins anew.
//
// The steps are BeginReview; then Ask and ApplyAnswers for each page, with the
// members' answers in between; and EndReview.
//
// Two nodes cannot free the same sliver on each other's word. A node confirms only
// shards that it owns, and a review frees a shard only if the node has not owned it
// at any time since it asked. So if A frees on B's answer, A cannot have confirmed
// that shard to B since it asked.
type Review struct {
	state      *chain.State
	assignment uint64
	unsettled  uint64
	full       bool
	walk       Walk

	// These sum up the settled pages. leaving has the shards of others that certified
	// blobs still have here, waiting says that some registered blob has such a shard,
	// and unlisted that some blob is set aside because the chain does not list it.
	leaving           codec.ShardSet
	waiting, unlisted bool
}

// Page is the blobs of one step of a review that have something set aside.
type Page struct {
	// Questions has at most one for each member.
	Questions []Question
	blobs     []codec.BlobID
}

// Question asks one member which of some shards it holds, of each of some blobs.
type Question struct {
	// Member is a member index in the current committee.
	Member int
	Items  []Item
}

// Item is one blob of a Question.
type Item struct {
	// Confirmation is what a member of the first release is asked to sign instead.
	chain.Confirmation
	Shards codec.ShardSet
}

// Answer is a member's word that it owns some shards and holds their slivers of a blob.
type Answer struct {
	Member int
	ID     codec.BlobID
	Shards codec.ShardSet
}

// BeginReview returns nil unless the position has reached the state. The caller
// has just caught up with the chain. full says that the node is out of room.
func (m *Machine) BeginReview(state *chain.State, full bool) *Review {
	if !m.at(state) {
		return nil
	}
	return &Review{state: state, assignment: m.Assignment, unsettled: m.Unsettled, full: full, walk: Walk{Active: true}}
}

// More reports whether the review has a further page.
func (r *Review) More() bool { return r.walk.Active }

// Ask returns the review's next page.
func (m *Machine) Ask(r *Review) (page Page, err error) {
	if r.assignment != m.Assignment {
		r.walk = Walk{}
		return page, nil
	}
	members := r.state.Current.Members
	items := make([][]Item, len(members))
	_, err = m.visit(&r.walk, func(b Blob) []Action {
		surplus := b.Shards().Minus(m.Owned.ShardSet)
		if m.hasAside(b) {
			page.blobs = append(page.blobs, b.ID)
		}
		ref := b.longest()
		if surplus.Empty() || ref.End == 0 || r.state.Changing && !r.full {
			return nil
		}
		item := Item{Confirmation: chain.Confirmation{Epoch: r.state.Epoch, BlobID: b.ID}}
		if ref.Deletable {
			item.Object = chain.ObjectID(ref.Object)
		}
		for i, member := range members {
			// A full node asks for a quorum. It asks itself too, so that its own
			// slivers are read back like any others.
			if item.Shards = member.Shards; !r.full {
				item.Shards = item.Shards.Intersect(surplus)
			}
			if !item.Shards.Empty() && !m.isRenamed(member) {
				items[i] = append(items[i], item)
			}
		}
		return nil
	})
	for i := range items {
		if len(items[i]) > 0 {
			page.Questions = append(page.Questions, Question{i, items[i]})
		}
	}
	return page, err
}

// hasAside reports whether a blob has a placeholder, or slivers of others' shards.
func (m *Machine) hasAside(b Blob) bool {
	return b.asideUntil != 0 || !b.Shards().Minus(m.Owned.ShardSet).Empty()
}

// NoteFound takes a blob whose task has been worked on. The store gives a task to each blob
// whose bytes it finds while the node runs, and those need a review.
func (m *Machine) NoteFound(b Blob) {
	if b.unreviewed() {
		m.Unsettled++
	}
}

// isRenamed reports whether a member is this node under another peer ID. On Sui a registered peer
// ID can change or fail to parse. The node then sees its own shards as another's, and must keep them.
func (m *Machine) isRenamed(member chain.Member) bool {
	return member.Key == m.Key && member.PeerID != m.Self
}

// ApplyAnswers takes the answers that came to a page's questions. Calling it again
// with the same arguments does the review no harm.
func (m *Machine) ApplyAnswers(r *Review, page Page, answers []Answer) (actions []Action, err error) {
	if r.assignment != m.Assignment {
		return nil, nil
	}
	confirmed := map[codec.BlobID]codec.ShardSet{}
	for _, a := range answers {
		confirmed[a.ID] = confirmed[a.ID].Union(a.Shards.Intersect(r.state.Current.Members[a.Member].Shards))
	}
	for _, id := range page.blobs {
		b, err := m.blob(id)
		if err != nil {
			return nil, err
		}
		surplus := b.Shards().Minus(m.Owned.ShardSet)
		free := m.freeable(r, surplus, confirmed[id])
		if !free.Empty() {
			actions = append(actions, m.freeShards(b, free))
		}
		if left := surplus.Minus(free); !left.Empty() && len(b.Live) > 0 {
			if r.waiting = true; b.CertifiedEpoch() != 0 {
				r.leaving = r.leaving.Union(left)
			}
		}
		r.unlisted = r.unlisted || b.unlisted()
		actions = append(actions, m.relist(b)...)
	}
	return actions, nil
}

// freeable returns those of the surplus shards that the confirmations allow the node to free.
func (m *Machine) freeable(r *Review, surplus, confirmed codec.ShardSet) codec.ShardSet {
	for _, member := range r.state.Current.Members {
		if m.isRenamed(member) {
			surplus = surplus.Minus(member.Shards)
		}
	}
	if r.full && confirmed.Len() >= chain.Quorum(m.Shards) {
		return surplus
	}
	// Until a change is done, readers go to the previous owners first.
	if r.state.Changing {
		return codec.ShardSet{}
	}
	return surplus.Intersect(confirmed)
}

func (m *Machine) freeShards(b Blob, shards codec.ShardSet) FreeShards {
	return FreeShards{ID: b.ID, shards: shards, all: m.Owned.Empty() && shards == b.Shards()}
}

// relist removes a blob's placeholder once a registration outlasts it, and gives an unlisted
// blob of unknown lifetime the longest. That waits for a review, when the node has caught up:
// before, an old BlobDeleted could still remove the last registration and free the bytes.
func (m *Machine) relist(b Blob) []Action {
	end := b.longest().End
	switch {
	case b.asideUntil == 0:
		return nil
	case end >= b.asideUntil, end != 0 && b.unreviewed():
		return []Action{unregister{b.ID, asideObject}}
	case b.unreviewed():
		return []Action{setAside{b.ID, m.longestLifetime(m.Epoch)}}
	}
	return nil
}

// EndReview records what a review has found, once all its pages are settled. It
// reports whether a later review may free more under the same assignment.
func (m *Machine) EndReview(r *Review) (again bool) {
	if r.assignment != m.Assignment {
		return true
	}
	m.Leaving.ShardSet, m.Forked = r.leaving, m.Forked && r.unlisted
	if r.waiting {
		m.Unsettled = max(m.Unsettled, 1)
	} else if m.Unsettled == r.unsettled {
		m.Unsettled = 0
	}
	return r.waiting
}

// Confirmable returns those of some shards that the node may confirm to their
// previous owner, once it has read their slivers back.
func (m *Machine) Confirmable(b Blob, shards codec.ShardSet) codec.ShardSet {
	if m.Loading || b.CertifiedEpoch() == 0 || !b.Held.Metadata {
		return codec.ShardSet{}
	}
	return shards.Intersect(m.Owned.ShardSet).Intersect(b.Held.Slivers[codec.Primary]).Intersect(b.Held.Slivers[codec.Secondary])
}

package custody

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// A snapshot is a break in the chain. A blob that it lacks may have been deleted
// in the gap, or the snapshot may be of a ledger restored from an old copy, and
// the node cannot tell which. So a snapshot frees nothing and shortens no
// lifetime: the bytes are set aside for as long as the node last knew them to last.
//
// The steps are BeginSnapshot, Apply for each of its events, SetAsideUnlisted
// until its walk ends, and EndSnapshot.

// BeginSnapshot starts over, also in the middle of another snapshot. forked says
// that the cursor is known to be from another history.
func (m *Machine) BeginSnapshot(forked bool) {
	m.Generation++
	m.Assignment++
	m.Loading, m.LoadingEpoch, m.Forked = true, 0, m.Forked || forked
}

// setAsideIfShortened sets a blob aside if the snapshot ends one of its registrations
// earlier than the node knew it to end.
func (m *Machine) setAsideIfShortened(id codec.BlobID, listed store.Ref) ([]Action, error) {
	b, err := m.blob(id)
	if old, known := b.registration(chain.ObjectID(listed.Object)); known && old.End > listed.End {
		return m.setAsideUntil(b, old.End), err
	}
	return nil, err
}

// setAsideUntil sets a blob's bytes aside for a lifetime, and at least for the rest
// of the snapshot's epoch, so that the break itself frees nothing.
func (m *Machine) setAsideUntil(b Blob, end store.Epoch) []Action {
	expiredDuringFork := m.ExpiryPaused && chain.Epoch(end) <= m.Epoch
	if end == KeptEnd || b.unreviewed() || expiredDuringFork {
		end = m.longestLifetime(max(m.Epoch, m.LoadingEpoch))
	}
	if end = max(end, store.Epoch(m.LoadingEpoch)+1); b.asideUntil >= end && !b.unreviewed() {
		return nil
	}
	return []Action{setAside{b.ID, end}}
}

// longestLifetime returns the latest end that a blob can have in an epoch.
func (m *Machine) longestLifetime(epoch chain.Epoch) store.Epoch {
	return store.Epoch(epoch) + store.Epoch(m.MaxEpochsAhead)
}

// SetAsideUnlisted takes the next page of a walk. It removes the registrations
// that the snapshot did not list, and sets their bytes aside.
func (m *Machine) SetAsideUnlisted(w *Walk) ([]Action, error) {
	return m.visit(w, func(b Blob) []Action {
		var (
			removals []Action
			end      store.Epoch
		)
		for _, ref := range b.registrations() {
			if ref.Generation < m.Generation {
				removals, end = append(removals, unregister{b.ID, ref.Object}), max(end, ref.End)
				// Within one history, nothing removes a certified permanent blob before its end.
				early := !ref.Deletable && ref.CertifiedEpoch != 0 && ref.End != KeptEnd && chain.Epoch(ref.End) > m.LoadingEpoch
				m.Forked = m.Forked || early
			}
		}
		if len(removals) == 0 || !b.hasBytes() {
			return removals
		}
		return append(m.setAsideUntil(b, end), removals...)
	})
}

// EndSnapshot moves the position to the snapshot's cursor. The state is no older
// than the snapshot.
func (m *Machine) EndSnapshot(cursor chain.Cursor, state *chain.State) {
	m.Forked = m.Forked || m.LoadingEpoch < m.Epoch
	m.Cursor, m.Epoch = cursor, m.LoadingEpoch
	m.Loading, m.LoadingEpoch = false, 0
	// In another history the node's signal was never sent.
	m.Signalled, m.Gaining = 0, Walk{Active: true}
	m.Assignment++
	m.Unsettled++
	m.TakeAssignment(state)
}

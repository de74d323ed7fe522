package custody

import (
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

// Apply takes the chain's next event, or the next of a snapshot. A blob that
// has just been certified is fetched only after uploadTime, because its writer
// is usually still sending to the slower nodes.
func (m *Machine) Apply(e chain.Event, uploadTime time.Duration) ([]Action, error) {
	event := store.EventID{Transaction: e.ID.Transaction, Sequence: e.ID.Sequence}
	switch body := e.Body.(type) {
	case chain.BlobRegistered:
		return m.register(body.BlobID, body.Size, store.Ref{
			Object: store.ObjectID(body.Object), End: store.Epoch(body.End), Deletable: body.Deletable, Event: event,
		})
	case chain.PooledBlobRegistered:
		return m.register(body.BlobID, body.Size, store.Ref{
			Object: store.ObjectID(body.Object), Pool: store.ObjectID(body.Pool), Deletable: body.Deletable, Event: event,
		})
	case chain.PoolEnds:
		return []Action{endPool{store.ObjectID(body.Pool), store.Epoch(body.End)}}, nil
	case chain.BlobCertified:
		return m.certify(body, e.Epoch, event, uploadTime)
	case chain.PooledBlobCertified:
		return m.certify(chain.BlobCertified{BlobID: body.BlobID, Object: body.Object}, e.Epoch, event, uploadTime)
	case chain.BlobDeleted:
		if store.ObjectID(body.Object) != asideObject {
			return []Action{freeDeleted{body.BlobID, store.ObjectID(body.Object)}}, nil
		}
	case chain.BlobInvalid:
		return []Action{freeInvalid{body.BlobID, event}}, nil
	case chain.EpochChangeStart: // shards move in TakeAssignment, from the chain's state
		if m.Loading {
			m.LoadingEpoch = max(m.LoadingEpoch, e.Epoch)
		} else {
			m.Epoch = max(m.Epoch, e.Epoch)
		}
	}
	return nil, nil
}

func (m *Machine) register(id codec.BlobID, size int64, ref store.Ref) (actions []Action, err error) {
	if ref.Object == asideObject {
		return nil, nil // no chain has such an object
	}
	if m.Loading {
		if actions, err = m.setAsideIfShortened(id, ref); err != nil {
			return nil, err
		}
	}
	if ref.Generation = m.Generation; !ref.Deletable {
		b, err := m.blob(id)
		if err != nil {
			return nil, err
		}
		ref.Repeats = b.repeats(ref)
	}
	return append(actions, register{id, size, ref}), nil
}

func (m *Machine) certify(c chain.BlobCertified, epoch chain.Epoch, event store.EventID, uploadTime time.Duration) ([]Action, error) {
	b, err := m.blob(c.BlobID)
	ref, known := b.registration(c.Object)
	if err != nil || !known {
		return nil, err // an invalid blob has no registrations
	}
	ref.CertifiedEpoch, ref.Event = store.Epoch(epoch), event
	switch {
	case c.Kept:
		ref.End = KeptEnd
	case ref.Pool == store.ObjectID{}:
		ref.End = store.Epoch(c.End)
	}
	ref.Repeats = b.repeats(ref)
	actions := []Action{register{b.ID, b.Size, ref}}
	if m.hasAside(b) {
		m.Unsettled++
	}
	// After a snapshot, a walk queues what is missing.
	if m.Loading || chain.Epoch(ref.End) <= m.Epoch {
		return actions, nil
	}
	if b.Live = append(b.Live, ref); m.Owes(b, m.Owned.ShardSet) {
		if epoch < m.OwnedEpoch {
			uploadTime = 0
		}
		actions = append(actions, fetch{b.ID, uploadTime})
	}
	return actions, nil
}

// Expire returns the freeing of what has expired, and whether it is safe to do. It is unsafe
// during a snapshot. It is also unsafe from when the node knows of a fork (forkSeen) until
// SetAsideExpired has ended, because the other history may have extended the blobs.
func (m *Machine) Expire(forkSeen bool) (FreeExpired, bool) {
	m.ExpiryPaused = m.ExpiryPaused || forkSeen
	return FreeExpired{store.Epoch(m.Epoch), m.Page}, !m.Loading && !m.ExpiryPaused
}

// SetAsideExpired takes the next page of a walk that the caller makes once it no
// longer knows of a fork. The blobs that expired meanwhile get the longest lifetime
// that the other history can have given them. Expiry goes on when the walk has ended.
func (m *Machine) SetAsideExpired(w *Walk) ([]Action, error) {
	if !m.ExpiryPaused || m.Loading {
		*w = Walk{}
		return nil, nil
	}
	actions, err := m.visit(w, func(b Blob) []Action {
		ended := len(b.expired) > 0 || b.asideUntil != 0 && chain.Epoch(b.asideUntil) <= m.Epoch
		if ended && b.hasBytes() {
			return []Action{setAside{b.ID, max(b.asideUntil, m.longestLifetime(m.Epoch))}}
		}
		return nil
	})
	if m.ExpiryPaused = w.Active; len(actions) > 0 {
		m.Unsettled++
	}
	return actions, err
}

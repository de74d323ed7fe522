package node

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// blobState is what the node knows of one blob ID at one moment.
type blobState struct {
	store.Blob
	// refs are the registrations that have not expired.
	refs []store.Ref
	held store.Holding
}

func readBlob(tx *store.Tx, id codec.BlobID, epoch chain.Epoch) (blobState, error) {
	record, known, err := tx.Blob(id)
	b := blobState{Blob: record}
	b.ID = id
	if err != nil || !known {
		return b, err
	}
	refs, err := tx.Refs(id)
	if err != nil {
		return b, err
	}
	for _, ref := range refs {
		if chain.Epoch(ref.End) > epoch {
			b.refs = append(b.refs, ref)
		}
	}
	b.held, err = tx.Holding(id)
	return b, err
}

func (c *core) blob(id codec.BlobID) (b blobState, err error) {
	err = c.store.View(func(tx *store.Tx) error {
		b, err = readBlob(tx, id, c.view().epoch)
		return err
	})
	return b, err
}

// certifiedEpoch returns the epoch of the first live certification, or zero.
func (b blobState) certifiedEpoch() chain.Epoch { return b.status().CertifiedEpoch }

// lacks returns the slivers of owned that are not held.
func (b blobState) lacks(owned codec.ShardSet) protocols.Wanted {
	return protocols.Wanted{owned.Minus(b.held.Slivers[codec.Primary]), owned.Minus(b.held.Slivers[codec.Secondary])}
}

// complete reports whether the node has all that owned calls for.
func (b blobState) complete(owned codec.ShardSet) bool {
	return owned.Empty() || b.held.Metadata && b.lacks(owned).Empty()
}

// owes reports whether the node has to heal the blob.
func (c *core) owes(b blobState, owned codec.ShardSet) bool {
	return b.certifiedEpoch() != 0 && !b.complete(owned) && !c.blocked[b.ID]
}

// registered reports whether a live registration can be certified with a
// confirmation that names object, which is zero for a permanent blob.
func (b blobState) registered(object chain.ObjectID) bool {
	for _, ref := range b.refs {
		if ref.Deletable && chain.ObjectID(ref.Object) == object || !ref.Deletable && object == (chain.ObjectID{}) {
			return true
		}
	}
	return false
}

func (b blobState) status() protocols.BlobStatus {
	if b.Invalid != nil {
		return protocols.BlobStatus{Invalid: true, Event: chainEvent(*b.Invalid)}
	}
	var s protocols.BlobStatus
	for _, ref := range b.refs {
		end, epoch := chain.Epoch(ref.End), chain.Epoch(ref.CertifiedEpoch)
		certified := epoch != 0
		s.Size = b.Size
		if certified {
			s.End = max(s.End, end)
			if s.CertifiedEpoch == 0 || epoch < s.CertifiedEpoch {
				s.CertifiedEpoch = epoch
			}
		}
		switch {
		case ref.Deletable && certified:
			s.Deletable, s.DeletableCertified = s.Deletable+1, s.DeletableCertified+1
		case ref.Deletable:
			s.Deletable++
		case certified && !s.PermanentCertified, certified == s.PermanentCertified && end > s.PermanentEnd:
			s.PermanentEnd, s.PermanentCertified, s.Event = end, certified, chainEvent(ref.Event)
		}
	}
	return s
}

func chainEvent(e store.EventID) chain.EventID {
	return chain.EventID{Transaction: e.Transaction, Sequence: e.Sequence}
}

func storeEvent(e chain.EventID) store.EventID {
	return store.EventID{Transaction: e.Transaction, Sequence: e.Sequence}
}

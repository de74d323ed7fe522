package node

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// blobState is what the node knows of one blob ID at one moment.
type blobState struct{ custody.Blob }

func readBlob(index custody.Index, id codec.BlobID, epoch chain.Epoch) (blobState, error) {
	b, err := custody.ReadBlob(index, id, epoch)
	return blobState{b}, err
}

func (c *core) blob(id codec.BlobID) (b blobState, err error) {
	err = c.store.View(func(tx *store.Tx) error {
		b, err = readBlob(tx, id, c.view().epoch)
		return err
	})
	return b, err
}

// registered reports whether a live registration can be certified with a
// confirmation that names object, which is zero for a permanent blob.
func (b blobState) registered(object chain.ObjectID) bool {
	for _, ref := range b.Live {
		if ref.Deletable && chain.ObjectID(ref.Object) == object || !ref.Deletable && object == (chain.ObjectID{}) {
			return true
		}
	}
	return false
}

// status shows a kept registration as ending at keptEnd, as the ledger does.
func (b blobState) status(keptEnd chain.Epoch) protocols.BlobStatus {
	if b.Invalid != nil {
		return protocols.BlobStatus{Invalid: true, Event: chainEvent(*b.Invalid)}
	}
	var s protocols.BlobStatus
	for _, ref := range b.Live {
		end, epoch := chain.Epoch(ref.End), chain.Epoch(ref.CertifiedEpoch)
		if ref.End == custody.KeptEnd {
			end = keptEnd
		}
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

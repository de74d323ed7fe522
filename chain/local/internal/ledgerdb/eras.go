package ledgerdb

import (
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// TakeoverError says that the log goes on from a takeover to which the operator has not agreed.
type TakeoverError struct {
	By     peer.ID
	Height uint64
}

func (e *TakeoverError) Error() string {
	return fmt.Sprintf("an administrator has had peer %s take the ledger over at entry %d, without its voters", e.By, e.Height)
}

// loadEras makes the eras of the stored history known, so that its headers can be checked.
func (d *DB) loadEras(tx *bbolt.Tx) error {
	b := tx.Bucket(bucketEras)
	if b == nil {
		return nil
	}
	return b.ForEach(func(_, raw []byte) error {
		_, err := d.parseStored(raw)
		return err
	})
}

// enterEra stores the eras that lead from the last header's to that after h. It refuses a takeover that is not accepted.
func (w *writer) enterEra(h rules.Header) error {
	for _, era := range h.Next.Since(w.last.Next.Hash) {
		if by := era.Start.TakenOverBy; by != "" && (w.Accepts == nil || !w.Accepts(by)) {
			return &TakeoverError{By: by, Height: era.Start.Height}
		}
		b, err := w.tx.CreateBucketIfNotExists(bucketEras)
		if err == nil {
			err = b.Put(heightKey(era.Start.Height), rules.Encode(era.Start.Signed))
		}
		if err != nil {
			return err
		}
	}
	w.meta.Signed = w.meta.Signed && h.Next.Sole() == w.owner
	return nil
}

package ledgerdb

import (
	"encoding/binary"
	"fmt"
	"slices"

	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// A page of entries or events ends with the entry that takes it past one of these limits.
const (
	pageBytes   = 256 << 10
	pageEntries = 128
	pageEvents  = 1024
)

func checkNotPruned(tx *bbolt.Tx, after uint64) error {
	if first := readMeta(tx).First; after+1 < first {
		return fmt.Errorf("%w: entry %d is needed, and the log begins at %d; start from a snapshot", chain.ErrPruned, after+1, first)
	}
	return nil
}

// Entries returns a page of the log after a height and up to tip, or ErrPruned.
func (d *DB) Entries(after uint64, tip *Tip) (entries [][]byte, err error) {
	err = d.view(func(tx *bbolt.Tx) error {
		if err := checkNotPruned(tx, after); err != nil {
			return err
		}
		log := tx.Bucket(bucketLog)
		for size := 0; after < tip.Height() && size < pageBytes && len(entries) < pageEntries; after++ {
			entry := log.Get(heightKey(after + 1))
			entries, size = append(entries, slices.Clone(entry)), size+len(entry)
		}
		return nil
	})
	return entries, err
}

// CursorAt returns the cursor after a header's entry.
func CursorAt(h rules.Header) chain.Cursor { return cursor(h.Height, h.Hash[:]) }

// cursor puts the start of the header's hash in Cursor.Transaction, so that checkCursor can tell which
// history a cursor is from. It avoids zero, which marks a cursor of any history and sorts first at its height.
func cursor(height uint64, hash []byte) chain.Cursor {
	return chain.Cursor{Checkpoint: height, Transaction: max(binary.BigEndian.Uint64(hash), 1)}
}

// checkCursor returns ErrPruned unless the log continues from c, which must not be past tip.
func checkCursor(tx *bbolt.Tx, c chain.Cursor, tip *Tip) error {
	if err := checkNotPruned(tx, c.Checkpoint); err != nil || c.Transaction == 0 {
		return err
	}
	hash := tip.Header.Hash[:]
	if c.Checkpoint < tip.Height() {
		// The cursor's own entry may be pruned, but the next header has its hash.
		var next pb.Header
		if err := proto.Unmarshal(headerAt(tx, c.Checkpoint+1).GetBody(), &next); err != nil {
			return err
		}
		hash = next.Previous
	}
	if cursor(c.Checkpoint, hash).Transaction != c.Transaction {
		return fmt.Errorf("%w: %w, and entry %d has been replaced since it was read; start from a snapshot", chain.ErrPruned, chain.ErrForked, c.Checkpoint)
	}
	return nil
}

// Events returns a page of the events after a cursor and up to tip, which must
// have reached it. The error is ErrPruned if the log does not continue the cursor.
func (d *DB) Events(after chain.Cursor, tip *Tip) (chain.Batch, error) {
	batch := chain.Batch{Cursor: CursorAt(tip.Header)}
	err := d.view(func(tx *bbolt.Tx) error {
		if err := checkCursor(tx, after, tip); err != nil {
			return err
		}
		c := tx.Bucket(bucketEvents).Cursor()
		for key, value := c.Seek(heightKey(after.Checkpoint + 1)); key != nil; key, value = c.Next() {
			height := binary.BigEndian.Uint64(key)
			if height > tip.Height() {
				break
			}
			var stored pb.Events
			err := proto.Unmarshal(value, &stored)
			if err == nil {
				batch.Events, err = d.net.ParseEvents(batch.Events, stored.Events...)
			}
			if err != nil || len(batch.Events) >= pageEvents {
				batch.Cursor = cursor(height, hashAt(tx, tip.Header, height))
				return err
			}
		}
		return nil
	})
	if err != nil {
		return chain.Batch{}, err
	}
	return batch, nil
}

// HeaderAt returns the header at a height, or the tip's header if the log has no entry of that height.
func (d *DB) HeaderAt(height uint64, tip *Tip) (signed *pb.Signed, err error) {
	signed = tip.Header.Signed
	if height >= tip.Height() {
		return signed, nil
	}
	err = d.view(func(tx *bbolt.Tx) error {
		if retained := headerAt(tx, height); retained != nil {
			signed = retained
		}
		return nil
	})
	return signed, err
}

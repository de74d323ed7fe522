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

// A page ends with the entry that takes it past one of these.
const (
	pageBytes   = 256 << 10
	pageEntries = 128
	pageEvents  = 1024
)

func checkKept(tx *bbolt.Tx, after uint64) error {
	if first := readMeta(tx).First; after+1 < first {
		return fmt.Errorf("%w: entry %d is needed, and the log begins at %d; start from a snapshot", chain.ErrPruned, after+1, first)
	}
	return nil
}

// Entries returns a page of the log after a height and up to tip, or ErrPruned.
func (d *DB) Entries(after uint64, tip *Tip) (entries [][]byte, err error) {
	err = d.view(func(tx *bbolt.Tx) error {
		if err := checkKept(tx, after); err != nil {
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

// cursor names the history too, by the start of the header's hash. Zero there
// is kept for a cursor that names none, and so sorts first at its height.
func cursor(height uint64, hash []byte) chain.Cursor {
	return chain.Cursor{Checkpoint: height, Transaction: max(binary.BigEndian.Uint64(hash), 1)}
}

// checkCursor takes a cursor that is not past tip.
func checkCursor(tx *bbolt.Tx, c chain.Cursor, tip *Tip) error {
	if err := checkKept(tx, c.Checkpoint); err != nil || c.Transaction == 0 {
		return err
	}
	hash := tip.Header.Hash[:]
	if c.Checkpoint < tip.Height() {
		// The cursor's own entry may be pruned, but the next one names it.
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

// HeaderAt returns the header at a height, or the tip's if that one is not kept.
func (d *DB) HeaderAt(height uint64, tip *Tip) (signed *pb.Signed, err error) {
	signed = tip.Header.Signed
	if height >= tip.Height() {
		return signed, nil
	}
	err = d.view(func(tx *bbolt.Tx) error {
		if kept := headerAt(tx, height); kept != nil {
			signed = kept
		}
		return nil
	})
	return signed, err
}

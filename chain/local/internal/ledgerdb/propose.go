package ledgerdb

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// Screen returns what the next entry would make of each transaction, as rules.Machine.Screen does.
func (d *DB) Screen(transactions ...*rules.Transaction) (outcomes []rules.Outcome, tip *Tip, err error) {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	tip = d.Tip()
	err = d.view(func(tx *bbolt.Tx) error {
		state, machine := openState(tx, readMeta(tx)), d.machine
		if machine == nil {
			machine = rules.Load(d.net, state)
		}
		for _, transaction := range transactions {
			outcomes = append(outcomes, machine.Screen(state, tip.Height()+1, transaction))
		}
		return nil
	})
	return outcomes, tip, err
}

// try runs f on a copy of the machine, in a transaction that is rolled back.
func (d *DB) try(height uint64, f func(*writer) error) error {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	err := d.update(func(tx *bbolt.Tx) error {
		w, err := d.newWriter(tx)
		if err != nil {
			return err
		}
		if w.last.Height+1 != height {
			return fmt.Errorf("entry %d is asked for, and this replica is at %d", height, w.last.Height)
		}
		w.machine = rules.Load(d.net, w.state)
		return cmp.Or(f(w), w.state.err, errIdle)
	})
	if errors.Is(err, errIdle) {
		return nil
	}
	return err
}

// Propose returns the header's body and the transactions of an entry for that height, and stores nothing. The
// entry has those of the candidates that the rules would log.
func (d *DB) Propose(height uint64, now time.Time, candidates []*rules.Transaction) (body []byte, logged [][]byte, err error) {
	err = d.try(height, func(w *writer) error {
		step := w.machine.Begin(w.state, height, now.UnixMilli())
		for _, tx := range candidates {
			if step.Execute(tx).Logged {
				logged = append(logged, tx.Raw)
			}
		}
		step.Finish()
		body = rules.Encode(w.nextHeader(step, now.UnixMilli(), logged))
		return nil
	})
	return body, logged, err
}

// CheckProposal returns nil if Propose would have made that entry at its time, and stores nothing.
func (d *DB) CheckProposal(height uint64, header *pb.Header, body []byte, transactions [][]byte) error {
	if d.holds(&pb.Signed{Body: body}) && header.Height == height && bytes.Equal(header.TransactionsHash, rules.TransactionsHash(transactions)) {
		return nil // the log has brought it already
	}
	return d.try(height, func(w *writer) error {
		step := w.machine.Begin(w.state, height, header.Time)
		if err := step.Replay(transactions); err != nil {
			return err
		}
		if step.Finish(); !bytes.Equal(body, rules.Encode(w.nextHeader(step, header.Time, transactions))) {
			return errors.New("its header is not the one that its transactions give")
		}
		return nil
	})
}

package ledgerdb

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

const (
	// maxLogBytes bounds the size of the log, as Settings.KeepEntries bounds its length.
	maxLogBytes = 64 << 20
	// pruneLimit bounds the old entries dropped for each new one.
	pruneLimit = 64
)

// errIdle rolls back a write that has changed nothing.
var errIdle = errors.New("nothing to write")

// writer is one write transaction.
type writer struct {
	*DB
	tx    *bbolt.Tx
	meta  *pb.Meta
	state *state
	// machine is the DB's own, except in a transaction that is only tried.
	machine *rules.Machine
	// last is the newest header. In an empty replica it has height 0, and the network ID as its hash.
	last rules.Header
}

// write commits what f does, and then publishes the new tip. It runs f again if the file must be extended first,
// and after releasing the ballast if the commit fails.
func (d *DB) write(f func(*writer) error) error {
	d.writeMu.Lock()
	defer d.writeMu.Unlock()
	if damage := d.damage.Load(); damage != nil {
		return *damage
	}
	var tip *Tip
	var atCommit bool
	attempt := func() (err error) {
		tip, atCommit, err = d.attempt(f)
		return err
	}
	err := d.bolt.Commit(attempt)
	if err != nil && atCommit && d.ballast.release() {
		err = d.bolt.Commit(attempt)
	}
	switch {
	case errors.Is(err, errIdle):
		return nil
	case err != nil:
		return err
	}
	d.publish(tip)
	d.ballast.hold()
	return nil
}

func (d *DB) attempt(f func(*writer) error) (tip *Tip, atCommit bool, err error) {
	signed := d.lastSigned
	err = catchDamage(func() error {
		return d.bolt.Update(func(tx *bbolt.Tx) error {
			w, err := d.newWriter(tx)
			if err == nil {
				d.machine = w.machine
				err = f(w)
			}
			if err == nil {
				err = w.saveMeta()
			}
			if err != nil {
				return err
			}
			tip, atCommit = d.newTip(w.last), true
			tx.OnCommit(func() { d.cacheMeta(w.meta) })
			return failpoint.Hit(d.dir, ledgerhook.Commit)
		})
	})
	if err != nil && !errors.Is(err, errIdle) {
		d.machine = nil
	}
	if errors.Is(err, bolterrors.ErrMaxSizeReached) {
		d.lastSigned = signed // nothing was written, so no new term is needed
	}
	return tip, atCommit, err
}

func (d *DB) newWriter(tx *bbolt.Tx) (w *writer, err error) {
	w = &writer{DB: d, tx: tx, meta: readMeta(tx)}
	for _, name := range [][]byte{bucketMeta, bucketLog, bucketEvents, bucketState[w.meta.SecondBucket]} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return nil, err
		}
	}
	w.state = openState(tx, w.meta)
	switch {
	case w.meta.Genesis == nil:
		w.meta.First = 1
		w.last = rules.Header{Header: &pb.Header{}, Hash: d.net.ID, Next: d.net.Era(nil)}
	case d.machine != nil:
		w.last = d.Tip().Header
	default: // a failed commit may still have reached the file, so Tip could be behind it
		w.last, err = d.storedHeader(w.meta)
	}
	if w.machine = d.machine; err == nil && w.machine == nil {
		w.machine = rules.Load(d.net, w.state)
	}
	return w, err
}

func (w *writer) saveMeta() error {
	w.meta.Owner, w.meta.Genesis, w.meta.Restoring = []byte(w.owner), w.net.Genesis, w.restoring.Load()
	w.meta.Tip, w.meta.Lattice, w.meta.StateBytes = rules.Encode(w.last.Signed), w.state.sum(), w.state.size
	w.meta.Rivals = storedRivals(w.Rivals())
	b, format := w.tx.Bucket(bucketMeta), int(rules.Version(w.last.Rules))
	return errors.Join(w.state.err, b.Put(keyVersion, []byte(strconv.Itoa(format))), b.Put(keyMeta, rules.Encode(w.meta)))
}

// append logs an entry that has been executed, and prunes the oldest.
func (w *writer) append(entry rules.Entry, events *pb.Events) error {
	if err := w.enterEra(entry.Header); err != nil {
		return err
	}
	log, eventLog := w.tx.Bucket(bucketLog), w.tx.Bucket(bucketEvents)
	log.FillPercent, eventLog.FillPercent = 1, 1
	key, raw := heightKey(entry.Header.Height), entry.Bytes()
	err := log.Put(key, raw)
	if len(events.Events) > 0 {
		err = errors.Join(err, eventLog.Put(key, rules.Encode(events)))
	}
	w.last = entry.Header
	w.meta.LogBytes += uint64(len(raw))
	for range pruneLimit {
		if retained := w.last.Height - w.meta.First + 1; retained == 1 || retained <= w.settings.KeepEntries && w.meta.LogBytes <= maxLogBytes {
			break
		}
		oldest := heightKey(w.meta.First)
		w.meta.LogBytes -= uint64(len(log.Get(oldest)))
		err = errors.Join(err, log.Delete(oldest), eventLog.Delete(oldest))
		w.meta.First++
	}
	return err
}

// begin starts the next entry.
func (w *writer) begin(time int64) *rules.Step {
	step := w.machine.Begin(w.state, w.last.Height+1, time)
	step.Running, step.Observe = w.Running, w.Observe
	return step
}

// nextHeader returns the header of the entry that step has finished, in the last header's term.
func (w *writer) nextHeader(step *rules.Step, time int64, transactions [][]byte) *pb.Header {
	previous := w.last.Hash
	return &pb.Header{
		Network: w.net.ID[:], Height: w.last.Height + 1, Previous: previous[:], Time: time, Term: w.last.Term,
		TransactionsHash: rules.TransactionsHash(transactions), StateDigest: w.state.digest(), StateBytes: w.state.size,
		Rules: step.HeaderRules(), Era: w.last.Next.Hash, NextVoters: step.NextVoters(), Takeover: step.Takeover,
	}
}

// signEntry signs and logs the entry that step has executed.
func (w *writer) signEntry(key crypto.PrivKey, step *rules.Step, now time.Time, transactions [][]byte) error {
	events := step.Finish()
	next := w.nextHeader(step, now.UnixMilli(), transactions)
	if w.last.Height > 0 && w.last.Hash != w.lastSigned {
		// The first entry since Open begins a new term. Using the time puts it above the terms of lost entries too.
		next.Term = max(next.Term+1, uint64(max(now.UnixMilli(), 0)))
	}
	header, err := w.net.Sign(w.last.Next, key, next)
	if err != nil {
		return err
	}
	w.lastSigned, w.meta.Signed = header.Hash, true
	return w.append(rules.Entry{Header: header, Transactions: transactions}, events)
}

// Found writes the first entry of a new network.
func (d *DB) Found(key crypto.PrivKey, now time.Time, foundings [][]byte) error {
	return d.write(func(w *writer) error {
		step := w.begin(now.UnixMilli())
		if err := step.Replay(foundings); err != nil {
			return err
		}
		return w.signEntry(key, step, now, foundings)
	})
}

// Sequence makes a sole voter's next entry from the transactions that fill executes and returns. It writes no
// entry if there are none and the timer is not due.
func (d *DB) Sequence(key crypto.PrivKey, now time.Time, fill func(*rules.Step) (logged [][]byte)) error {
	return d.writeChecked(func(w *writer) error {
		if !w.last.Next.SignsWith(key) {
			return rules.ErrNotSoleVoter
		}
		due, step := w.machine.IsDue(now.UnixMilli()), w.begin(now.UnixMilli())
		logged := fill(step)
		if len(logged) == 0 && !due && w.last.Height == d.Tip().Height() {
			return errIdle
		}
		return w.signEntry(key, step, now, logged)
	})
}

// TakeOver makes the entry of a Takeover transaction that names the owner, and signs it with the owner's voter key.
func (d *DB) TakeOver(key crypto.PrivKey, now time.Time, tx *rules.Transaction) (outcome rules.Outcome, err error) {
	err = d.writeChecked(func(w *writer) error {
		step := w.begin(now.UnixMilli())
		step.Takeover = tx.Raw
		if outcome = step.Execute(tx); !outcome.Logged {
			return cmp.Or(outcome.Err, errors.New("the takeover has been made already"))
		}
		return w.signEntry(key, step, now, [][]byte{tx.Raw})
	})
	return outcome, err
}

// holds reports whether a header is that of the tip or of the entry before it, without checking its signature.
func (d *DB) holds(signed *pb.Signed) bool {
	tip, hash := d.Tip(), rules.Hash("header", signed.GetBody())
	return tip != nil && (hash == tip.Header.Hash || bytes.Equal(hash[:], tip.Header.Previous))
}

// Apply verifies, executes and stores consecutive entries, all or none. Entries that the replica already has
// are only checked for a fork.
func (d *DB) Apply(raw [][]byte) error {
	var entries []rules.Entry
	for _, one := range raw {
		// With several voters, each entry arrives several times.
		if stored := new(pb.Entry); proto.Unmarshal(one, stored) == nil && d.holds(stored.Header) {
			continue
		}
		entry, err := d.net.ParseEntry(one)
		if err != nil {
			return err
		}
		entries = append(entries, entry)
	}
	if len(entries) == 0 {
		return nil
	}
	return d.write(func(w *writer) error {
		for _, entry := range entries {
			if err := w.apply(entry); err != nil {
				return err
			}
		}
		if w.last.Height == d.Tip().Height() {
			return errIdle
		}
		return nil
	})
}

func (w *writer) apply(entry rules.Entry) error {
	h := entry.Header
	switch {
	case h.Height <= w.last.Height:
		return checkFork(w.tx, w.last, h)
	case h.Height != w.last.Height+1:
		return fmt.Errorf("log entry %d came where %d was due", h.Height, w.last.Height+1)
	case !bytes.Equal(h.Previous, w.last.Hash[:]) || !bytes.Equal(h.Era, w.last.Next.Hash):
		return &ForkError{h}
	}
	if err := h.CheckRules(); err != nil {
		return err
	}
	step := w.begin(h.Time)
	step.Takeover = h.Takeover
	if err := step.Replay(entry.Transactions); err != nil {
		return fmt.Errorf("%w: log entry %d: %s", ErrDiverged, h.Height, err.Error())
	}
	events := step.Finish()
	if !bytes.Equal(h.StateDigest, w.state.digest()) || h.StateBytes != w.state.size || h.Rules != step.HeaderRules() || !bytes.Equal(h.NextVoters, step.NextVoters()) {
		return fmt.Errorf("%w: log entry %d leads to another state here", ErrDiverged, h.Height)
	}
	return w.append(entry, events)
}

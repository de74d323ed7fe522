package ledgerdb

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// maxRivals is above the number of nodes that can be admitted.
const maxRivals = 128

// ForkError says that two different histories are signed. It wraps chain.ErrForked.
type ForkError struct {
	// Other is a header of the history that this replica does not hold.
	Other rules.Header
}

func (e *ForkError) Error() string {
	return fmt.Sprintf("%v: a signed entry %d is not of this node's history", chain.ErrForked, e.Other.Height)
}

func (e *ForkError) Unwrap() error { return chain.ErrForked }

func checkFork(tx *bbolt.Tx, tip, other rules.Header) error {
	// Terms never fall along one history, so they reveal a fork even if the entries in between are pruned.
	if other.Height > tip.Height && other.Term < tip.Term || other.Height < tip.Height && other.Term > tip.Term {
		return &ForkError{other}
	}
	// Nor does one history go back to earlier voters.
	if other.Height > tip.Height && !other.Signers.Follows(tip.Next) {
		return &ForkError{other}
	}
	if other.Height > tip.Height {
		return nil
	}
	if ours := hashAt(tx, tip, other.Height); ours != nil && !bytes.Equal(ours, other.Hash[:]) {
		return &ForkError{other}
	}
	return nil
}

// Compare reports whether the replica's log holds a header. The error is a *ForkError if the header is known
// to be of another history. For a header beyond either end of the log, the result may be false and nil.
func (d *DB) Compare(other rules.Header) (held bool, err error) {
	tip := d.Tip()
	if tip == nil {
		return false, nil
	}
	err = d.view(func(tx *bbolt.Tx) error {
		held = other.Height <= tip.Height() && bytes.Equal(hashAt(tx, tip.Header, other.Height), other.Hash[:])
		return checkFork(tx, tip.Header, other)
	})
	return held, err
}

// Rival is a peer that holds another history than this replica.
type Rival struct {
	Peer peer.ID
	// Height and Time are those of the highest header that it has shown.
	Height uint64
	Time   int64
}

// Rivals returns the peers known to hold another history. It costs no I/O.
func (d *DB) Rivals() []Rival {
	if rivals := d.rivals.Load(); rivals != nil {
		return *rivals
	}
	return nil
}

// IsRival reports whether a peer is among Rivals.
func (d *DB) IsRival(id peer.ID) bool { return indexRival(d.Rivals(), id) >= 0 }

func indexRival(rivals []Rival, id peer.ID) int {
	return slices.IndexFunc(rivals, func(r Rival) bool { return r.Peer == id })
}

// AddRival records that a peer has shown a header of another history. As with DropRival, the change takes
// effect even if writing it fails, and the next commit stores it.
func (d *DB) AddRival(id peer.ID, shown rules.Header) error {
	return d.changeRivals(func(rivals []Rival) []Rival {
		rival := Rival{Peer: id, Height: shown.Height, Time: shown.Time}
		switch i := indexRival(rivals, id); {
		case i >= 0 && shown.Height > rivals[i].Height:
			rivals[i] = rival
		case i < 0 && (len(rivals) < maxRivals || id == d.net.Founder):
			rivals = append(rivals, rival)
		}
		return rivals
	})
}

// DropRival undoes AddRival.
func (d *DB) DropRival(id peer.ID) error {
	return d.changeRivals(func(rivals []Rival) []Rival {
		return slices.DeleteFunc(rivals, func(r Rival) bool { return r.Peer == id })
	})
}

func (d *DB) changeRivals(change func([]Rival) []Rival) error {
	d.rivalsMu.Lock()
	defer d.rivalsMu.Unlock()
	rivals := change(slices.Clone(d.Rivals()))
	if slices.Equal(rivals, d.Rivals()) {
		return nil
	}
	d.rivals.Store(&rivals)
	return d.write(func(*writer) error { return nil })
}

func storedRivals(rivals []Rival) (stored []*pb.Rival) {
	for _, r := range rivals {
		stored = append(stored, &pb.Rival{PeerId: []byte(r.Peer), Height: r.Height, Time: r.Time})
	}
	return stored
}

func parseRivals(stored []*pb.Rival) (rivals []Rival) {
	for _, r := range stored {
		rivals = append(rivals, Rival{Peer: peer.ID(r.PeerId), Height: r.Height, Time: r.Time})
	}
	return rivals
}

package local

import (
	"fmt"
	"slices"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	// strangerInterval is the steady rate at which a voter takes announcements by nodes that are not admitted.
	strangerInterval = 10 * time.Second
	maxExpected      = 256 // bounds door.expected
	maxRefusals      = 1024
)

// door has what a voter knows about transactions apart from the ledger's state.
type door struct {
	// invited reports whether a transaction redeems an outstanding invitation.
	invited   func(*rules.Transaction) bool
	strangers *rate.Limiter
	// refusals has the errors of the latest logged transactions. The state keeps only their codes.
	refusals *lru.Cache[chain.Digest, error]

	mu sync.Mutex // guards expected
	// expected are the peers that an administrator tried to admit before they had announced themselves. They
	// are exempt from the strangers limiter, so that a flood of announcements cannot keep them out.
	expected []peer.ID
}

func newDoor(burst int, invited func(*rules.Transaction) bool) *door {
	refusals, _ := lru.New[chain.Digest, error](maxRefusals) // fails only for a size below 1
	return &door{invited: invited, strangers: rate.NewLimiter(rate.Every(strangerInterval), burst), refusals: refusals}
}

// limitStrangers refuses an announcement by a stranger if there have been too many.
func (d *door) limitStrangers(tx *rules.Transaction, view *rules.View) error {
	if tx.Node == nil {
		return nil
	}
	id := peer.ID(tx.Node.PeerId)
	d.mu.Lock()
	defer d.mu.Unlock()
	if view.Trusts(id) || d.invited(tx) || slices.Contains(d.expected, id) || d.strangers.Allow() {
		return nil
	}
	return fmt.Errorf("%w: the network has had too many announcements; it takes this one at once after `walrus admit %s`", chain.ErrUnavailable, id)
}

// observe is told of each transaction that this replica executes.
func (d *door) observe(tx *rules.Transaction, outcome rules.Outcome) {
	if outcome.Err != nil {
		d.refusals.Add(tx.Digest, outcome.Err)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if tx.Node != nil {
		d.expected = slices.DeleteFunc(d.expected, func(id peer.ID) bool { return id == peer.ID(tx.Node.PeerId) })
	} else if admit := tx.GetAdmit(); admit != nil && outcome.Result.Code == pb.Code_NOT_MEMBER {
		d.expected = append(d.expected[max(len(d.expected)+1-maxExpected, 0):], peer.ID(admit.PeerId))
	}
}

// explain gives the outcome of a transaction that has been executed the full text of its refusal.
func (d *door) explain(tx *rules.Transaction, outcome rules.Outcome) rules.Outcome {
	if err, ok := d.refusals.Get(tx.Digest); ok && outcome.Result != nil && rules.CodeOf(err) == outcome.Result.Code {
		outcome.Err = err
	}
	return outcome
}

package local

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	surveyWidth = 16
	// maxTracked bounds the peers known to be ahead.
	maxTracked = 1024
)

// recovery keeps the founder from signing a second entry for a height. It holds
// the sequencer while any peer has shown a later header, and fetches what is
// missing. A founder that lost its ledger must also hear from every admitted
// node: an entry is final once the founder has it, so any one of them may hold
// the only other copy, and no quorum can speak for it.
type recovery struct {
	*Ledger
	wake chan struct{}
	// surveyBy is when a founder that resumed stops waiting for members' tips.
	surveyBy time.Time
	stale    throttle

	// mu guards the rest.
	mu       sync.Mutex
	surveyed bool
	// ahead has the heights of peers that had more than this replica.
	ahead map[peer.ID]uint64
	// heard are the peers that have shown their tip; forked, those that were
	// ahead, but in another history.
	heard, forked map[peer.ID]bool
}

func newRecovery(l *Ledger) *recovery {
	return &recovery{
		Ledger: l, wake: make(chan struct{}, 1), surveyed: l.founded, surveyBy: time.Now().Add(l.link.patience / 2),
		ahead: map[peer.ID]uint64{}, heard: map[peer.ID]bool{}, forked: map[peer.ID]bool{},
	}
}

func (r *recovery) run() {
	if !r.founded {
		// This also finds out a ledger.db from an old backup, and shows members
		// the way to a founder whose address has changed.
		r.survey(distinct(r.link.givenMembers(), r.admitted(), storagePeers(r.view(), r.self)))
		r.mu.Lock()
		r.surveyed = true
		r.mu.Unlock()
	}
	var quiet throttle
	for {
		r.fetch()
		if r.db.Restoring() {
			r.restore()
		}
		var retry <-chan time.Time
		if err := r.hold(); err != nil && r.life.Err() == nil {
			retry = time.After(r.link.patience / 4)
			if time.Now().After(r.surveyBy) && quiet.pass() {
				log.Warn(err)
			}
		}
		select {
		case <-retry:
		case <-r.wake:
		case <-r.life.Done():
			return
		}
	}
}

func (r *recovery) restore() {
	r.survey(r.unheard())
	r.fetch()
	if len(r.awaited()) > 0 {
		return
	}
	if err := r.db.Restored(); err != nil {
		log.Errorf("cannot write the restored ledger: %v; check the disk under %s", err, r.dir)
		return
	}
	log.Infof("restored the ledger up to entry %d", r.db.Tip().Height())
}

// admitted returns the other nodes that have stake.
func (r *recovery) admitted() (ids []peer.ID) {
	for _, member := range r.view().Members() {
		if member.Stake > 0 && member.PeerID != r.self {
			ids = append(ids, member.PeerID)
		}
	}
	return ids
}

// unheard returns the members that have not shown their tip, retired ones with shards too.
func (r *recovery) unheard() []peer.ID {
	ids := distinct(r.admitted(), storagePeers(r.view(), r.self))
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(ids, func(id peer.ID) bool { return r.heard[id] || r.db.Waived(id) })
}

// awaited returns the peers that may hold entries which the founder lacks.
func (r *recovery) awaited() (ids []peer.ID) {
	if r.db.Restoring() {
		ids = r.admitted()
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	ids = slices.DeleteFunc(ids, func(id peer.ID) bool { return r.heard[id] || r.db.Waived(id) })
	for id, height := range r.ahead {
		if height > r.db.Tip().Height() && !r.db.Waived(id) && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
	}
	return ids
}

func (r *recovery) survey(peers []peer.ID) {
	req := r.link.request()
	req.Call = &pb.Request_GetTip{GetTip: &pb.GetTip{}}
	var group errgroup.Group
	group.SetLimit(surveyWidth)
	for _, id := range peers {
		group.Go(func() error {
			resp, err := r.link.call(r.life, id, req)
			if err != nil {
				return nil
			}
			if resp.Code == pb.Code_WRONG_NETWORK {
				r.observe(id, 0)
				return nil
			}
			if header, err := r.compare(id, resp.Header); err == nil {
				r.observe(id, header.Height)
			}
			return nil
		})
	}
	_ = group.Wait()
}

// observe takes note of the height of a peer's tip, which the founder's signature proves.
func (r *recovery) observe(id peer.ID, height uint64) {
	if r.db.Waived(id) {
		// Once it has nothing that the founder lacks, it counts like any other again.
		if height > r.db.Tip().Height() || r.db.SetWaived(id, false) != nil {
			return
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	tip := r.db.Tip()
	if r.forked[id] && height > tip.Height() {
		return
	}
	if r.db.Restoring() && tip.Profile(id) != nil {
		r.heard[id] = true
		r.nudge()
	}
	if height > max(tip.Height(), r.ahead[id]) && (len(r.ahead) < maxTracked || tip.Profile(id) != nil) {
		r.ahead[id] = height
		r.nudge()
	}
}

func (r *recovery) nudge() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// fetch takes the entries that peers have shown.
func (r *recovery) fetch() {
	r.mu.Lock()
	ahead := maps.Clone(r.ahead)
	r.mu.Unlock()
	for id, height := range ahead {
		var err error
		if height > r.db.Tip().Height() && !r.db.Waived(id) {
			log.Infof("peer %s holds the ledger up to entry %d, and this founder only to %d; fetching the rest", id, height, r.db.Tip().Height())
			err = r.catchUp(r.life, id, height)
		}
		if errors.Is(err, ledgerdb.ErrSigned) && r.stale.pass() {
			log.Errorf("member %s is too far ahead for its log to be checked against this founder's, which was probably started on an old backup: %s. Only if you are sure that its entries are not wanted, give it up with `walrus retire %s`", id, refoundAdvice, id)
		}
		r.mu.Lock()
		switch {
		case errors.Is(err, chain.ErrForked):
			// Which of two histories to restore is for the operator to say.
			delete(r.heard, id)
			delete(r.ahead, id)
			if len(r.forked) < maxTracked {
				r.forked[id] = true
			}
		case err == nil && r.ahead[id] == height:
			delete(r.ahead, id)
		}
		r.mu.Unlock()
	}
}

// hold returns why the sequencer must not sign now, or nil.
func (r *recovery) hold() error {
	if r.life.Err() != nil {
		return errClosed
	}
	restoring := r.db.Restoring()
	if awaited := r.awaited(); len(awaited) > 0 {
		if fork := r.Fork(); fork != nil && slices.ContainsFunc(awaited, r.db.IsRival) {
			return fmt.Errorf("%w: the founder is restoring its ledger, and waits for %s; %w", chain.ErrUnavailable, rules.ListPeers(awaited), fork)
		}
		return fmt.Errorf("%w: the founder is restoring its ledger, and waits for the entries held by %s; start them. Give one up with `walrus retire PEER_ID` only if it is gone for good: that loses any entries that only it holds",
			chain.ErrUnavailable, rules.ListPeers(awaited))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if restoring || !r.surveyed && time.Now().Before(r.surveyBy) {
		return fmt.Errorf("%w: the founder is comparing its ledger with the members'; try again in a moment", chain.ErrUnavailable)
	}
	return nil
}

// await is hold with a short wait for the hold to end.
func (r *recovery) await(ctx context.Context) error {
	const poll = 10 * time.Millisecond
	for deadline := time.Now().Add(r.link.patience * 3 / 4); ; {
		if err := r.hold(); err == nil || r.life.Err() != nil || time.Now().After(deadline) {
			return err
		}
		if !sleep(ctx, poll) {
			return context.Cause(ctx)
		}
	}
}

// waive takes the founder's retiring of a peer that is awaited, or that holds
// another history, as word that its entries are given up.
func (r *recovery) waive(tx *rules.Transaction) error {
	retire, tip := tx.GetRetire(), r.db.Tip()
	if retire == nil || !bytes.Equal(tx.Sender, tip.Profile(r.self).Account) {
		return nil
	}
	id := peer.ID(retire.PeerId)
	awaited := slices.Contains(r.awaited(), id)
	if !awaited && !r.db.IsRival(id) {
		return nil
	}
	if tx.Anchor != tip.Height() { // or an old transaction could be replayed for this
		return rules.ErrStale
	}
	if r.dropRival(id); !awaited {
		return nil
	}
	if err := r.db.SetWaived(id, true); err != nil {
		return fmt.Errorf("%w: the founder cannot write its ledger (%s); check its disk", chain.ErrUnavailable, err.Error())
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.ahead, id)
	r.nudge()
	return nil
}

package local

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// maxTracked bounds the peers in restorer.ahead and in restorer.forked.
const maxTracked = 1024

// restorer keeps a sole voter whose ledger is lost or old from signing a second entry for a height, which would
// be a fork. It blocks the sequencer while any peer has shown a later header, and fetches the missing entries.
//
// A sole voter that lost its ledger must also hear from every admitted node, not only from a quorum: an entry is
// final once that voter has stored it, so any single node may hold the only other copy.
type restorer struct {
	*Ledger
	// life ends with the role.
	life context.Context
	wake chan struct{}
	// askUntil is when a restarted sole voter stops waiting for the first round of askTips.
	askUntil time.Time
	stale    throttle // for the log message about an old backup

	// mu guards the fields below.
	mu        sync.Mutex
	tipsAsked bool // the first round of askTips is over
	// ahead has the heights of the peers whose log was longer than this replica's.
	ahead map[peer.ID]uint64
	// heard are the nodes that have shown their tip. forked are peers that were ahead, but in another history.
	heard, forked map[peer.ID]bool
}

func newRestorer(life context.Context, l *Ledger, founded bool) *restorer {
	return &restorer{
		Ledger: l, life: life, wake: make(chan struct{}, 1), tipsAsked: founded, askUntil: time.Now().Add(l.link.peerTimeout / 2),
		ahead: map[peer.ID]uint64{}, heard: map[peer.ID]bool{}, forked: map[peer.ID]bool{},
	}
}

func (r *restorer) run() {
	if !r.tipsAsked { // only this goroutine changes it
		// Asking for tips reveals a ledger.db from an old backup. It also dials the members, which thereby
		// learn the sole voter's address if that has changed.
		r.askTips(distinct(r.link.givenPeers(), r.admitted(), memberPeers(r.view(), r.self)))
		r.mu.Lock()
		r.tipsAsked = true
		r.mu.Unlock()
	}
	var logLimit throttle
	for {
		r.fetch()
		if r.db.Restoring() {
			r.restore()
		}
		var retry <-chan time.Time
		if err := r.blocked(); err != nil && r.life.Err() == nil {
			retry = time.After(r.link.peerTimeout / 4)
			if time.Now().After(r.askUntil) && logLimit.allow() {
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

func (r *restorer) restore() {
	r.askTips(r.unheard())
	r.fetch()
	if len(r.awaited()) > 0 || r.era().Sole() != r.self {
		return
	}
	if err := r.db.Restored(); err != nil {
		log.Errorf("cannot write the restored ledger: %v; check the disk under %s", err, r.dir)
		return
	}
	log.Infof("restored the ledger up to entry %d", r.db.Tip().Height())
}

// admitted returns the other nodes that have stake.
func (r *restorer) admitted() (ids []peer.ID) {
	for _, member := range r.view().Members() {
		if member.Stake > 0 && member.PeerID != r.self {
			ids = append(ids, member.PeerID)
		}
	}
	return ids
}

// unheard returns the admitted nodes and the members, even retired ones, that have not shown their tip.
func (r *restorer) unheard() []peer.ID {
	ids := distinct(r.admitted(), memberPeers(r.view(), r.self))
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(ids, func(id peer.ID) bool { return r.heard[id] || r.db.Waived(id) })
}

// awaited returns the peers that may hold entries which the sole voter lacks.
func (r *restorer) awaited() (ids []peer.ID) {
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

// askTips asks peers for their newest header, and passes each height to observe.
func (r *restorer) askTips(peers []peer.ID) {
	r.link.callEach(r.life, peers, r.link.tipRequest(), func(i int, resp *pb.Response, err error) {
		if err != nil {
			return
		}
		if resp.Code == pb.Code_WRONG_NETWORK {
			r.observe(peers[i], 0)
		} else if header, err := r.compare(r.life, peers[i], resp.Header); err == nil {
			r.observe(peers[i], header.Height)
		}
	})
}

// observe records the height of a peer's tip. The caller has checked the signature on that header.
func (r *restorer) observe(id peer.ID, height uint64) {
	if r.db.Waived(id) {
		// A waived peer is ignored until it has no entries that the sole voter lacks; then the waiver ends.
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
		r.wakeUp()
	}
	if height > max(tip.Height(), r.ahead[id]) && (len(r.ahead) < maxTracked || tip.Profile(id) != nil) {
		r.ahead[id] = height
		r.wakeUp()
	}
}

func (r *restorer) wakeUp() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// fetch applies the missing entries from each peer that is ahead.
func (r *restorer) fetch() {
	r.mu.Lock()
	ahead := maps.Clone(r.ahead)
	r.mu.Unlock()
	for id, height := range ahead {
		var err error
		if height > r.db.Tip().Height() && !r.db.Waived(id) {
			log.Infof("peer %s holds the ledger up to entry %d, and this node only to %d; fetching the rest", id, height, r.db.Tip().Height())
			err = r.catchUp(r.life, id, height)
		}
		if errors.Is(err, ledgerdb.ErrSigned) && r.stale.allow() {
			log.Errorf("member %s is too far ahead for its log to be checked against this node's, which was probably started on an old backup: %s. Only if you are sure that its entries are not wanted, give it up with `walrus retire %s`", id, refoundAdvice, id)
		}
		r.mu.Lock()
		switch {
		case errors.Is(err, chain.ErrForked):
			// The peer has another history. Only the operator can choose between the two, so do not fetch it again.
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

// blocked returns why the sequencer must not sign now, or nil if it may.
func (r *restorer) blocked() error {
	if r.life.Err() != nil {
		return context.Cause(r.life)
	}
	if refused := r.refusedTakeover.Load(); refused != nil {
		return *refused
	}
	restoring := r.db.Restoring()
	if awaited := r.awaited(); len(awaited) > 0 {
		if fork := r.Fork(); fork != nil && slices.ContainsFunc(awaited, r.db.IsRival) {
			return fmt.Errorf("%w: %s is restoring its ledger, and waits for %s; %w", chain.ErrUnavailable, r.link.soleName(r.self), rules.ListPeers(awaited), fork)
		}
		return fmt.Errorf("%w: %s is restoring its ledger, and waits for the entries held by %s; start them. Give one up with `walrus retire PEER_ID` only if it is gone for good: that loses any entries that only it holds",
			chain.ErrUnavailable, r.link.soleName(r.self), rules.ListPeers(awaited))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if restoring || !r.tipsAsked && time.Now().Before(r.askUntil) {
		return fmt.Errorf("%w: %s is comparing its ledger with the members'; try again in a moment", chain.ErrUnavailable, r.link.soleName(r.self))
	}
	return nil
}

// awaitUnblocked waits a short while for blocked to return nil, and returns its last result.
func (r *restorer) awaitUnblocked(ctx context.Context) error {
	const poll = 10 * time.Millisecond
	for deadline := time.Now().Add(r.link.peerTimeout * 3 / 4); ; {
		if err := r.blocked(); err == nil || r.life.Err() != nil || time.Now().After(deadline) {
			return err
		}
		if !sleep(ctx, poll) {
			return context.Cause(ctx)
		}
	}
}

// waive handles a transaction in which an administrator retires a peer that is awaited or is a rival: the operator
// thereby gives up that peer's entries. It runs before the sequencer, which may be blocked by that very peer.
func (r *restorer) waive(tx *rules.Transaction) error {
	retire, tip := tx.GetRetire(), r.db.Tip()
	if retire == nil || !slices.Contains(tip.State.Administrators, tx.From) {
		return nil
	}
	id := peer.ID(retire.PeerId)
	awaited := slices.Contains(r.awaited(), id)
	if !awaited && !r.db.IsRival(id) {
		return nil
	}
	if tx.Anchor != tip.Height() { // otherwise anyone could replay an old retirement to waive the peer
		return rules.ErrStale
	}
	if r.dropRival(id); !awaited {
		return nil
	}
	if err := r.db.SetWaived(id, true); err != nil {
		return fmt.Errorf("%w: the sole voter cannot write its ledger (%s); check its disk", chain.ErrUnavailable, err.Error())
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.ahead, id)
	r.wakeUp()
	return nil
}

package local

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
)

const (
	// awayNotice is how long the founder may be unreachable before a warning is logged.
	awayNotice = 15 * time.Second
	// dumpTimeout bounds the wait while a peer prepares a snapshot.
	dumpTimeout = 10 * time.Minute
	// minSnapshotRate is the slowest that a peer may send a snapshot, in bytes a second.
	minSnapshotRate = 16 << 10
)

// followFounder streams the founder's log for as long as the ledger is open.
func (l *Ledger) followFounder() {
	wait := backoff{limit: l.link.peerTimeout / 2}
	var logLimit throttle
	for heard := time.Now(); ; {
		err := l.pull(l.life, l.Founder(), func(resp *pb.Response) bool {
			if resp.Header == nil || resp.Height <= l.db.Tip().Height() { // an opening header that only promises entries is no progress
				heard = time.Now()
				wait.reset()
			}
			l.direct.Store(true)
			l.link.setSilence(nil)
			return true
		})
		l.direct.Store(false)
		switch {
		case l.life.Err() != nil:
		case errors.Is(err, chain.ErrForked): // Fork reports it; keep trying, since the founder may be restored
		case errors.Is(err, rules.ErrNewerRules):
			l.haltFollowing(err)
		case errors.Is(err, ledgerdb.ErrDiverged):
			l.haltFollowing(fmt.Errorf("%w; %s", err, divergedAdvice))
		case errors.Is(err, ErrWrongNetwork):
			if logLimit.allow() {
				log.Errorf("the founder %s now runs another network, which this node refuses; %s", l.Founder(), restoreAdvice)
			}
		case time.Since(heard) > awayNotice && l.forwarder.Load() == nil && logLimit.allow():
			log.Warnf("cannot follow the founder %s (%s); reads go on, and writes fail until it is back", l.Founder(), oneLine(err))
		}
		if !wait.sleep(l.life) {
			return
		}
	}
}

// haltFollowing stops following for good, and logs the cause every minute until the ledger is closed.
func (l *Ledger) haltFollowing(cause error) {
	l.stopFollowing(fmt.Errorf("%w: %w", chain.ErrUnavailable, cause))
	for ok := true; ok; ok = sleep(l.life, time.Minute) {
		log.Errorf("this node has stopped following the ledger: %v", cause)
	}
}

// followMembers takes the log from other members while it does not come from the founder. It stays with a
// member that says it hears from the founder for at most recheckAfter, because that member may be lying.
func (l *Ledger) followMembers() {
	pause := l.link.peerTimeout / 4
	for sleep(l.following, pause) {
		if l.direct.Load() || l.db.IsRival(l.Founder()) {
			continue
		}
		for _, id := range distinct(l.link.givenPeers(), memberPeers(l.view(), l.self)) {
			if id == l.Founder() || l.direct.Load() {
				continue
			}
			start := time.Now()
			err := l.pull(l.life, id, func(resp *pb.Response) bool {
				if resp.Live {
					l.forwarder.Store(&id)
				}
				useful := resp.Live || len(resp.Entries) > 0 || resp.Height > l.db.Tip().Height()
				return useful && !l.direct.Load() && time.Since(start) < recheckAfter
			})
			l.forwarder.Store(nil)
			if l.life.Err() != nil || err == nil && !sleep(l.life, pause-time.Since(start)) {
				return
			}
		}
	}
}

// catchUp applies a peer's log until this replica has reached height.
func (l *Ledger) catchUp(ctx context.Context, from peer.ID, height uint64) error {
	idle := 0
	err := l.pull(ctx, from, func(resp *pb.Response) bool {
		if len(resp.Entries) == 0 {
			idle++
		}
		return l.db.Tip().Height() < height && idle <= 2
	})
	if err == nil && l.db.Tip().Height() < height {
		return fmt.Errorf("it does not send its log up to entry %d", height)
	}
	return err
}

// pull applies a peer's log for as long as more returns true. If the peer has pruned the entries that this
// replica needs next, it installs the peer's snapshot first.
func (l *Ledger) pull(ctx context.Context, from peer.ID, more func(*pb.Response) bool) error {
	for {
		err := l.pullLog(ctx, from, more)
		if !errors.Is(err, chain.ErrPruned) {
			return err
		}
		if err := l.pullSnapshot(ctx, from); err != nil {
			return err
		}
	}
}

func (l *Ledger) pullLog(ctx context.Context, from peer.ID, more func(*pb.Response) bool) error {
	follow := &pb.Follow{}
	if tip := l.db.Tip(); tip != nil {
		follow.Tip = tip.Header.Signed
	}
	conn, err := l.link.open(ctx, from, l.link.addressed(&pb.Request{Call: &pb.Request_Follow{Follow: follow}, Rules: l.link.rules}))
	if err != nil {
		return err
	}
	defer conn.Reset()
	for reached := l.db.Tip().Height(); ; {
		resp, err := receive(conn, callTimeout)
		if err == nil {
			err = l.link.replicaRefusal(resp)
		}
		if err == nil && resp.Header != nil {
			_, err = l.compare(from, resp.Header)
		}
		if err == nil && len(resp.Entries) > 0 {
			if err = l.db.Apply(resp.Entries); err == nil {
				if reached += uint64(len(resp.Entries)); reached > l.db.Tip().Height() {
					err = errors.New("it repeats log entries")
				}
			}
			l.noteFork(from, err)
		}
		if err != nil || !more(resp) {
			return err
		}
		conn.SetIdle(3 * l.link.peerTimeout) // the peer sends an empty response every peerTimeout
	}
}

func (l *Ledger) pullSnapshot(ctx context.Context, from peer.ID) error {
	if l.db.Signed() {
		return ledgerdb.ErrSigned
	}
	// A peer known to hold another history may still do so: a snapshot has no linked entries to check that by.
	if fork := l.Fork(); fork != nil && l.db.IsRival(from) {
		return fork
	}
	before := l.db.Tip().Height()
	snapshot, err := l.link.openSnapshot(ctx, from)
	if err != nil {
		return err
	}
	defer snapshot.conn.Reset()
	if _, err := l.compare(from, snapshot.header.Signed); err != nil {
		return err
	}
	if snapshot.header.Height <= before {
		return errors.New("its snapshot is no newer than this replica")
	}
	return l.db.Install(snapshot.header, snapshot.next)
}

// incomingSnapshot is a peer's snapshot, read as far as its header.
type incomingSnapshot struct {
	conn   *frame.Conn
	header rules.Header
	// deadline stops a peer that sends slowly from blocking the replica, which installs one snapshot at a time.
	deadline time.Time
}

func (k *link) openSnapshot(ctx context.Context, from peer.ID) (*incomingSnapshot, error) {
	conn, err := k.open(ctx, from, k.addressed(&pb.Request{Call: &pb.Request_GetSnapshot{GetSnapshot: &pb.GetSnapshot{}}, Rules: k.rules}))
	if err != nil {
		return nil, err
	}
	s := &incomingSnapshot{conn: conn}
	resp, err := receive(conn, dumpTimeout)
	if err == nil {
		err = k.replicaRefusal(resp)
	}
	if err == nil {
		s.header, err = k.net.ParseHeader(resp.Header)
	}
	if err != nil {
		conn.Reset()
		return nil, err
	}
	conn.SetIdle(3 * k.peerTimeout)
	s.deadline = time.Now().Add(callTimeout + time.Duration(s.header.StateBytes/minSnapshotRate)*time.Second)
	return s, nil
}

// next returns the next page of records.
func (s *incomingSnapshot) next() ([]*pb.Record, error) {
	resp, err := receive(s.conn, time.Until(s.deadline))
	if err != nil {
		return nil, err
	}
	return resp.Records, refusal(resp)
}

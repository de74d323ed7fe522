package local

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// awayNotice is how long a sole voter may be unreachable before a warning is logged.
const awayNotice = 15 * time.Second

// followSole streams the sole voter's log until ctx ends.
func (l *Ledger) followSole(ctx context.Context, sole peer.ID) {
	wait := backoff{limit: l.link.peerTimeout / 2}
	var logLimit throttle
	for heard := time.Now(); ; {
		err := l.followVoter(ctx, sole, func(resp *pb.Response) bool {
			if resp.Header == nil || resp.Height <= l.db.Tip().Height() { // an opening header that only promises entries is no progress
				heard = time.Now()
				wait.reset()
			}
			l.link.setSilence(nil)
			return true
		})
		switch {
		case ctx.Err() != nil:
		case errors.Is(err, chain.ErrForked): // Fork reports it; keep trying, since the voter may be restored
		case errors.Is(err, ErrWrongNetwork):
			if logLimit.allow() {
				log.Errorf("%s %s now runs another network, which this node refuses; %s", l.link.soleName(sole), sole, restoreAdvice)
			}
		case time.Since(heard) > awayNotice && l.forwarder.Load() == nil && logLimit.allow():
			log.Warnf("cannot follow %s %s (%s); reads go on, and writes fail until it is back", l.link.soleName(sole), sole, oneLine(err))
		}
		if !wait.sleep(ctx) {
			return
		}
	}
}

// followVoters streams the log from one of some voters until ctx ends, and turns to the next every recheckAfter.
func (l *Ledger) followVoters(ctx context.Context, voters []peer.ID) {
	wait := backoff{limit: l.link.peerTimeout / 2}
	for turn := 0; ; turn++ {
		start := time.Now()
		if l.followVoter(ctx, voters[turn%len(voters)], func(*pb.Response) bool { return time.Since(start) < recheckAfter }) == nil {
			wait.reset()
		} else if (turn+1)%len(voters) == 0 && !wait.sleep(ctx) || ctx.Err() != nil {
			return
		}
	}
}

// followVoter is pull from a voter. If what the voters have signed cannot be executed here, it stops following
// for good, and logs the cause every minute until ctx ends.
func (l *Ledger) followVoter(ctx context.Context, voter peer.ID, more func(*pb.Response) bool) error {
	streaming := int32(0)
	err := l.pull(ctx, voter, func(resp *pb.Response) bool {
		l.direct.Add(1 - streaming)
		streaming = 1
		return more(resp)
	})
	l.direct.Add(-streaming)
	if errors.Is(err, ledgerdb.ErrDiverged) {
		err = fmt.Errorf("%w; %s", err, divergedAdvice)
	} else if !errors.Is(err, rules.ErrNewerRules) {
		return err
	}
	l.stopFollowing(fmt.Errorf("%w: %w", chain.ErrUnavailable, err))
	for ok := true; ok; ok = sleep(ctx, time.Minute) {
		log.Errorf("this node has stopped following the ledger: %v", err)
	}
	return err
}

// followMembers takes the log from other members while it does not come from a voter. It stays with a
// member that says it hears from one for at most recheckAfter, because that member may be lying.
func (l *Ledger) followMembers(ctx context.Context, era *rules.Era) {
	pause := l.link.peerTimeout / 4
	for sleep(ctx, pause) && l.following.Err() == nil {
		if l.direct.Load() > 0 || l.db.IsRival(era.Sole()) {
			continue
		}
		for _, id := range distinct(l.link.givenPeers(), memberPeers(l.view(), l.self)) {
			if slices.Contains(era.Voters, id) || l.direct.Load() > 0 {
				continue
			}
			start := time.Now()
			err := l.pull(ctx, id, func(resp *pb.Response) bool {
				if resp.Live {
					l.forwarder.Store(&id)
				}
				useful := resp.Live || len(resp.Entries) > 0 || resp.Height > l.db.Tip().Height()
				return useful && l.direct.Load() == 0 && time.Since(start) < recheckAfter
			})
			l.forwarder.Store(nil)
			if ctx.Err() != nil || err == nil && !sleep(ctx, pause-time.Since(start)) {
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
	for proved := false; ; {
		err := l.pullLog(ctx, from, more)
		if errors.Is(err, chain.ErrNoAccess) && !proved {
			proved = true
			continue
		}
		pruned := errors.Is(err, chain.ErrPruned)
		if pruned {
			err = l.pullSnapshot(ctx, from)
		}
		if l.noteTakeover(err); err != nil || !pruned {
			return err
		}
	}
}

func (l *Ledger) pullLog(ctx context.Context, from peer.ID, more func(*pb.Response) bool) error {
	follow, tip := &pb.Follow{}, l.db.Tip()
	if tip != nil {
		follow.Tip = tip.Header.Signed
	}
	conn, err := l.link.open(ctx, from, l.link.addressed(&pb.Request{Call: &pb.Request_Follow{Follow: follow}}))
	if err != nil {
		return err
	}
	defer conn.Reset()
	// The peer sends what follows that tip, whatever has come from elsewhere since.
	for reached := tip.Height(); ; {
		resp, err := receive(conn, callTimeout)
		if err == nil {
			err = l.link.replicaRefusal(ctx, from, resp)
		}
		if err == nil && resp.Header != nil {
			_, err = l.compare(ctx, from, resp.Header)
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

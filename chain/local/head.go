package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

type headAnswer struct {
	height uint64
	err    error
}

// Head implements chain.Follower. Its cursor holds only a height, so it never sorts after the cursor that
// Events gives for that height.
func (l *Ledger) Head(ctx context.Context) (chain.Cursor, error) {
	if r := l.role(); r.restorer != nil {
		// An entry that ends the role may come meanwhile, and the tip is then no longer the head.
		err := r.restorer.awaitUnblocked(ctx)
		if tip := l.db.Tip(); tip.Header.Next.Sole() == l.self {
			return chain.Cursor{Checkpoint: tip.Height()}, err
		}
	}
	reply := make(chan headAnswer, 1)
	for ask := l.heads; ; {
		select {
		case ask <- reply:
			ask = nil
		case a := <-reply:
			return chain.Cursor{Checkpoint: a.height}, a.err
		case <-ctx.Done():
			return chain.Cursor{}, context.Cause(ctx)
		case <-l.life.Done():
			return chain.Cursor{}, errClosed
		}
	}
}

// batchHeadRequests answers all waiting callers of Head with one question to the voters. A caller that
// arrives meanwhile waits for the next question, because this one's answer could miss its transaction.
func (l *Ledger) batchHeadRequests() {
	for {
		var waiting []chan headAnswer
		select {
		case reply := <-l.heads:
			waiting = drain(l.heads, reply, 1<<16)
		case <-l.life.Done():
			return
		}
		var a headAnswer
		for attempt, era := 0, (*rules.Era)(nil); attempt <= resends && era != l.era(); attempt++ {
			era = l.era()
			a.height, a.err = l.askHead(l.life, era)
		}
		if a.err = l.link.orShutOut(a.err); errors.Is(a.err, chain.ErrNoAccess) {
			a.err = fmt.Errorf("%w: %w", chain.ErrUnavailable, a.err)
		}
		for _, reply := range waiting {
			reply <- a
		}
	}
}

// askHead asks the voters of an era. If they show that it has ended, it waits a while for the replica to see that.
func (l *Ledger) askHead(ctx context.Context, era *rules.Era) (uint64, error) {
	if err := l.cannotAsk(era); err != nil {
		return 0, err
	}
	if r := l.role(); r.restorer != nil {
		err := r.restorer.awaitUnblocked(ctx)
		return l.anchor(), err
	}
	if era.Sole() != "" {
		a, err := l.askSole(ctx, era.Sole(), l.link.headRequest())
		if err != nil {
			return 0, err
		}
		return a.Height, refusal(a.Response)
	}
	newest, err := l.askDecided(ctx, era)
	if newest.Next != nil && !era.Follows(newest.Next) {
		l.awaitHeightFor(ctx, newest.Next.Start.Height, l.link.peerTimeout)
		return 0, cmp.Or(l.cannotAsk(era), fmt.Errorf("%w: the voters have changed, and this node has yet to catch up", chain.ErrUnavailable))
	}
	return newest.GetHeight(), err
}

// askDecided returns the newest header of over two thirds of the voters. As many have precommitted each entry
// that is decided, so one that is honest is among both, and it answers only when it has the entry.
func (l *Ledger) askDecided(ctx context.Context, era *rules.Era) (newest rules.Header, err error) {
	type reply struct {
		from   peer.ID
		header rules.Header
		err    error
	}
	var calls sync.WaitGroup
	defer calls.Wait()
	ctx, cancel := context.WithTimeout(ctx, l.link.peerTimeout)
	defer cancel()
	replies := make(chan reply, len(era.Voters))
	for _, id := range era.Voters {
		calls.Go(func() {
			header, err := l.decidedAt(ctx, id)
			replies <- reply{id, header, err}
		})
	}
	var absent absences
	for answered, needed := 0, chain.Quorum(len(era.Voters)); answered < needed; {
		if r := <-replies; r.err == nil {
			if answered++; r.header.GetHeight() >= newest.GetHeight() {
				newest = r.header
			}
		} else if absent.add(r.from, r.err); len(era.Voters)-len(absent.peers) < needed {
			return newest, absent.explain(era, needed)
		}
	}
	return newest, nil
}

func (l *Ledger) decidedAt(ctx context.Context, voter peer.ID) (rules.Header, error) {
	if voter == l.self {
		return l.decided(ctx)
	}
	resp, err := l.link.call(ctx, voter, l.link.addressed(&pb.Request{Call: &pb.Request_GetDecided{GetDecided: &pb.GetDecided{}}}))
	if err == nil {
		err = refusal(resp)
	}
	if err != nil {
		return rules.Header{}, err
	}
	if own := l.db.Tip().Header; bytes.Equal(resp.Header.GetBody(), own.Signed.Body) {
		return own, nil
	}
	return l.compare(ctx, voter, resp.Header)
}

// decided returns this node's newest header, once it has every entry that it has precommitted.
func (l *Ledger) decided(ctx context.Context) (rules.Header, error) {
	if l.db.Restoring() {
		return rules.Header{}, fmt.Errorf("%w: %w", chain.ErrUnavailable, errRestoring)
	}
	ctx, cancel := context.WithTimeout(ctx, l.link.peerTimeout)
	defer cancel()
	if v := l.role().voter; v != nil {
		height, err := v.precommitted(ctx)
		if err == nil {
			_, err = l.awaitHeight(ctx, height)
		}
		if err != nil {
			return rules.Header{}, fmt.Errorf("%w: it cannot tell whether the entry that it has voted for is decided (%s)", chain.ErrUnavailable, oneLine(err))
		}
	}
	return l.db.Tip().Header, nil
}

// refresh brings the replica up to the head, and reports whether that could be done within limit.
func (l *Ledger) refresh(ctx context.Context, limit time.Duration) bool {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	head, err := l.Head(ctx)
	if err == nil {
		_, err = l.awaitHeight(ctx, head.Checkpoint)
	}
	return err == nil
}

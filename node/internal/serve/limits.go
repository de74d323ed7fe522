package serve

import (
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/internal/ownership"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// The memory lent to uploads, to members' reads and to strangers' reads. Each
	// has its own, so that no kind of caller can starve another.
	uploadMemory, memberMemory, strangerMemory = 128 << 20, 32 << 20, 48 << 20
	// Symbols and proofs hold their memory while they wait for a processor. They
	// have scratch memory of their own, so that reads of slivers do not wait for them.
	memberScratch, strangerScratch = 32 << 20, 16 << 20
	// stallLimit is how long a peer may stall while it holds memory that others wait for.
	stallLimit = 2 * time.Second
	// busyWait is how long a request waits for memory or a processor.
	busyWait = 10 * time.Second
)

// allowance is what one class of callers shares.
type allowance struct {
	slivers, scratch *memoryPool
	// compute is for costly work: symbols, proofs and certificates.
	compute *limit.Gate
}

// memoryPool lends memory to the peers that wait for it, each in turn.
type memoryPool struct {
	budget *limit.Budget
	turns  limit.Turns[peer.ID]
}

func newPool(size int64) *memoryPool { return &memoryPool{budget: limit.NewBudget(size, stallLimit)} }

func (p *memoryPool) borrow(ctx context.Context, from protocols.Caller, bytes int) (lease *limit.Lease, err error) {
	err = p.turns.Do(ctx, from.Peer, busyWait, func(left time.Duration) error {
		lease, err = p.budget.Borrow(ctx, int64(bytes), left, from.Drop)
		return err
	})
	return lease, err
}

func (s *service) allowance(from protocols.Caller) allowance {
	if s.Follower.View().IsStranger(from.Peer) {
		return s.strangers
	}
	return s.members
}

// refusalFor gives the node's own limits their reasons on the wire.
func refusalFor(err error) error {
	switch {
	case errors.Is(err, limit.ErrBusy):
		return protocols.Refuse(protocols.Busy, "the node has too much to do; try again shortly")
	case ingest.IsNoRoom(err):
		return protocols.Refuse(protocols.NoSpace, "%v", err)
	case errors.Is(err, fs.ErrPermission):
		log.Warnf("%v; `walrusd doctor` says how to mend that", err)
		return protocols.Refuse(protocols.Internal, ownership.Refusal)
	}
	return err
}

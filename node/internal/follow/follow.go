// Package follow applies the chain's events to the store, and shows the other
// parts of the node how far it has come. Start with [Follower] and its step
// method. catchup.go lets a request wait for the chain's newest events, and
// snapshot.go makes up for events that cannot be had.
package follow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/wait"
	"github.com/walrusd/walrusd/protocols"
)

var log = logging.Logger("walrus/node")

const (
	// stateRefresh is how often the state is read again with no event to prompt
	// it: on Sui a member's address changes silently.
	stateRefresh = time.Minute
	// cursorSave is how often the cursor is stored while it advances past transactions that have no events.
	cursorSave = 10 * time.Second
	// defaultHealDelay gives a writer time to finish sending to the slower nodes.
	defaultHealDelay = 2 * time.Second
)

// Config is what a Follower needs.
type Config struct {
	Chain     chain.Follower
	Custodian custodian.Custodian
	// Members is asked for the blob state if Chain is no chain.Snapshotter.
	Members *protocols.Client
	// SetMembers is told the nodes' addresses whenever the state has been read.
	SetMembers func([]peer.AddrInfo)
	// HealDelay is how long after its certification a missing blob is left alone. Zero is the default.
	HealDelay time.Duration
	// Committed is sent after each commit, which may have queued blobs for healing.
	// ShardsMoved is sent when shards may have changed owners, or a new owner has signalled.
	Committed, ShardsMoved wait.Wakeup
}

// Follower applies the chain's events to the store.
type Follower struct {
	config Config
	catchUps
	current atomic.Pointer[View]
	// failure is why events cannot be read or applied, or nil.
	failure atomic.Pointer[error]

	// Only the loop in Run uses the rest. refreshed is when it last read the
	// state, and saved when it last stored the cursor.
	refreshed, saved time.Time
	// loading says that a snapshot was begun and has not ended.
	loading bool
}

// New stores the shard assignment and the block list with which the node starts.
// The Follower then has its first View, and Run applies the events.
func New(config Config, state *chain.State, blocklist []codec.BlobID) (*Follower, error) {
	f := &Follower{config: config, catchUps: newCatchUps(), refreshed: time.Now()}
	return f, f.commit(state, func(d custodian.Decision) error { d.Start(state, blocklist); return nil })
}

// Run follows the chain and serves CatchUp until ctx ends.
func (f *Follower) Run(ctx context.Context) {
	var catchUps sync.WaitGroup
	defer catchUps.Wait()
	catchUps.Go(func() { f.serveCatchUps(ctx) })
	failing := wait.Retry{Problem: "cannot follow the chain"}
	for ctx.Err() == nil {
		if err := f.step(ctx); err != nil {
			f.failure.Store(&err)
			wait.Pause(ctx, failing.Failed(ctx, err))
			continue
		}
		f.failure.Store(nil)
		failing.Succeeded()
	}
}

// step waits for the next batch of events, and applies it in one transaction.
func (f *Follower) step(ctx context.Context) error {
	if f.loading {
		return f.loadSnapshot(ctx, false)
	}
	old := f.View()
	waiting, cancel := context.WithTimeout(ctx, stateRefresh)
	defer cancel()
	batch, err := f.config.Chain.Events(waiting, old.Cursor)
	switch {
	case errors.Is(err, chain.ErrPruned):
		return f.loadSnapshot(ctx, errors.Is(err, chain.ErrForked))
	case err != nil && waiting.Err() != nil && ctx.Err() == nil:
		batch = chain.Batch{Cursor: old.Cursor}
	case err != nil:
		return err
	}

	state := old.State
	if slices.ContainsFunc(batch.Events, changesState) || time.Since(f.refreshed) >= stateRefresh {
		if state, err = f.freshState(ctx, batch.Events); err != nil {
			return err
		}
	}
	if len(batch.Events) == 0 && state == old.State && time.Since(f.saved) < cursorSave {
		f.publish(state, batch.Cursor, old.Epoch)
		return nil
	}
	if slices.ContainsFunc(batch.Events, changesState) || slices.ContainsFunc(batch.Events, isSignal) || state.Current.ShardsOf(f.config.Custodian.Self) != old.Owned {
		defer f.config.ShardsMoved.Send()
	}
	return f.commit(state, func(d custodian.Decision) error {
		d.Cursor = batch.Cursor
		return f.applyAll(d, batch.Events)
	})
}

func (f *Follower) applyAll(d custodian.Decision, events []chain.Event) error {
	for _, e := range events {
		if err := d.Do(d.Apply(e, cmp.Or(f.config.HealDelay, defaultHealDelay))); err != nil {
			return fmt.Errorf("apply %T of transaction %s: %w", e.Body, e.ID.Transaction, err)
		}
	}
	return nil
}

func isSignal(e chain.Event) bool {
	_, ok := e.Body.(chain.ShardsReceived)
	return ok
}

func changesState(e chain.Event) bool {
	switch e.Body.(type) {
	case chain.EpochParametersSelected, chain.EpochChangeStart, chain.EpochChangeDone, chain.StateChanged:
		return true
	}
	return false
}

// freshState reads a state that is no older than the events.
func (f *Follower) freshState(ctx context.Context, events []chain.Event) (*chain.State, error) {
	state, err := f.config.Chain.State(ctx)
	if err != nil {
		return nil, err
	}
	stale := false
	for _, e := range events {
		switch e.Body.(type) {
		case chain.EpochChangeStart:
			stale = stale || state.Epoch < e.Epoch
		case chain.EpochChangeDone:
			stale = stale || state.Epoch == e.Epoch && state.Changing
		}
	}
	if stale {
		return nil, fmt.Errorf("the chain's state, of epoch %d, is older than its events", state.Epoch)
	}
	f.refreshed = time.Now()
	return state, nil
}

// commit stores the shard assignment of state and whatever change does, in one
// transaction, and then shows the result to the rest of the node.
func (f *Follower) commit(state *chain.State, change func(custodian.Decision) error) error {
	var result custody.Position
	err := f.config.Custodian.Update(func(d custodian.Decision) error {
		if err := change(d); err != nil {
			return err
		}
		d.TakeAssignment(state)
		result = d.Position
		return nil
	})
	if err != nil {
		return err
	}
	f.saved, f.loading = time.Now(), result.Loading
	f.publish(state, result.Cursor, result.Epoch)
	f.config.Committed.Send()
	return nil
}

func (f *Follower) publish(state *chain.State, cursor chain.Cursor, epoch chain.Epoch) {
	v := &View{State: state, Cursor: cursor, Epoch: epoch, replaced: make(chan struct{})}
	old := f.View()
	if old != nil && old.State == state {
		v.Owned, v.known = old.Owned, old.known
	} else {
		peers := state.Peers()
		v.Owned, v.known = state.Current.ShardsOf(f.config.Custodian.Self), map[peer.ID]bool{f.config.Custodian.Self: true}
		for _, p := range peers {
			v.known[p.ID] = true
		}
		f.config.SetMembers(peers)
	}
	f.current.Store(v)
	if old != nil {
		close(old.replaced)
		if old.State.Epoch != state.Epoch {
			log.Infof("epoch %d: this node has %d shards", state.Epoch, v.Owned.Len())
		}
	}
}

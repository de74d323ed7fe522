package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
)

const (
	// stateRefresh is how often the state is read again with no event to prompt
	// it: on Sui a member's address changes silently.
	stateRefresh = time.Minute
	// cursorSave is how often a cursor that moves without events is stored.
	cursorSave = 10 * time.Second
	// healDelay is how long after its certification a missing blob is left alone.
	healDelay = 2 * time.Second
)

// view is the chain as far as the node has applied it. It never changes.
type view struct {
	state *chain.State
	// owned is the node's shards in state, and members the peers it knows by name.
	owned   codec.ShardSet
	members map[peer.ID]bool
	// cursor and epoch go by the events, which may trail state.
	cursor chain.Cursor
	epoch  chain.Epoch
	// replaced is closed when there is a newer view.
	replaced chan struct{}
}

// find returns the chain's record of the first node that matches, member or not.
func (v *view) find(match func(chain.Member) bool) (chain.Member, bool) {
	for _, list := range [][]chain.Member{v.state.Current.Members, v.state.Others} {
		if i := slices.IndexFunc(list, match); i >= 0 {
			return list[i], true
		}
	}
	return chain.Member{}, false
}

// holder returns the record of a peer that is a member, or was one.
func (v *view) holder(id peer.ID) (chain.Member, bool) {
	return v.find(func(m chain.Member) bool { return m.PeerID == id && (m.Retired || v.members[id]) })
}

func (v *view) isRetired(id chain.NodeID) bool {
	_, retired := v.find(func(m chain.Member) bool { return m.ID == id && m.Retired })
	return retired
}

// follower applies the chain's events to the store.
type follower struct {
	*core
	catchUps
	current atomic.Pointer[view]
	// failure is why events cannot be read or applied, or nil.
	failure atomic.Pointer[error]
	// refreshed and saved are when the state was last read and the cursor stored.
	refreshed, saved time.Time
	// loading says that a snapshot was begun and has not ended.
	loading bool
}

func newFollower(c *core) *follower {
	return &follower{core: c, catchUps: newCatchUps(), refreshed: time.Now()}
}

func (f *follower) follow(ctx context.Context) {
	failing := trouble{what: "cannot follow the chain"}
	for ctx.Err() == nil {
		if err := f.step(ctx); err != nil {
			f.failure.Store(&err)
			pause(ctx, failing.note(ctx, err))
			continue
		}
		f.failure.Store(nil)
		failing.over()
	}
}

func (f *follower) step(ctx context.Context) error {
	if f.loading {
		return f.loadSnapshot(ctx, false)
	}
	old := f.view()
	waiting, cancel := context.WithTimeout(ctx, stateRefresh)
	defer cancel()
	batch, err := f.plane.follower.Events(waiting, old.cursor)
	switch {
	case errors.Is(err, chain.ErrPruned):
		return f.loadSnapshot(ctx, errors.Is(err, chain.ErrForked))
	case err != nil && waiting.Err() != nil && ctx.Err() == nil:
		batch = chain.Batch{Cursor: old.cursor}
	case err != nil:
		return err
	}

	state := old.state
	if slices.ContainsFunc(batch.Events, changesState) || time.Since(f.refreshed) >= stateRefresh {
		if state, err = f.freshState(ctx, batch.Events); err != nil {
			return err
		}
	}
	if len(batch.Events) == 0 && state == old.state && time.Since(f.saved) < cursorSave {
		f.publish(state, batch.Cursor, old.epoch)
		return nil
	}
	if slices.ContainsFunc(batch.Events, changesState) || slices.ContainsFunc(batch.Events, isSignal) || state.Current.ShardsOf(f.self) != old.owned {
		defer f.reviewer.wake.send()
	}
	return f.commit(state, func(d decision) error {
		d.Cursor = batch.Cursor
		return f.applyAll(d, batch.Events)
	})
}

func (f *follower) applyAll(d decision, events []chain.Event) error {
	for _, e := range events {
		if err := d.do(d.Apply(e, cmp.Or(f.config.healDelay, healDelay))); err != nil {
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
func (f *follower) freshState(ctx context.Context, events []chain.Event) (*chain.State, error) {
	state, err := f.plane.follower.State(ctx)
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
func (f *follower) commit(state *chain.State, change func(decision) error) error {
	var result custody.Position
	err := f.custodian.update(func(d decision) error {
		if err := change(d); err != nil {
			return err
		}
		d.Adopt(state)
		result = d.Position
		return nil
	})
	if err != nil {
		return err
	}
	f.saved, f.loading = time.Now(), result.Loading
	f.publish(state, result.Cursor, result.Epoch)
	f.healer.wake.send()
	return nil
}

func (f *follower) publish(state *chain.State, cursor chain.Cursor, epoch chain.Epoch) {
	v := &view{state: state, cursor: cursor, epoch: epoch, replaced: make(chan struct{})}
	old := f.view()
	if old != nil && old.state == state {
		v.owned, v.members = old.owned, old.members
	} else {
		peers := state.Peers()
		v.owned, v.members = state.Current.ShardsOf(f.self), map[peer.ID]bool{f.self: true}
		for _, p := range peers {
			v.members[p.ID] = true
		}
		f.host.SetMembers(peers)
	}
	f.current.Store(v)
	if old != nil {
		close(old.replaced)
		if old.state.Epoch != state.Epoch {
			log.Infof("epoch %d: this node has %d shards", state.Epoch, v.owned.Len())
		}
	}
}

// await waits until the view satisfies reached.
func (f *follower) await(ctx context.Context, reached func(*view) bool) error {
	for v := f.view(); !reached(v); v = f.view() {
		select {
		case <-v.replaced:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

package testkit

import (
	"context"
	"slices"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// Chain is a control plane whose history the test writes. Each event has a checkpoint of its own.
type Chain struct {
	chain.Reader // only State is implemented

	// Signals gets the epoch of each SyncDone, and Invalidations each certificate of Invalidate.
	Signals       chan chain.Epoch
	Invalidations chan chain.Certificate

	mu     sync.Mutex // guards all below
	state  chain.State
	events []chain.Event
	// grown is closed, and replaced, when events are added.
	grown chan struct{}
}

// Emit adds events in the present epoch.
func (c *Chain) Emit(bodies ...chain.EventBody) { c.change(func(*chain.State) {}, bodies...) }

// StartChange starts the next epoch, in which the first member has the shards below split and the second the rest.
func (c *Chain) StartChange(split int) {
	c.Reassign(codec.ShardRange(0, split), codec.ShardRange(split, Shards))
}

// Reassign starts the next epoch, in which the members have those shards.
func (c *Chain) Reassign(shards ...codec.ShardSet) {
	c.change(func(s *chain.State) {
		s.Epoch, s.Changing, s.Previous = s.Epoch+1, true, s.Current
		s.Current = &chain.Committee{Epoch: s.Epoch, Shards: Shards, Members: slices.Clone(s.Previous.Members)}
		for i := range shards {
			s.Current.Members[i].Shards = shards[i]
		}
	}, chain.EpochChangeStart{})
}

// EmitAs adds an event with that ID.
func (c *Chain) EmitAs(id chain.EventID, body chain.EventBody) {
	c.change(func(s *chain.State) { c.events = append(c.events, chain.Event{ID: id, Epoch: s.Epoch, Body: body}) })
}

// EndChange ends the epoch change.
func (c *Chain) EndChange() {
	c.change(func(s *chain.State) { s.Changing = false }, chain.EpochChangeDone{})
}

func (c *Chain) change(edit func(*chain.State), bodies ...chain.EventBody) {
	c.mu.Lock()
	defer c.mu.Unlock()
	edit(&c.state)
	for _, body := range bodies {
		c.events = append(c.events, chain.Event{Epoch: c.state.Epoch, Body: body})
	}
	close(c.grown)
	c.grown = make(chan struct{})
}

// State implements chain.Follower.
func (c *Chain) State(context.Context) (*chain.State, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return new(c.state), nil
}

// Head implements chain.Follower.
func (c *Chain) Head(context.Context) (chain.Cursor, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return chain.Cursor{Checkpoint: uint64(len(c.events))}, nil
}

// Events implements chain.Follower.
func (c *Chain) Events(ctx context.Context, after chain.Cursor) (chain.Batch, error) {
	for ctx.Err() == nil {
		c.mu.Lock()
		events, grown := c.events, c.grown
		c.mu.Unlock()
		if head := uint64(len(events)); head > after.Checkpoint {
			return chain.Batch{Events: events[after.Checkpoint:], Cursor: chain.Cursor{Checkpoint: head}}, nil
		}
		select {
		case <-grown:
		case <-ctx.Done():
		}
	}
	return chain.Batch{}, ctx.Err()
}

// SyncDone implements chain.Operator.
func (c *Chain) SyncDone(_ context.Context, epoch chain.Epoch) error { c.Signals <- epoch; return nil }

// Invalidate implements chain.Operator.
func (c *Chain) Invalidate(_ context.Context, certificate chain.Certificate) error {
	c.Invalidations <- certificate
	return nil
}

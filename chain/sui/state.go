package sui

import (
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

// snapshot is one reading of the deployment. It never changes.
type snapshot struct {
	facts
	state *chain.State
	// known and started are from before the reading, and poolsRead from before that of the pools.
	known              knowledge
	started, poolsRead time.Time
	// now is the chain's time.
	now    time.Time
	layout layout
}

// facts are what a chain.State is made from.
type facts struct {
	root   move.Root
	system move.System
	roster
}

// roster is the part of the facts that the committees are made from.
type roster struct {
	staking  move.Staking
	nextKeys move.Keys
	stakes   map[chain.NodeID]uint64
	pools    map[chain.NodeID]move.Pool
}

// layout is where the state was last found, so that one request can read it all.
type layout struct {
	systemVersion, stakingVersion uint64
	activeSet, nextKeys           chain.ObjectID
}

func (r roster) stage() move.Stage { return move.StageOf(r.staking.Epoch, r.staking.Phase) }

// nodes lists the members of the three committees and of the active set.
func (r roster) nodes() []chain.NodeID {
	nodes := slices.Collect(maps.Keys(r.stakes))
	for _, seat := range slices.Concat(r.staking.Previous, r.staking.Current, r.staking.Next) {
		nodes = append(nodes, seat.Node)
	}
	slices.SortFunc(nodes, func(a, b chain.NodeID) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(nodes)
}

// State implements chain.Reader. The result is at most a second old under the
// default rate limit, and never older than the events that this Chain has
// delivered or its accounts' transactions. While nothing changes, it is the same pointer.
func (c *Chain) State(ctx context.Context) (*chain.State, error) {
	snap, err := c.snapshot(ctx)
	if err != nil {
		return nil, err
	}
	return snap.state, nil
}

func (c *Chain) snapshot(ctx context.Context) (*snapshot, error) {
	c.mu.Lock()
	snap, want, asked := c.latest, c.known, time.Now()
	c.mu.Unlock()
	serves := func(s *snapshot) bool {
		return s != nil && asked.Sub(s.started) < c.config.pollInterval() && s.stage() >= want.stage &&
			s.known.checkpoint >= want.checkpoint && s.known.doubts >= want.doubts
	}
	if serves(snap) {
		return snap, nil
	}
	if err := c.reading.take(ctx); err != nil {
		return nil, err
	}
	defer c.reading.release()
	c.mu.Lock()
	old, known := c.latest, c.known
	c.mu.Unlock()
	if serves(old) {
		return old, nil
	}
	if old == nil {
		old = new(snapshot)
	}

	err := c.rpc.Do(ctx, rpc.Need{Lane: rpc.State, Height: known.checkpoint}, func(ctx context.Context, s *rpc.Session) error {
		snap = &snapshot{known: known, started: time.Now(), layout: old.layout}
		if err := c.readFacts(ctx, s, snap); err != nil {
			return err
		}
		if snap.stage() < max(known.stage, old.stage()) || snap.root.Version < old.root.Version || snap.now.Before(old.now) {
			return s.Behind("the newest state")
		}
		return c.readPools(ctx, s, snap, old)
	})
	if err != nil {
		return nil, fmt.Errorf("read the state of Walrus on Sui: %w", err)
	}
	snap.state = c.assemble(snap, old)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest = snap
	return snap, nil
}

// readFacts reads all but the pools. The objects lead to one another, and one
// request does not see them at one moment, so it repeats until they agree.
func (c *Chain) readFacts(ctx context.Context, s *rpc.Session, snap *snapshot) error {
	for range 5 {
		at := snap.layout
		objects, err := s.Objects(ctx, move.ClockID, c.system.ID, c.staking.ID,
			move.InnerID(c.system.ID, at.systemVersion), move.InnerID(c.staking.ID, at.stakingVersion),
			move.ExtendedID(c.origin, at.activeSet), move.ExtendedID(c.origin, at.nextKeys))
		if err != nil {
			return err
		}
		var staking move.Root
		var p parser
		parse(&p, objects[0], move.ParseClock, &snap.now)
		parse(&p, objects[1], move.ParseRoot, &snap.root)
		parse(&p, objects[2], move.ParseRoot, &staking)
		parse(&p, objects[3], move.ParseSystem, &snap.system)
		parse(&p, objects[4], move.ParseStaking, &snap.staking)
		parse(&p, objects[5], move.ParseActiveSet, &snap.stakes)
		parse(&p, objects[6], move.ParseNextKeys, &snap.nextKeys)
		if p.err != nil {
			return s.Broken("an object that cannot be read: " + p.err.Error())
		}
		snap.layout = layout{snap.root.Version, staking.Version, snap.staking.ActiveSet, snap.staking.NextKeys}
		if !p.missing && snap.layout == at && snap.system.Epoch == snap.staking.Epoch &&
			hasKeys(snap.system.Keys, snap.staking.Current) && hasKeys(snap.nextKeys, snap.staking.Next) {
			return nil
		}
	}
	return s.Behind("a consistent state")
}

func hasKeys(keys move.Keys, seats []move.Seat) bool {
	return !slices.ContainsFunc(seats, func(s move.Seat) bool { return keys[s.Node] == "" })
}

// parser gathers the outcome of several calls of parse.
type parser struct {
	missing bool
	err     error
}

func parse[T any](p *parser, o *rpc.Object, decode func([]byte) (T, error), into *T) {
	if o == nil {
		p.missing = true
	} else if p.err == nil {
		*into, p.err = decode(o.Contents)
	}
}

// readPools reads the pools of new nodes, and all of them when that is due.
func (c *Chain) readPools(ctx context.Context, s *rpc.Session, snap, old *snapshot) error {
	all := snap.stage() != old.stage() || snap.known.poolDoubts != old.known.poolDoubts ||
		snap.started.Sub(old.poolsRead) >= c.config.AddrRefresh
	if snap.poolsRead = old.poolsRead; all {
		snap.poolsRead = snap.started
	}
	snap.pools = map[chain.NodeID]move.Pool{}
	var ids []chain.ObjectID
	for _, node := range snap.nodes() {
		if pool, ok := old.pools[node]; ok && !all {
			snap.pools[node] = pool
		} else {
			ids = append(ids, chain.ObjectID(node))
		}
	}
	objects, err := s.Objects(ctx, ids...)
	for i, o := range objects {
		// A pool cannot be destroyed while it has a seat, so the endpoint is at fault.
		if _, seated := snap.system.Keys[chain.NodeID(ids[i])]; seated && (o == nil || len(o.Contents) == 0) {
			return s.Behind("the pool of member " + ids[i].String())
		}
		snap.pools[chain.NodeID(ids[i])] = poolOf(o)
	}
	return err
}

// poolOf returns the zero Pool, which is an unreachable node, for one that is gone or unreadable.
func poolOf(o *rpc.Object) move.Pool {
	if o == nil {
		return move.Pool{}
	}
	pool, err := move.ParsePool(o.Contents)
	if err != nil {
		log.Debugf("node %s is unreachable: %v", o.ID, err)
		return move.Pool{}
	}
	return pool
}

// assemble makes the state, out of the old one as far as nothing has changed.
func (c *Chain) assemble(snap, old *snapshot) *chain.State {
	system, staking := snap.system, snap.staking
	state := &chain.State{
		Network: c.network, Shards: staking.Shards, Epoch: staking.Epoch, Changing: staking.Phase == move.Syncing,
		EpochStart: staking.Changed, EpochDuration: staking.EpochDuration, MaxEpochsAhead: system.MaxEpochsAhead,
		Capacity: system.Capacity, Used: system.Used, StoragePrice: system.StoragePrice, WritePrice: system.WritePrice,
	}
	switch {
	case staking.Epoch == 0:
		state.EpochStart = staking.FirstEpochStart.Add(-staking.EpochDuration)
	case state.Changing && old.state != nil && old.stage()+2 >= snap.stage():
		state.EpochStart = old.state.EpochStart
	case state.Changing: // the chain has forgotten the time; this is the latest that it can have been
		state.EpochStart = snap.now.Add(-staking.EpochDuration)
	}
	if old.state != nil && reflect.DeepEqual(snap.roster, old.roster) {
		state.Previous, state.Current, state.Next, state.Others = old.state.Previous, old.state.Current, old.state.Next, old.state.Others
	} else {
		snap.seat(state, old.state, c.config.NodeKey)
	}
	if reflect.DeepEqual(state, old.state) {
		return old.state
	}
	return state
}

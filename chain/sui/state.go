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

// reading is the deployment's state as it was read once. It never changes.
type reading struct {
	facts
	state *chain.State
	// known and started are taken just before the reading, and poolsRead just before the pools were last all read.
	known              progress
	started, poolsRead time.Time
	// now is the chain's time.
	now       time.Time
	locations locations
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
	// hints has the multiaddrs, as text, of each node that has an HTTPS API and speaks libp2p too.
	hints map[chain.NodeID]string
}

// locations say in which objects the state was last found, so that the next reading needs only one request.
type locations struct {
	systemVersion, stakingVersion uint64
	activeSet, nextKeys           chain.ObjectID
}

func (r roster) stage() move.Stage { return move.StageOf(r.staking.Epoch, r.staking.Phase) }

// nodes lists the members of the three committees and of the active set.
func (r roster) nodes() []chain.NodeID {
	nodes := slices.Collect(maps.Keys(r.stakes))
	for _, member := range slices.Concat(r.staking.Previous, r.staking.Current, r.staking.Next) {
		nodes = append(nodes, member.Node)
	}
	slices.SortFunc(nodes, func(a, b chain.NodeID) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(nodes)
}

// State implements chain.Reader. The result is at most a second old under the
// default rate limit, and never older than the events that this Chain has
// delivered or its accounts' transactions. While nothing changes, it is the same pointer.
func (c *Chain) State(ctx context.Context) (*chain.State, error) {
	cur, err := c.currentReading(ctx)
	if err != nil {
		return nil, err
	}
	return cur.state, nil
}

func (c *Chain) currentReading(ctx context.Context) (*reading, error) {
	c.mu.Lock()
	cur, want, asked := c.latest, c.known, time.Now()
	c.mu.Unlock()
	serves := func(s *reading) bool {
		return s != nil && asked.Sub(s.started) < c.config.pollInterval() && s.stage() >= want.stage &&
			s.known.checkpoint >= want.checkpoint && s.known.staleState >= want.staleState
	}
	if serves(cur) {
		return cur, nil
	}
	if err := c.readLock.lock(ctx); err != nil {
		return nil, err
	}
	defer c.readLock.unlock()
	c.mu.Lock()
	old, known := c.latest, c.known
	c.mu.Unlock()
	if serves(old) {
		return old, nil
	}
	if old == nil {
		old = new(reading)
	}

	err := c.rpc.Do(ctx, rpc.Need{Lane: rpc.State, Height: known.checkpoint}, func(ctx context.Context, s *rpc.Session) error {
		cur = &reading{known: known, started: time.Now(), locations: old.locations}
		if err := c.readFacts(ctx, s, cur); err != nil {
			return err
		}
		if cur.stage() < max(known.stage, old.stage()) || cur.root.Version < old.root.Version || cur.now.Before(old.now) {
			return s.Behind("the newest state")
		}
		return c.readPools(ctx, s, cur, old)
	})
	if err != nil {
		return nil, fmt.Errorf("read the state of Walrus on Sui: %w", err)
	}
	cur.state = c.assemble(cur, old)
	c.mu.Lock()
	defer c.mu.Unlock()
	c.latest = cur
	return cur, nil
}

// readFacts reads all of the state but the pools. Some objects hold the IDs of others, and a request does not
// see them all at one moment, so it reads again until they are consistent.
func (c *Chain) readFacts(ctx context.Context, s *rpc.Session, cur *reading) error {
	for range 5 {
		at := cur.locations
		objects, err := s.Objects(ctx, move.ClockID, c.system.ID, c.staking.ID,
			move.InnerID(c.system.ID, at.systemVersion), move.InnerID(c.staking.ID, at.stakingVersion),
			move.ExtendedID(c.origin, at.activeSet), move.ExtendedID(c.origin, at.nextKeys))
		if err != nil {
			return err
		}
		var staking move.Root
		var p parser
		parse(&p, objects[0], move.ParseClock, &cur.now)
		parse(&p, objects[1], move.ParseRoot, &cur.root)
		parse(&p, objects[2], move.ParseRoot, &staking)
		parse(&p, objects[3], move.ParseSystem, &cur.system)
		parse(&p, objects[4], move.ParseStaking, &cur.staking)
		parse(&p, objects[5], move.ParseActiveSet, &cur.stakes)
		parse(&p, objects[6], move.ParseNextKeys, &cur.nextKeys)
		if p.err != nil {
			return s.Broken("an object that cannot be read: " + p.err.Error())
		}
		cur.locations = locations{cur.root.Version, staking.Version, cur.staking.ActiveSet, cur.staking.NextKeys}
		if !p.missing && cur.locations == at && cur.system.Epoch == cur.staking.Epoch &&
			hasKeys(cur.system.Keys, cur.staking.Current) && hasKeys(cur.nextKeys, cur.staking.Next) {
			return nil
		}
	}
	return s.Behind("a consistent state")
}

func hasKeys(keys move.Keys, members []move.Member) bool {
	return !slices.ContainsFunc(members, func(s move.Member) bool { return keys[s.Node] == "" })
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

// readPools reads the pools of new nodes. It reads all pools at a new stage, if they are stale, and every AddrRefresh.
func (c *Chain) readPools(ctx context.Context, s *rpc.Session, cur, old *reading) error {
	all := cur.stage() != old.stage() || cur.known.stalePools != old.known.stalePools ||
		cur.started.Sub(old.poolsRead) >= c.config.AddrRefresh
	if cur.poolsRead = old.poolsRead; all {
		cur.poolsRead = cur.started
	}
	cur.pools, cur.hints = map[chain.NodeID]move.Pool{}, map[chain.NodeID]string{}
	var ids []chain.ObjectID
	for _, node := range cur.nodes() {
		if pool, ok := old.pools[node]; ok && !all {
			cur.pools[node] = pool
			if hints, ok := old.hints[node]; ok {
				cur.hints[node] = hints
			}
		} else {
			ids = append(ids, chain.ObjectID(node))
		}
	}
	objects, err := s.Objects(ctx, ids...)
	if err != nil {
		return err
	}
	for i, o := range objects {
		// A member's pool cannot be destroyed, so the endpoint is at fault.
		if _, isMember := cur.system.Keys[chain.NodeID(ids[i])]; isMember && (o == nil || len(o.Contents) == 0) {
			return s.Behind("the pool of member " + ids[i].String())
		}
		cur.pools[chain.NodeID(ids[i])] = poolOf(o)
	}
	return c.readHints(ctx, s, cur, ids)
}

// readHints reads the metadata of those of the pools that have an HTTPS API.
func (c *Chain) readHints(ctx context.Context, s *rpc.Session, cur *reading, pools []chain.ObjectID) error {
	var nodes []chain.NodeID
	var fields []chain.ObjectID
	for _, id := range pools {
		pool := cur.pools[chain.NodeID(id)]
		if _, ok := parseAPIAddress(pool.Address); ok {
			nodes, fields = append(nodes, chain.NodeID(id)), append(fields, move.ExtendedID(c.origin, pool.Metadata))
		}
	}
	objects, err := s.Objects(ctx, fields...)
	for i, o := range objects {
		if o == nil { // it lasts as long as the pool
			if _, isMember := cur.system.Keys[nodes[i]]; isMember {
				return s.Behind("the metadata of member " + nodes[i].String())
			}
		} else if metadata, err := move.ParseNodeMetadata(o.Contents); err != nil {
			log.Debugf("node %s is taken to speak only HTTPS: %v", nodes[i], err)
		} else if hints, ok := hintsOf(metadata); ok {
			cur.hints[nodes[i]] = hints
		}
	}
	return err
}

// poolOf parses a pool. For one that is gone or unreadable it returns the zero Pool, which is an unreachable node.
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

// assemble makes the chain.State of a reading. It reuses the old committees, or the whole old state, if unchanged.
func (c *Chain) assemble(cur, old *reading) *chain.State {
	system, staking := cur.system, cur.staking
	state := &chain.State{
		Network: c.network, Shards: staking.Shards, Epoch: staking.Epoch, Changing: staking.Phase == move.Syncing,
		EpochStart: staking.Changed, EpochDuration: staking.EpochDuration, MaxEpochsAhead: system.MaxEpochsAhead,
		Capacity: system.Capacity, Used: system.Used, StoragePrice: system.StoragePrice, WritePrice: system.WritePrice,
	}
	switch {
	case staking.Epoch == 0:
		state.EpochStart = staking.FirstEpochStart.Add(-staking.EpochDuration)
	case state.Changing && old.state != nil && old.stage()+2 >= cur.stage():
		state.EpochStart = old.state.EpochStart
	case state.Changing: // during a change the contracts do not store the time; use the latest possible
		state.EpochStart = cur.now.Add(-staking.EpochDuration)
	}
	if old.state != nil && reflect.DeepEqual(cur.roster, old.roster) {
		state.Previous, state.Current, state.Next, state.Others = old.state.Previous, old.state.Current, old.state.Next, old.state.Others
	} else {
		cur.fillCommittees(state, old.state, c.config.NodeKey)
	}
	if reflect.DeepEqual(state, old.state) {
		return old.state
	}
	return state
}

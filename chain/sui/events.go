package sui

import (
	"context"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc/codes"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
	"github.com/walrusd/walrusd/chain/sui/internal/rpc"
)

const (
	eventsPerPage = 1000
	// maxRequests bounds the pages that list reads without getting past the cursor. Listing starts at a
	// checkpoint, so a cursor deep inside one takes several.
	maxRequests = 200
	// firstRetry is the first pause before asking again for the events of a checkpoint that is known to exist.
	firstRetry = 20 * time.Millisecond
)

var eventMask = pb.Fields("event_type", "contents", "checkpoint", "transaction_digest", "transaction_index", "event_index")

// endOf returns the cursor that follows everything in a checkpoint.
func endOf(checkpoint uint64) chain.Cursor {
	return chain.Cursor{Checkpoint: checkpoint, Transaction: math.MaxUint64, Event: math.MaxUint32}
}

// poller paces the requests for events. It polls, because a subscription cannot resume after a break and
// would need the same listing code as well.
type poller struct {
	mu sync.Mutex // guards the fields below
	// tip is the cursor at which the last poll, at the time polled, found the chain to end.
	tip    chain.Cursor
	polled time.Time
	// exists is the newest checkpoint heard of. woken is closed when it rises.
	exists uint64
	woken  chan struct{}
	// types holds every event type that can occur up to the cursor covered.
	types   *eventTypes
	covered chain.Cursor
	// version is the newest version of the contracts that an event has announced.
	version uint64
}

// expect tells waiting calls of Events that a checkpoint exists.
func (f *poller) expect(checkpoint uint64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if checkpoint > f.exists {
		close(f.woken)
		f.exists, f.woken = checkpoint, make(chan struct{})
	}
}

// await waits until it is time to ask for the events that follow the cursor after: at once unless the last
// poll ended there. It returns the newest checkpoint known to exist.
func (f *poller) await(ctx context.Context, after chain.Cursor, interval time.Duration, tries int) (uint64, error) {
	for {
		f.mu.Lock()
		tip, polled, exists, woken := f.tip, f.polled, f.exists, f.woken
		f.mu.Unlock()
		pause := interval
		if after.Compare(endOf(exists)) < 0 {
			pause = min(interval, firstRetry<<min(tries, 10))
		}
		if after != tip && tries == 0 {
			return exists, nil
		}
		select {
		case <-time.After(pause - time.Since(polled)):
			return exists, nil
		case <-woken:
		case <-ctx.Done():
			return 0, context.Cause(ctx)
		}
	}
}

// Head implements chain.Follower. It asks every endpoint, and fails if none is
// keeping up with Sui.
func (c *Chain) Head(ctx context.Context) (chain.Cursor, error) {
	height, err := c.rpc.Height(ctx)
	if err != nil {
		return chain.Cursor{}, err
	}
	height = max(height, c.need(rpc.Heads).Height)
	c.poller.expect(height)
	return endOf(height), nil
}

// Events implements chain.Follower. The zero cursor stands before the
// publication of the contracts. Sui makes checkpoints all the time, so most
// batches are empty; when no endpoint has made one for a while, that is an error.
func (c *Chain) Events(ctx context.Context, after chain.Cursor) (chain.Batch, error) {
	ctx, cancel := c.rpc.Bind(ctx)
	defer cancel()
	for tries := 0; ; tries++ {
		exists, err := c.poller.await(ctx, after, c.config.pollInterval(), tries)
		if err != nil {
			return chain.Batch{}, err
		}
		types, err := c.eventTypes(ctx, after)
		if err != nil {
			return chain.Batch{}, err
		}
		var p page
		err = c.rpc.Do(ctx, rpc.Need{Lane: rpc.Events}, func(ctx context.Context, s *rpc.Session) error {
			p = page{Batch: chain.Batch{Cursor: after}, types: types}
			if err := c.list(ctx, s, &p); err != nil || p.Cursor != after {
				return err
			}
			if err := s.Idle(after.Checkpoint); err != nil {
				return err
			}
			if after.Compare(endOf(exists)) < 0 {
				return s.Behind(fmt.Sprint("the events of checkpoint ", exists))
			}
			return nil
		})
		if err != nil {
			return chain.Batch{}, fmt.Errorf("read the events after checkpoint %d: %w", after.Checkpoint, err)
		}
		c.poller.advance(after, &p)
		c.advance(p.known)
		if p.Cursor != after {
			return p.Batch, nil
		}
	}
}

func (f *poller) advance(after chain.Cursor, p *page) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if p.atTip || p.Cursor == after {
		f.tip, f.polled = p.Cursor, time.Now()
	}
	f.version = max(f.version, p.upgrade)
	if p.upgrade == 0 && f.types == p.types && p.Cursor.Compare(f.covered) > 0 {
		f.covered = p.Cursor
	}
}

// page is a batch of events that is being filled.
type page struct {
	chain.Batch
	types *eventTypes
	known progress
	atTip bool
	// upgrade is the new version of the contracts if the page ends with an upgrade beyond types, and
	// otherwise zero.
	upgrade uint64
	// counted is the last of the contracts' events that was listed, and sequence its number among those of its
	// transaction. A list starts with a whole checkpoint, so it passes the earlier ones even when it resumes.
	counted  chain.Cursor
	sequence uint64
}

// count returns an event's EventID.Sequence, which as in production leaves out the events of other packages.
func (p *page) count(at chain.Cursor) uint64 {
	switch {
	case at.Checkpoint != p.counted.Checkpoint || at.Transaction != p.counted.Transaction:
		p.sequence = 0
	case at.Event > p.counted.Event:
		p.sequence++
	}
	p.counted = at
	return p.sequence
}

// list fills a page from one endpoint. It stops after the first request that moves the cursor, even if the
// stream then broke: events come in order, so the next call misses none.
func (c *Chain) list(ctx context.Context, s *rpc.Session, p *page) error {
	after, start := p.Cursor, p.Cursor.Checkpoint
	if after == endOf(start) {
		start++
	} else if after == (chain.Cursor{}) {
		var err error
		if start, err = c.published(ctx, s); err != nil {
			return err
		}
	}
	// Always send the start: without it a server silently begins at the oldest checkpoint that it has not pruned.
	request := &pb.ListEventsRequest{
		ReadMask: eventMask, StartCheckpoint: &start, Filter: p.types.filter,
		Options: &pb.ListEventsRequest_Options{Limit: eventsPerPage},
	}
	for range maxRequests {
		frames, broke := s.ListEvents(ctx, request)
		for _, frame := range frames {
			if err := p.add(s, frame); err != nil || p.upgrade != 0 {
				return err
			}
		}
		if broke != nil {
			if p.Cursor != after {
				return nil
			}
			return broke
		}
		last := frames[len(frames)-1]
		reason := last.GetEnd().GetReason()
		p.atTip = reason != pb.ListEventsResponse_End_ITEM_LIMIT && reason != pb.ListEventsResponse_End_SCAN_LIMIT
		if p.atTip || p.Cursor != after {
			return nil
		}
		request.Options.After = last.GetWatermark().GetCursor()
	}
	return s.Broken("pages of events that lead nowhere")
}

func (p *page) add(s *rpc.Session, frame *pb.ListEventsResponse) error {
	if e := frame.GetEvent(); e != nil {
		var id chain.EventID
		if e.Checkpoint == nil || e.TransactionIndex == nil || e.EventIndex == nil ||
			id.Transaction.UnmarshalText([]byte(e.GetTransactionDigest())) != nil {
			return s.Broken("an event without its position")
		}
		at := chain.Cursor{Checkpoint: e.GetCheckpoint(), Transaction: e.GetTransactionIndex(), Event: e.GetEventIndex()}
		typ, _ := move.ParseType(e.GetEventType())
		if p.types.all[typ] {
			id.Sequence = p.count(at)
		}
		if at.Compare(p.Cursor) > 0 {
			p.Cursor = at
			if err := p.addEvent(id, typ, e); err != nil {
				return s.Broken("an event that cannot be read: " + err.Error())
			} else if p.upgrade != 0 {
				return nil
			}
		}
	}
	if mark := frame.GetWatermark(); mark != nil && mark.Checkpoint != nil && endOf(mark.GetCheckpoint()).Compare(p.Cursor) > 0 {
		p.Cursor = endOf(mark.GetCheckpoint())
	}
	return nil
}

func (p *page) addEvent(id chain.EventID, typ move.Type, e *pb.Event) error {
	if !p.types.all[typ] {
		return nil
	}
	event, err := move.ParseEvent(typ.Name, e.GetContents().GetValue())
	if err != nil {
		return fmt.Errorf("transaction %s: %w", id.Transaction, err)
	}
	if event.ID = id; event.Body == nil {
		return nil
	}
	p.Events = append(p.Events, event)
	p.known.checkpoint = e.GetCheckpoint()
	switch event.Body.(type) {
	case chain.EpochChangeStart:
		p.known.stage = move.StageOf(event.Epoch, move.Syncing)
	case chain.EpochChangeDone:
		p.known.stage = move.StageOf(event.Epoch, move.Done)
	case chain.EpochParametersSelected:
		p.known.stage = move.StageOf(event.Epoch-1, move.Selected)
	}
	switch typ.Name {
	case move.ContractUpgraded:
		if version := move.UpgradedTo(e.GetContents().GetValue()); version > p.types.root.Version {
			p.upgrade = version
		}
	case move.ProtocolVersionUpdated:
		log.Warnf("in epoch %d the committee moved to a new protocol version; see whether walrusd needs an upgrade", event.Epoch)
	}
	return nil
}

// published returns the checkpoint in which the contracts were first published.
func (c *Chain) published(ctx context.Context, s *rpc.Session) (uint64, error) {
	objects, err := s.Objects(ctx, c.origin)
	if err != nil {
		return 0, err
	}
	if objects[0] == nil {
		return 0, s.Behind("the Walrus package")
	}
	reply := new(pb.TransactionResponse)
	err = s.Call(ctx, rpc.GetTransaction, &pb.GetTransactionRequest{Digest: objects[0].Previous, ReadMask: pb.Fields("checkpoint")}, reply)
	if rpc.Refused(err, codes.NotFound) {
		return 0, s.Pruned("the publication of the Walrus package")
	}
	return reply.GetTransaction().GetCheckpoint(), err
}

// eventTypes are the event types of one version of the contracts. Each has the package address of the version
// that introduced it.
type eventTypes struct {
	root   move.Root
	all    map[move.Type]bool
	filter *pb.EventFilter
}

// eventTypes returns the event types that hold from the cursor after until the next upgrade.
func (c *Chain) eventTypes(ctx context.Context, after chain.Cursor) (*eventTypes, error) {
	f := &c.poller
	f.mu.Lock()
	types, covered, version := f.types, f.covered, f.version
	f.mu.Unlock()
	if types != nil && after.Compare(covered) <= 0 && types.root.Version >= version {
		return types, nil
	}
	if types != nil {
		version = max(version, types.root.Version)
	}
	// An upgrade before the cursor will not be delivered as an event, so read the contracts from an endpoint
	// that has reached the cursor.
	need := rpc.Need{Lane: rpc.Events, Height: after.Checkpoint}
	err := c.rpc.Do(ctx, need, func(ctx context.Context, s *rpc.Session) error {
		objects, err := s.Objects(ctx, c.system.ID)
		if err != nil {
			return err
		}
		var p parser
		var root move.Root
		switch parse(&p, objects[0], move.ParseRoot, &root); {
		case p.err != nil:
			return s.Broken("a System object that cannot be read: " + p.err.Error())
		case p.missing || root.Version < version:
			return s.Behind(fmt.Sprint("version ", version, " of the contracts"))
		case types != nil && types.root == root:
			return nil
		}
		types, err = readEventTypes(ctx, s, root)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("read the contracts' event types: %w", err)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.types, f.covered = types, after
	return types, nil
}

func readEventTypes(ctx context.Context, s *rpc.Session, root move.Root) (*eventTypes, error) {
	reply := new(pb.GetPackageResponse)
	err := s.Call(ctx, rpc.GetPackage, &pb.GetPackageRequest{PackageId: root.Package.String()}, reply)
	if rpc.Refused(err, codes.NotFound) {
		return nil, s.Behind("package " + root.Package.String())
	} else if err != nil {
		return nil, err
	}
	types := &eventTypes{root: root, all: map[move.Type]bool{}, filter: new(pb.EventFilter)}
	var packages []chain.ObjectID
	for _, module := range reply.GetPackage().GetModules() {
		if module.GetName() != "events" {
			continue
		}
		for _, datatype := range module.GetDatatypes() {
			id, err := chain.ParseObjectID(datatype.GetDefiningId())
			if err != nil {
				return nil, s.Broken("a type without its package")
			}
			types.all[move.Type{Package: id, Module: "events", Name: datatype.GetName()}] = true
			if !slices.Contains(packages, id) {
				packages = append(packages, id)
				literal := &pb.EventFilter_Literal{EventType: &pb.EventFilter_Type{EventType: id.String() + "::events"}}
				types.filter.Terms = append(types.filter.Terms, &pb.EventFilter_Term{Literals: []*pb.EventFilter_Literal{literal}})
			}
		}
	}
	if len(packages) == 0 {
		return nil, s.Broken("a Walrus package without events")
	}
	return types, nil
}

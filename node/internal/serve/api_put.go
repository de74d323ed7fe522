package serve

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// stageFor is how long a verified sliver waits in memory for others to share its commit.
	stageFor = 500 * time.Millisecond
	// pendingFor and maxPendingSliver are production's limits on uploads that come before their registration.
	pendingFor, maxPendingSliver = time.Minute, 4 << 20
	// pendingMemory bounds all of those together. Anyone can fill it, so it is apart from uploadMemory.
	pendingMemory = 32 << 20
)

// PutSliver implements nodeapi.Service. It returns once the sliver is verified, and before it is on disk.
func (a *API) PutSliver(ctx context.Context, from protocols.Caller, s nodeapi.Sliver, pending bool, read func(size int, step []byte) error) (nodeapi.Outcome, error) {
	defer a.Priority.Enter()()
	b, err := a.findForPut(ctx, from, s.ID, pending)
	if err != nil {
		return 0, err
	}
	meta, err := a.metadataForPut(b)
	switch {
	case err != nil:
		return 0, err
	case !a.Owned().Has(s.Shard):
		return 0, nodeapi.NotAssigned(s.Shard)
	case b.Held.Slivers[s.Axis].Has(s.Shard), a.stages.has(s):
		return nodeapi.AlreadyHeld, nil
	}
	size, registered := meta.Layout().SliverSize(s.Axis), len(b.Live) > 0
	// The sliver is copied once more, beside the others of its commit.
	lease, err := a.uploads.Borrow(ctx, 2*int64(max(size, buffers.Smallest)), busyWait, from.Drop)
	if err != nil {
		return 0, refusalFor(err)
	}
	sliver := staged{data: buffers.Get(size), release: lease.Release}
	if registered {
		var room func()
		if room, err = a.Writer.Admit(int64(size)); err == nil {
			sliver.release = func() { room(); lease.Release() }
		}
	}
	for step := range slices.Chunk(sliver.data, uploadStep) {
		if err == nil {
			err = lease.OnPeer(func() error { return read(size, step) })
		}
	}
	if err == nil {
		err = a.verify(meta, s.Axis, codec.NewShardSet(s.Shard), sliver.data)
	}
	switch {
	case err != nil:
		sliver.free()
		return 0, refusalFor(err)
	case !registered:
		sliver.release()
		return nodeapi.Buffered, a.stages.addPendingSliver(s, sliver.data)
	}
	return nodeapi.Stored, refusalFor(a.stages.add(meta, s, sliver))
}

// staged is a verified sliver in memory. release gives back the memory and the room that are held for it.
type staged struct {
	data    []byte
	release func()
}

func (s staged) free() {
	buffers.Put(s.data)
	s.release()
}

// stage is one blob's slivers that wait for a commit.
type stage struct {
	meta  *codec.Metadata
	timer *time.Timer
	// committing is held during a commit, and so waited for by a confirmation.
	committing sync.Mutex

	// stages.mu guards the fields below.
	slivers map[nodeapi.Sliver]staged
	bytes   int
	// pendingBytes is the stage's part of pendingMemory. It is not zero while the blob is not registered and the
	// metadata is only here, which is until expires at most.
	pendingBytes int
	expires      time.Time
}

// stages collects slivers, which the API brings one in each request, into large writes. A write for each would
// cost a sync, and an entry in the index for as long as the blob lives.
type stages struct {
	*service

	mu           sync.Mutex // guards all below, and the stages' fields
	byID         map[codec.BlobID]*stage
	pendingBytes int
}

func (s *stages) get(id codec.BlobID) *stage {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byID[id]
}

func (s *stages) metadata(id codec.BlobID) *codec.Metadata {
	if st := s.get(id); st != nil {
		return st.meta
	}
	return nil
}

func (s *stages) has(sliver nodeapi.Sliver) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.byID[sliver.ID]
	return st != nil && st.slivers[sliver].data != nil
}

// pending returns what there is of a blob that waits for its registration.
func (s *stages) pending(id codec.BlobID) (held nodeapi.Held, found bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	st := s.byID[id]
	if st == nil || st.pendingBytes == 0 {
		return held, false
	}
	return nodeapi.Held{Layout: st.meta.Layout(), Metadata: true, Slivers: shardsOf(st.slivers), Pending: true}, true
}

func shardsOf(slivers map[nodeapi.Sliver]staged) protocols.Wanted {
	var shards [2][]codec.ShardIndex
	for sliver := range slivers {
		shards[sliver.Axis] = append(shards[sliver.Axis], sliver.Shard)
	}
	return protocols.Wanted{codec.NewShardSet(shards[codec.Primary]...), codec.NewShardSet(shards[codec.Secondary]...)}
}

// open returns a blob's stage, and makes one if need be. The caller holds mu.
func (s *stages) open(meta *codec.Metadata) *stage {
	st := s.byID[meta.ID()]
	if st == nil {
		st = &stage{meta: meta, slivers: map[nodeapi.Sliver]staged{}}
		st.timer = time.AfterFunc(stageFor, func() { s.tick(st) })
		s.byID[meta.ID()] = st
	}
	return st
}

// put adds a sliver to its stage, unless another request has brought it meanwhile. The caller holds mu.
func (st *stage) put(name nodeapi.Sliver, sliver staged) {
	if st.slivers[name].data != nil {
		sliver.free()
		return
	}
	st.slivers[name], st.bytes = sliver, st.bytes+len(sliver.data)
}

// add takes a sliver of a registered blob, and commits the stage if that has grown large.
func (s *stages) add(meta *codec.Metadata, name nodeapi.Sliver, sliver staged) error {
	s.mu.Lock()
	st := s.open(meta)
	before := st.bytes
	st.put(name, sliver)
	filled := before < uploadChunk && st.bytes >= uploadChunk
	s.mu.Unlock()
	if filled {
		return s.commit(st)
	}
	return nil
}

func (s *stages) addPending(meta *codec.Metadata) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	size := max(codec.MaxPartSize(s.shards), pendingMemory/1024) // so that there are at most production's 1,024
	if s.byID[meta.ID()] != nil {
		return nil
	} else if s.pendingBytes+size > pendingMemory {
		return fmt.Errorf("%w: register the blob first", nodeapi.ErrSaturated)
	}
	st := s.open(meta)
	st.pendingBytes, st.expires, s.pendingBytes = size, time.Now().Add(pendingFor), s.pendingBytes+size
	return nil
}

func (s *stages) addPendingSliver(name nodeapi.Sliver, data []byte) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	st, sliver := s.byID[name.ID], staged{data, func() {}}
	if st == nil || len(data) > maxPendingSliver || s.pendingBytes+cap(data) > pendingMemory {
		sliver.free()
		return fmt.Errorf("%w: register the blob first", nodeapi.ErrSaturated)
	}
	if st.pendingBytes > 0 { // or else the registration has come meanwhile
		st.pendingBytes, s.pendingBytes = st.pendingBytes+cap(data), s.pendingBytes+cap(data)
	}
	st.put(name, sliver)
	return nil
}

// flush puts on disk what there is of a blob, unless that is not registered.
func (s *stages) flush(id codec.BlobID) error {
	if st := s.get(id); st != nil {
		return s.commit(st)
	}
	return nil
}

func (s *stages) commit(st *stage) error {
	st.committing.Lock()
	defer st.committing.Unlock()
	b, err := s.Follower.Blob(st.meta.ID())
	s.mu.Lock()
	slivers, pendingBytes, expired := st.slivers, st.pendingBytes, time.Now().After(st.expires)
	if err == nil && len(b.Live) == 0 && pendingBytes > 0 && !expired {
		s.mu.Unlock()
		return nil
	}
	st.slivers, st.bytes, st.pendingBytes, s.pendingBytes = map[nodeapi.Sliver]staged{}, 0, 0, s.pendingBytes-pendingBytes
	s.mu.Unlock()
	defer func() {
		for _, sliver := range slivers {
			sliver.release()
		}
	}()
	if err != nil || len(b.Live) == 0 || len(slivers) == 0 && pendingBytes == 0 {
		return err
	}
	defer s.Healer.UploadStarted(b.ID)()
	var writes []store.Write
	if pendingBytes > 0 || !b.Held.Metadata {
		release, err := s.Writer.Admit(int64(pendingBytes))
		if err != nil {
			return err
		}
		defer release()
		writes = append(writes, s.metadataWrite(st.meta))
	}
	for name, sliver := range slivers {
		writes = append(writes, store.Write{ID: b.ID, Axis: name.Axis, Shards: codec.NewShardSet(name.Shard), Data: sliver.data})
	}
	return s.Writer.Write(ingest.MergeSingles(writes))
}

// tick commits a stage, and ends it once nothing more has come.
func (s *stages) tick(st *stage) {
	// The writer learns of a failure when it asks for its confirmation.
	if err := s.commit(st); err != nil {
		log.Warnf("cannot store slivers of blob %s: %v", st.meta.ID(), err)
	}
	st.committing.Lock()
	defer st.committing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.byID[st.meta.ID()] != st:
	case len(st.slivers) == 0 && st.pendingBytes == 0:
		delete(s.byID, st.meta.ID())
	default:
		st.timer.Reset(stageFor)
	}
}

func (s *stages) close() {
	s.mu.Lock()
	all := slices.Collect(maps.Values(s.byID))
	clear(s.byID)
	s.mu.Unlock()
	for _, st := range all {
		st.timer.Stop()
		s.tick(st)
	}
}

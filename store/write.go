package store

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec"
)

const (
	maxMetadata = 1 << 20
	// minLargeWrite is the size from which a Write gains nothing by sharing a payload commit.
	minLargeWrite = 4 << 20
)

// Write is slivers of one axis of a blob, its metadata, or both.
type Write struct {
	ID codec.BlobID
	// Metadata, unless empty, replaces the blob's. It is opaque, and at most 1 MiB.
	Metadata []byte
	Axis     codec.Axis
	// Shards may be empty.
	Shards codec.ShardSet
	// Data is the slivers of Shards in ascending shard order.
	Data []byte
}

// Write stores slivers and metadata: all of them, on disk, if it returns nil, and otherwise none.
// It skips slivers that are already held and blobs that are unknown or invalid, and replaces
// unreadable slivers. It keeps no reference to the buffers. Concurrent calls share their commits.
func (s *Store) Write(ws []Write) error {
	return s.call(func() error {
		drafts, err := s.draft(ws)
		if err != nil || len(drafts) == 0 {
			return err
		}
		if draftBytes(drafts) >= min(minLargeWrite, s.options.FileSize) {
			return s.writeLarge(drafts)
		}
		return s.writeSmall(drafts)
	})
}

// draft checks the writes and cuts what is new in them into extents.
func (s *Store) draft(ws []Write) (drafts []*draft, err error) {
	network := s.binding.Load()
	if network == nil {
		return nil, errors.New("cannot write to a store that is not bound to a network")
	}
	err = s.view(func(t *Tx) error {
		for _, w := range ws {
			b, ok := t.validBlob(w.ID)
			if !ok {
				continue
			}
			unit, err := w.sliverSize(network.shards, b.Size)
			if err != nil {
				return fmt.Errorf("cannot store blob %s: %w", w.ID, err)
			}
			if len(w.Metadata) > 0 {
				e := extent{id: w.ID, kind: kindMetadata, unit: int64(len(w.Metadata)), written: metadataShards}
				drafts = append(drafts, &draft{entry{e, b.Size}, [][]byte{w.Metadata}})
			}
			if w.Shards.Empty() {
				continue
			}
			missing := w.Shards.Minus(t.held(w.ID, kind(w.Axis)))
			for part := range missing.Split(int(s.runLimit() / unit)) {
				d := &draft{entry: entry{extent{id: w.ID, kind: kind(w.Axis), unit: unit, written: part}, b.Size}}
				for sp := range spans(part, w.Shards, part) {
					d.parts = append(d.parts, w.Data[sp.from*unit:][:int64(len(sp.shards))*unit])
				}
				drafts = append(drafts, d)
			}
		}
		return nil
	})
	return drafts, err
}

// sliverSize checks the write against the blob's layout, and returns the size of one sliver.
func (w Write) sliverSize(shards int, blobSize int64) (int64, error) {
	if len(w.Metadata) > maxMetadata {
		return 0, fmt.Errorf("its metadata has %d bytes, and the limit is %d", len(w.Metadata), maxMetadata)
	}
	if w.Shards.Empty() && len(w.Data) == 0 {
		return 0, nil
	}
	if err := checkAxis(w.Axis); err != nil {
		return 0, err
	}
	if _, err := codec.ParseShardSet(w.Shards.Bytes(), shards); err != nil {
		return 0, err
	}
	layout, err := codec.NewLayout(shards, blobSize)
	if err != nil {
		return 0, err
	}
	unit := int64(layout.SliverSize(w.Axis))
	if n := int64(w.Shards.Len()); int64(len(w.Data)) != n*unit {
		return 0, fmt.Errorf("%d bytes are not %d %s slivers of %d bytes", len(w.Data), n, w.Axis, unit)
	}
	return unit, nil
}

func checkAxis(axis codec.Axis) error {
	if axis != codec.Primary && axis != codec.Secondary {
		return fmt.Errorf("there is no %s", axis)
	}
	return nil
}

// batch is small Write calls that share their commits. The first call leads and does the work.
// Other calls join while it waits for the previous batch to finish appending to the payload files.
type batch struct {
	drafts []*draft
	bytes  int64
	after  <-chan struct{} // the previous batch's appended, or nil

	appended, done chan struct{}
	err            error
}

type writeQueue struct {
	mu   sync.Mutex      // guards the fields below, and the drafts and bytes of open
	open *batch          // the batch that calls may join, or nil
	tail <-chan struct{} // the newest batch's appended
}

func (q *writeQueue) join(drafts []*draft) (b *batch, leads bool) {
	size := draftBytes(drafts)
	q.mu.Lock()
	defer q.mu.Unlock()
	if leads = q.open == nil || q.open.bytes+size > maxRun; leads {
		q.open = &batch{after: q.tail, appended: make(chan struct{}), done: make(chan struct{})}
		q.tail = q.open.appended
	}
	b = q.open
	b.drafts, b.bytes = append(b.drafts, drafts...), b.bytes+size
	return b, leads
}

// await waits for the batch's turn and closes it to further calls.
func (q *writeQueue) await(b *batch) {
	if b.after != nil {
		<-b.after
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == b {
		q.open = nil
	}
}

func (s *Store) writeSmall(drafts []*draft) error {
	b, leads := s.writes.join(drafts)
	if !leads {
		<-b.done
		return b.err
	}
	defer close(b.done)
	s.writes.await(b)
	var runs []run
	err := s.requireRoom(b.bytes)
	if err == nil {
		runs, err = s.appendDrafts(&s.lanes[laneSmall], b.drafts)
	}
	close(b.appended) // the next batch writes while this one is indexed
	b.err = s.indexRuns(runs, err, func(t *Tx) { t.indexDrafts(b.drafts) })
	return b.err
}

func (s *Store) writeLarge(drafts []*draft) error {
	if err := s.requireRoom(draftBytes(drafts)); err != nil {
		return err
	}
	packs := s.packRuns(drafts)
	runs := make([][]run, len(packs))
	group, failed := errgroup.WithContext(context.Background())
	for i := 0; i < len(packs) && failed.Err() == nil; i++ {
		l := <-s.idleLanes
		group.Go(func() (err error) {
			defer func() { s.idleLanes <- l }()
			runs[i], err = s.appendDrafts(l, packs[i])
			return err
		})
	}
	err := group.Wait()
	return s.indexRuns(slices.Concat(runs...), err, func(t *Tx) { t.indexDrafts(drafts) })
}

func (t *Tx) indexDrafts(drafts []*draft) {
	for _, d := range drafts {
		t.indexWritten(d.extent)
	}
}

// indexWritten adds a newly written extent to the index, without the shards that are held by now.
// It drops the copies that the extent replaces: older metadata, and unreadable slivers.
func (t *Tx) indexWritten(e extent) {
	if _, ok := t.validBlob(e.id); !ok {
		return
	}
	e.live = e.written
	for _, old := range t.extents(e.id, byte(e.kind)) {
		if e.kind == kindMetadata {
			t.shrink(old, metadataShards)
		} else {
			e.live = e.live.Minus(old.held())
			t.shrink(old, old.unreadable.Intersect(e.written))
		}
	}
	t.insert(e)
}

package store

import (
	"fmt"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// maxReadTries bounds how often a read starts over because compaction moved its
// slivers or because it met new damage.
const maxReadTries = 16

// Read fills buf with the slivers of one axis for those of the shards that the store holds intact,
// packed in ascending shard order, and returns those shards. buf needs room for them; the rest of
// it is left undefined. Read and Metadata also retry what is marked unreadable.
func (s *Store) Read(id codec.BlobID, axis codec.Axis, shards codec.ShardSet, buf []byte) (got codec.ShardSet, err error) {
	if err := checkAxis(axis); err != nil {
		return got, err
	}
	err = s.call(func() (err error) {
		got, err = s.read(id, kind(axis), shards, func(size int64) ([]byte, error) {
			if int64(len(buf)) < size {
				return nil, fmt.Errorf("cannot read %d bytes of blob %s into a buffer of %d", size, id, len(buf))
			}
			return buf, nil
		})
		return err
	})
	return got, err
}

// Metadata returns the metadata last written for a blob, or ErrNotHeld.
func (s *Store) Metadata(id codec.BlobID) ([]byte, error) {
	var metadata []byte
	err := s.call(func() error {
		got, err := s.read(id, kindMetadata, metadataShards, func(size int64) ([]byte, error) {
			metadata = make([]byte, size)
			return metadata, nil
		})
		if err == nil && got.Empty() {
			return fmt.Errorf("the metadata of blob %s is %w", id, ErrNotHeld)
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	return metadata, nil
}

// read is the body of Read and Metadata. It needs no lock against compaction: extents never change
// in place, so bytes that pass their checksums are right. After a failure it starts over from the
// index, which by then has the new place of moved slivers or has marked damaged ones unreadable.
func (s *Store) read(id codec.BlobID, k kind, want codec.ShardSet, buffer func(size int64) ([]byte, error)) (codec.ShardSet, error) {
	var none codec.ShardSet
	for range maxReadTries {
		var extents []extent
		if err := s.view(func(t *Tx) error { extents = t.extents(id, byte(k)); return nil }); err != nil {
			return none, err
		}
		f := fetcher{store: s}
		got, err := f.readShards(extents, want, buffer)
		f.close()
		if err != nil {
			return none, err
		}
		if err = s.recordFindings(f.findings); err != nil {
			log.Warnw("cannot record the state of stored data in the index; the next read tries again", "blob", id, "err", s.explain(err))
		}
		intact := true
		for _, found := range f.findings {
			if found.cause != nil {
				intact = false
				if err != nil {
					want = want.Minus(found.shards)
				}
			}
		}
		if intact {
			return got, nil
		}
	}
	return none, fmt.Errorf("the %s of blob %s keep moving or failing; try again", k, id)
}

// fetcher reads extents, keeps one file open, and collects its findings.
type fetcher struct {
	store    *Store
	file     fileID
	reader   *payload.Reader
	findings []finding
	failures int // how many slivers failed, including those already marked unreadable
}

func (f *fetcher) open(id fileID) error {
	if f.reader != nil && f.file == id {
		return nil
	}
	f.close()
	s := f.store
	if err := failpoint.Hit(s.dir, failPayloadOpen); err != nil {
		return err
	}
	record, err := s.fileRecord(id) // zero for a file that is gone, and then every read fails
	if err != nil {
		return err
	}
	s.openFiles <- struct{}{}
	f.file, f.reader = id, payload.Open(s.findPath(id), record.seed)
	return nil
}

func (f *fetcher) close() {
	if f.reader != nil {
		f.reader.Close()
		f.reader = nil
		<-f.store.openFiles
	}
}

// readShards reads the wanted shards from the extents of one blob and kind. The buffer is valid
// only if no finding has a cause.
func (f *fetcher) readShards(extents []extent, want codec.ShardSet, buffer func(size int64) ([]byte, error)) (got codec.ShardSet, err error) {
	// Retry the unreadable slivers first: which of them pass decides each sliver's place in the
	// buffer.
	var unit int64
	for i, e := range extents {
		retry := e.unreadable.Intersect(want).Minus(got)
		failed, err := f.try(e, retry, retry, nil)
		if err != nil {
			return got, err
		}
		extents[i].unreadable = e.unreadable.Minus(retry.Minus(failed))
		if pick := extents[i].held().Intersect(want); !pick.Empty() {
			got, unit = got.Union(pick), e.unit
		}
	}
	if got.Empty() {
		return got, nil
	}
	buf, err := buffer(int64(got.Len()) * unit)
	for _, e := range extents {
		if err == nil {
			err = f.fetch(e, e.held().Intersect(got), got, buf)
		}
	}
	return got, err
}

// fetch is try without the set of failed shards, for callers that use only f.findings.
func (f *fetcher) fetch(e extent, pick, layout codec.ShardSet, buf []byte) error {
	_, err := f.try(e, pick, layout, buf)
	return err
}

// try checks the slivers of pick, and returns those that fail. Unless buf is nil it copies the
// others to their places in buf, which is laid out for the shards of layout. An error means that
// the check could not be made, and says nothing about the slivers.
func (f *fetcher) try(e extent, pick, layout codec.ShardSet, buf []byte) (failed codec.ShardSet, err error) {
	if pick.Empty() {
		return failed, nil
	}
	if err := f.open(e.file); err != nil {
		return failed, err
	}
	cause := failpoint.Hit(f.store.dir, failPayloadRead)
	if failed = pick; cause == nil {
		failed, cause = e.read(f.reader, pick, layout, buf)
	}
	if disk.IsExhausted(cause) {
		return failed, cause
	}
	f.failures += failed.Len()
	if shards := failed.Minus(e.unreadable); !shards.Empty() {
		f.findings = append(f.findings, finding{e, shards, cause})
	}
	if shards := pick.Minus(failed).Intersect(e.unreadable); !shards.Empty() {
		f.findings = append(f.findings, finding{e, shards, nil})
	}
	return failed, nil
}

// read does the reading for fetcher.try, from an open file. It stops early if the process is out of
// descriptors or memory.
func (e extent) read(r *payload.Reader, pick, layout codec.ShardSet, buf []byte) (failed codec.ShardSet, cause error) {
	read := func(from, to, n int64) error {
		var p []byte
		if buf != nil {
			p = buf[to*e.unit : (to+n)*e.unit]
		}
		return r.Read(p, e.at.Plus(from*e.unit), n*e.unit)
	}
	var shards []codec.ShardIndex
	for sp := range spans(pick, e.written, layout) {
		if read(sp.from, sp.to, int64(len(sp.shards))) == nil {
			continue
		}
		for i, shard := range sp.shards {
			if err := read(sp.from+int64(i), sp.to+int64(i), 1); disk.IsExhausted(err) {
				return pick, err
			} else if err != nil {
				shards, cause = append(shards, shard), err
			}
		}
	}
	return codec.NewShardSet(shards...), cause
}

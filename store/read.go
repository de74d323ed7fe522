package store

import (
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// maxReadTries bounds how often a read starts over because compaction moved its
// slivers or because it met new damage.
const maxReadTries = 16

// Read fills buf with the slivers of one axis for those of the shards that the
// store holds intact, packed in ascending shard order, and returns those shards.
// buf needs room for them; the rest of it is left undefined.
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
		got, err := s.read(id, kindMetadata, whole, func(size int64) ([]byte, error) {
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

// read takes no lock against compaction. Extents never change in place, so
// bytes that pass their checksums are right; and bytes that do not are damaged
// only if the index still points at them.
func (s *Store) read(id codec.BlobID, k kind, want codec.ShardSet, buffer func(size int64) ([]byte, error)) (codec.ShardSet, error) {
	var none codec.ShardSet
	for range maxReadTries {
		var extents []extent
		if err := s.view(func(t *Tx) error { extents = t.extents(id, byte(k)); return nil }); err != nil {
			return none, err
		}
		var got codec.ShardSet
		for _, e := range extents {
			got = got.Union(e.live)
		}
		if got = got.Intersect(want); got.Empty() {
			return none, nil
		}
		buf, err := buffer(extents[0].bytes(got))
		if err != nil {
			return none, err
		}
		f := fetcher{store: s}
		for _, e := range extents {
			if pick := e.live.Intersect(got); err == nil && !pick.Empty() {
				err = f.fetch(e, pick, got, buf)
			}
		}
		f.close()
		if err != nil {
			return none, err
		}
		if len(f.losses) == 0 {
			return got, nil
		}
		if err := s.dropLosses(f.losses); err != nil {
			log.Warnw("cannot record damage in the index; the next read tries again", "blob", id, "err", err)
			for _, l := range f.losses {
				want = want.Minus(l.shards)
			}
		}
	}
	return none, fmt.Errorf("the %s of blob %s keep moving or failing; try again", k, id)
}

// fetcher reads extents, keeps one file open, and collects the damage it meets.
type fetcher struct {
	store  *Store
	file   fileID
	reader *payload.Reader
	losses []loss
}

func (f *fetcher) open(id fileID) (err error) {
	if f.reader != nil && f.file == id {
		return nil
	}
	f.close()
	s := f.store
	if err := failpoint.Hit(s.dir, failPayloadOpen); err != nil {
		return err
	}
	s.openFiles <- struct{}{}
	if f.reader, err = payload.Open(s.path(id), s.seed(id)); err != nil {
		<-s.openFiles
	}
	f.file = id
	return err
}

func (f *fetcher) close() {
	if f.reader != nil {
		f.reader.Close()
		f.reader = nil
		<-f.store.openFiles
	}
}

// fetch checks the slivers of pick. Unless buf is nil it copies them to their
// places in buf, which is laid out for the shards of layout. Damaged slivers go
// to f.losses; an error means that nothing is known.
func (f *fetcher) fetch(e extent, pick, layout codec.ShardSet, buf []byte) error {
	if err := f.open(e.file); err != nil {
		return err
	}
	read := func(from, to, n int64) error {
		var p []byte
		if buf != nil {
			p = buf[to*e.unit : (to+n)*e.unit]
		}
		return f.reader.Read(p, e.at.Plus(from*e.unit), n*e.unit)
	}
	var lost []codec.ShardIndex
	var cause error
	for sp := range spans(pick, e.written, layout) {
		if read(sp.from, sp.to, int64(len(sp.shards))) == nil {
			continue
		}
		for i, shard := range sp.shards {
			if err := read(sp.from+int64(i), sp.to+int64(i), 1); errors.Is(err, boltfile.ErrDamaged) {
				lost, cause = append(lost, shard), err
			} else if err != nil {
				return err
			}
		}
	}
	if len(lost) > 0 {
		f.losses = append(f.losses, loss{e, codec.NewShardSet(lost...), cause})
	}
	return nil
}

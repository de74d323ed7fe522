package store

import (
	"errors"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// roundTrip requires that a value is either refused as damaged, or means
// something that survives being written again.
func roundTrip[T interface{ encode() []byte }](t *testing.T, value []byte, parse func([]byte) (T, error)) {
	first, err := parse(value)
	if err != nil {
		same(t, "damaged", errors.Is(err, boltfile.ErrDamaged), true)
		return
	}
	second, err := parse(first.encode())
	must(t, err)
	same(t, "bytes", second.encode(), first.encode())
}

func FuzzRecords(f *testing.F) {
	for _, value := range [][]byte{
		binding{"net", 1000}.encode(),
		Blob{Size: 7, Invalid: &EventID{Sequence: 9}}.encode(),
		Ref{End: 3, CertifiedEpoch: 1}.encode(),
		Ref{Pool: ObjectID{1}}.encode(),
		Task{Due: time.Unix(1e9, 5), Attempts: 2}.encode(),
		fileRecord{3, 2, 1, 7, false, pieces{{0, 4}, {6, 9}}}.encode(),
		totals{1, 2, 3, 4, 5, 6}.encode(),
	} {
		f.Add(value)
	}
	f.Fuzz(func(t *testing.T, value []byte) {
		roundTrip(t, value, parseBinding)
		roundTrip(t, value, func(v []byte) (fileRecord, error) { return parseFile(1, v, nil) })
		roundTrip(t, value, parseTotals)
		roundTrip(t, value, func(v []byte) (Blob, error) { return parseBlob(codec.BlobID{}, v) })
		roundTrip(t, value, func(v []byte) (Ref, error) { return parseRegistration(ObjectID{}, v) })
		roundTrip(t, value, func(v []byte) (Task, error) { return parseTask(codec.BlobID{}, v) })
	})
}

func FuzzExtent(f *testing.F) {
	for _, e := range []extent{
		{file: 3, unit: 668, written: codec.ShardRange(500, 600), live: codec.ShardRange(510, 520)},
		{kind: kindMetadata, unit: 64_032, written: metadataShards, live: metadataShards},
	} {
		f.Add(e.key(), e.encode())
	}
	f.Fuzz(func(t *testing.T, key, value []byte) {
		roundTrip(t, value, func(v []byte) (extent, error) { return parseExtent(key, v) })
		if e, err := parseExtent(key, value); err == nil {
			same(t, "key", e.key(), key)
			same(t, "end is in range", e.at.Offset+e.bytes(e.written) > 0, true)
		}
	})
}

func FuzzDescription(f *testing.F) {
	b := newBlob(0, 5000)
	f.Add(description{label{"owner", binding{"net", testShards}}, 7, []entry{
		{extent{id: b.id, unit: int64(b.layout.SliverSize(codec.Primary)), written: allShards, live: codec.ShardRange(2, 5)}, 5000},
		{extent{id: b.id, kind: kindMetadata, unit: 640, written: metadataShards, live: metadataShards}, 5000},
	}}.encode())
	f.Fuzz(func(t *testing.T, text []byte) {
		if first, err := parseDescription(text); err == nil {
			second, err := parseDescription(first.encode())
			must(t, err)
			same(t, "description", second, first)
		}
	})
}

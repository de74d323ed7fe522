package walrus

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"io"
	"iter"
	"maps"
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// listBatch is about how many objects are printed or changed at once. Their columns line up.
	listBatch = 4096
	// listMemory is how much of a list is held before it goes to a temporary file.
	listMemory = 16 << 20
)

// sortedObjects sorts any number of objects by a key that has few values. Those of one key stay in the order in which they came.
type sortedObjects struct {
	key     func(chain.Blob) uint64
	records *spill.Buffer
	// runs has, for each key, where its objects of each page are.
	runs  map[uint64][]objectRun
	count int
}

type objectRun struct {
	offset int64
	count  int
}

func listBuffer() *spill.Buffer { return spill.NewBuffer(tempDir(), listMemory) }

func newSortedObjects(key func(chain.Blob) uint64, records *spill.Buffer) *sortedObjects {
	return &sortedObjects{key: key, records: records, runs: map[uint64][]objectRun{}}
}

// endOf is the key that puts the first to expire first, and kept objects last.
func endOf(object chain.Blob) uint64 {
	if object.Kept {
		return math.MaxUint32
	}
	return uint64(object.Storage.End)
}

func (o *sortedObjects) close() { _ = o.records.Close() }

func (o *sortedObjects) add(page []chain.Blob) error {
	groups := map[uint64][]chain.Blob{}
	for _, object := range page {
		key := o.key(object)
		groups[key] = append(groups[key], object)
	}
	for key, group := range groups {
		o.runs[key] = append(o.runs[key], objectRun{o.records.Size(), len(group)})
		if err := binary.Write(o.records, binary.LittleEndian, group); err != nil {
			return fmt.Errorf("cannot sort the list: %w", err)
		}
	}
	o.count += len(page)
	return nil
}

// read appends the objects of some runs.
func (o *sortedObjects) read(objects []chain.Blob, runs ...objectRun) ([]chain.Blob, error) {
	for _, run := range runs {
		more := make([]chain.Blob, run.count)
		if err := binary.Read(io.NewSectionReader(o.records, run.offset, o.records.Size()-run.offset), binary.LittleEndian, more); err != nil {
			return nil, fmt.Errorf("cannot sort the list: %w", err)
		}
		objects = append(objects, more...)
	}
	return objects, nil
}

// batches yields the objects in order, and no empty batch.
func (o *sortedObjects) batches() iter.Seq2[[]chain.Blob, error] {
	return func(yield func([]chain.Blob, error) bool) {
		var batch []chain.Blob
		var err error
		for _, key := range slices.Sorted(maps.Keys(o.runs)) {
			for _, run := range o.runs[key] {
				if batch, err = o.read(batch, run); err != nil || len(batch) >= listBatch {
					if !yield(batch, err) || err != nil {
						return
					}
					batch = nil
				}
			}
		}
		if len(batch) > 0 {
			yield(batch, nil)
		}
	}
}

// sortStored gives what client.Client.Stored and then folder.Order give, from the pages of an account's unexpired
// objects. It holds about a 256th of them in memory. The caller closes the result, also after an error.
func sortStored(pages iter.Seq2[[]chain.Blob, error], change folder.Change, newBuffer func() *spill.Buffer) (*sortedObjects, error) {
	byBlob := newSortedObjects(func(object chain.Blob) uint64 { return uint64(object.BlobID[0]) }, newBuffer())
	defer byBlob.close()
	stored := newSortedObjects(func(object chain.Blob) uint64 {
		if folder.MayBeManifest(object.Size) == (change == folder.Lengthening) {
			return 1<<32 | endOf(object)
		}
		return endOf(object)
	}, newBuffer())
	for page, err := range pages {
		if err == nil {
			err = byBlob.add(slices.DeleteFunc(page, func(object chain.Blob) bool { return object.CertifiedEpoch == 0 }))
		}
		if err != nil {
			return stored, err
		}
	}
	for _, key := range slices.Sorted(maps.Keys(byBlob.runs)) {
		objects, err := byBlob.read(nil, byBlob.runs[key]...)
		if err != nil {
			return stored, err
		}
		slices.SortFunc(objects, func(a, b chain.Blob) int {
			return cmp.Or(bytes.Compare(a.BlobID[:], b.BlobID[:]), cmp.Compare(endOf(b), endOf(a)))
		})
		if err := stored.add(slices.CompactFunc(objects, func(a, b chain.Blob) bool { return a.BlobID == b.BlobID })); err != nil {
			return stored, err
		}
	}
	return stored, nil
}

package walrus

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
)

func TestChangesOverlapExceptAroundAManifest(t *testing.T) {
	const manifest, failing = changesAtOnce + 1, 3
	blobs := make([]int, manifest+5)
	for i := range blobs {
		blobs[i] = i
	}
	var together sync.WaitGroup
	var ended atomic.Int64
	together.Add(changesAtOnce)
	got, stop := changeMany(t.Context(), blobs, func(i int) bool { return i == manifest }, func(i int) (int, error) {
		defer ended.Add(1)
		if i > 0 && i < manifest {
			together.Done()
			together.Wait()
		} else if before := ended.Load(); i == manifest && before != manifest || i > manifest && before <= manifest {
			t.Errorf("change %d began when %d had ended", i, before)
		}
		if i == failing {
			return 0, errors.New("refused")
		}
		return i, nil
	})
	if want := slices.Delete(slices.Clone(blobs), failing, failing+1); !slices.Equal(got, want) || stop {
		t.Errorf("got %v, want %v; stop is %t", got, want, stop)
	}
	ended.Store(0)
	got, stop = changeMany(t.Context(), blobs, func(int) bool { return false }, func(int) (int, error) { ended.Add(1); return 0, chain.ErrUnavailable })
	if !stop || len(got) > 0 || ended.Load() != 1 {
		t.Errorf("without a chain: %v, after %d tries", got, ended.Load())
	}
}

func TestAListInAFileIsSortedAsOneInMemory(t *testing.T) {
	random, sorted := rand.New(rand.NewPCG(1, 2)), newSortedObjects(endOf, spill.NewBuffer(t.TempDir(), 1000))
	defer sorted.close()
	want := make([]chain.Blob, 2*listBatch)
	for i := range want {
		want[i] = chain.Blob{Size: int64(i), Storage: chain.Storage{End: chain.Epoch(random.IntN(5))}, Kept: random.IntN(4) == 0}
	}
	for page := range slices.Chunk(want, 1000) {
		if err := sorted.add(page); err != nil {
			t.Fatal(err)
		}
	}
	end := func(b chain.Blob) chain.Epoch {
		if b.Kept {
			return 5
		}
		return b.Storage.End
	}
	slices.SortStableFunc(want, func(a, b chain.Blob) int { return cmp.Compare(end(a), end(b)) })
	var got []chain.Blob
	for batch, err := range sorted.batches() {
		if got = append(got, batch...); err != nil || len(batch) == 0 || len(batch) > listBatch+1000 {
			t.Fatalf("a batch of %d: %v", len(batch), err)
		}
	}
	if !slices.Equal(got, want) {
		t.Error("the orders differ")
	}
}

func TestEveryStoredBlobComesOnceWithItsLongestObjectAndManifestsApart(t *testing.T) {
	manifestSize := int64(0)
	for !folder.MayBeManifest(manifestSize) {
		manifestSize++
	}
	random, longest := rand.New(rand.NewPCG(3, 4)), map[codec.BlobID]chain.Blob{}
	objects := make([]chain.Blob, 3000)
	for i := range objects {
		n := random.IntN(len(objects) / 2)
		object := chain.Blob{
			BlobID: codec.BlobID{byte(n), byte(n >> 8)}, Size: manifestSize + int64(n%7), CertifiedEpoch: chain.Epoch(min(random.IntN(5), 1)),
			Storage: chain.Storage{End: chain.Epoch(1 + random.IntN(5))},
		}
		if random.IntN(9) == 0 {
			object.Kept, object.Storage.End = true, 5
		}
		if objects[i] = object; object.CertifiedEpoch != 0 {
			longest[object.BlobID] = client.Objects{object, longest[object.BlobID]}.Longest()
		}
	}
	for _, change := range []folder.Change{folder.Lengthening, folder.Shortening} {
		want := slices.SortedFunc(maps.Values(longest), func(a, b chain.Blob) int {
			return cmp.Or(cmp.Compare(endOf(a), endOf(b)), slices.Compare(a.BlobID[:], b.BlobID[:]))
		})
		folder.Order(want, change)
		stored, err := sortStored(func(yield func([]chain.Blob, error) bool) {
			for page := range slices.Chunk(objects, 1000) {
				if !yield(slices.Clone(page), nil) {
					return
				}
			}
		}, change, func() *spill.Buffer { return spill.NewBuffer(t.TempDir(), 1000) })
		var got []chain.Blob
		for batch, failure := range stored.batches() {
			got, err = append(got, batch...), errors.Join(err, failure)
		}
		if stored.close(); err != nil || stored.count != len(want) || !slices.Equal(got, want) {
			t.Errorf("change %d: %d objects, or another order than that of the %d wanted: %v", change, len(got), len(want), err)
		}
	}
}

type extenderFunc func([]sui.Extension) error

func (f extenderFunc) ExtendMany(_ context.Context, extensions []sui.Extension) ([]chain.Blob, chain.Receipt, error) {
	if err := f(extensions); err != nil {
		return nil, chain.Receipt{}, err
	}
	return make([]chain.Blob, len(extensions)), chain.Receipt{}, nil
}

func TestExtensionsThatArePaidForAreReportedAfterAnInterrupt(t *testing.T) {
	s := &session{Client: client.New(nil, nil, nil, client.Options{}), state: &chain.State{Epoch: 1, MaxEpochsAhead: 9}}
	objects := slices.Repeat([]chain.Blob{{Size: 2, Storage: chain.Storage{End: 2}}}, 4*sui.MaxExtensions)
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	transactions, singles := 0, 0
	account := extenderFunc(func([]sui.Extension) error {
		switch transactions++; transactions {
		case 2:
			return chain.ErrExpired
		case 3:
			interrupt()
		}
		return nil
	})
	done, stop := extendOnSui(ctx, s, account, objects, epochCount{n: 1}, func(chain.Blob) (extendOutput, error) { singles++; return extendOutput{}, nil })
	if len(done) != 3*sui.MaxExtensions || !stop || transactions != 3 || singles != sui.MaxExtensions {
		t.Errorf("%d are reported after %d transactions of many and %d of one; stop is %t", len(done), transactions, singles, stop)
	}
}

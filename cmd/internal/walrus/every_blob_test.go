package walrus

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/chain"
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
	got := changeMany(t.Context(), blobs, func(i int) bool { return i == manifest }, func(i int) (int, error) {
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
	if want := slices.Delete(slices.Clone(blobs), failing, failing+1); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	ended.Store(0)
	got = changeMany(t.Context(), blobs, func(int) bool { return false }, func(int) (int, error) { ended.Add(1); return 0, chain.ErrUnavailable })
	if got == nil || len(got) > 0 || ended.Load() != 1 {
		t.Errorf("without a chain: %v, after %d tries", got, ended.Load())
	}
}

func TestAListInAFileIsSortedAsOneInMemory(t *testing.T) {
	random, sorted := rand.New(rand.NewPCG(1, 2)), newObjectsByEnd(1000)
	defer func() { _ = sorted.records.Close() }()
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

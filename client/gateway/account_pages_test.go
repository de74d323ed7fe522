package gateway

import (
	"slices"
	"testing"

	"github.com/walrusd/walrusd/chain"
)

func TestAnInventoryStopsAtItsLimitAndSaysSo(t *testing.T) {
	kept, late, early := chain.Blob{Kept: true}, chain.Blob{Storage: chain.Storage{End: 9}}, chain.Blob{Storage: chain.Storage{End: 2}}
	pages := func(yield func([]chain.Blob, error) bool) {
		_ = yield([]chain.Blob{kept, late}, nil) && yield([]chain.Blob{early}, nil)
	}
	for limit, want := range map[int][]chain.Blob{2: {late, kept}, 3: {early, late, kept}} {
		if got, partial, err := firstObjects(pages, limit); err != nil || !slices.Equal(got, want) || partial != (limit < 3) {
			t.Errorf("up to %d: %v, partial %t, error %v", limit, got, partial, err)
		}
	}
}

package gateway

import (
	"cmp"
	"iter"
	"math"
	"slices"

	"github.com/walrusd/walrusd/chain"
)

// maxInventory bounds the memory of an inventory, which takes some 600 bytes for each object.
const maxInventory = 100_000

// firstObjects takes pages until it has more than limit objects, and reports whether it has left some out.
// Those that end first come first, and kept ones last.
func firstObjects(pages iter.Seq2[[]chain.Blob, error], limit int) (objects []chain.Blob, partial bool, err error) {
	for page, err := range pages {
		if err != nil {
			return nil, false, err
		}
		if objects = append(objects, page...); len(objects) > limit {
			objects, partial = objects[:limit], true
			break
		}
	}
	end := func(b chain.Blob) chain.Epoch {
		if b.Kept {
			return math.MaxUint32
		}
		return b.Storage.End
	}
	slices.SortStableFunc(objects, func(a, b chain.Blob) int { return cmp.Compare(end(a), end(b)) })
	return objects, partial, nil
}

package walrus

import (
	"testing"

	"github.com/walrusd/walrusd/chain"
)

func TestPricesAtMainnetsShardCount(t *testing.T) {
	price := newPriceInfo(&chain.State{Shards: 1000, StoragePrice: 100, WritePrice: 7}).Encodings[0]
	// The metadata takes 1000 × 64,032 bytes, which is 62 started MiB. One MiB has symbols of 6 bytes, and so
	// 1000 × 1001 × 6 bytes of slivers, which is 6.
	if price.MetadataPrice != 6200 || price.MarginalPrice != 600 || price.MarginalSize != 1<<20 {
		t.Errorf("got %+v", price)
	}
	if e := price.Examples; len(e) != 3 || e[0].Size != 16<<20 || e[1].Size != 512<<20 || e[0].Price != 13400 {
		t.Errorf("got %+v", e)
	}
}

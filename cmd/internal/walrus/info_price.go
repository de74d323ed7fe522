package walrus

import (
	"fmt"
	"math/bits"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
)

type priceInfo struct {
	Storage   uint64          `json:"storagePricePerUnitSize"`
	Write     uint64          `json:"writePricePerUnitSize"`
	Encodings []encodingPrice `json:"encodingDependentPriceInfo"`
}

// encodingPrice splits the price of an epoch into what every blob pays for its metadata, and what each
// MarginalSize bytes add.
type encodingPrice struct {
	MarginalSize  int64          `json:"marginalSize"`
	MetadataPrice uint64         `json:"metadataPrice"`
	MarginalPrice uint64         `json:"marginalPrice"`
	Examples      []examplePrice `json:"exampleBlobs"`
	EncodingType  string         `json:"encodingType"`
}

type examplePrice struct {
	Size         int64  `json:"unencodedSize"`
	EncodedSize  int64  `json:"encodedSize"`
	Price        uint64 `json:"price"`
	EncodingType string `json:"encodingType"`
}

func newPriceInfo(state *chain.State) priceInfo {
	forEpoch := func(encoded int64) uint64 {
		return sui.Cost(&chain.State{StoragePrice: state.StoragePrice}, uint64(encoded), 1)
	}
	largest := codec.MaxBlobSize(state.Shards)
	price := encodingPrice{MarginalSize: storageUnit, EncodingType: schema.EncodingType}
	for price.MarginalSize > largest {
		price.MarginalSize /= 4
	}
	if layout, err := codec.NewLayout(state.Shards, price.MarginalSize); err == nil {
		slivers := int64(state.Shards) * int64(layout.SliverSize(codec.Primary)+layout.SliverSize(codec.Secondary))
		price.MetadataPrice, price.MarginalPrice = forEpoch(layout.EncodedSize()-slivers), forEpoch(slivers)
	}
	above := int64(1) << bits.Len64(uint64(largest))
	for _, size := range []int64{above >> 10, above >> 5, largest} { // the sizes that Walrus's CLI shows
		if layout, err := codec.NewLayout(state.Shards, size); err == nil {
			price.Examples = append(price.Examples, examplePrice{size, layout.EncodedSize(), forEpoch(layout.EncodedSize()), schema.EncodingType})
		}
	}
	return priceInfo{state.StoragePrice, state.WritePrice, []encodingPrice{price}}
}

func describePrice(p *page, state *chain.State) {
	price := "free"
	if state.StoragePrice != 0 || state.WritePrice != 0 {
		price = fmt.Sprintf("for each encoded MiB, %d FROST an epoch and %d to write", state.StoragePrice, state.WritePrice)
	}
	p.row("Price", price)
}

package gateway

import (
	"bytes"
	"encoding/json"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
)

func TestReleasedTypesMirrorTheSchema(t *testing.T) {
	result := &client.StoreResult{
		ID: codec.BlobID{1}, End: 2, Event: chain.EventID{Transaction: chain.Digest{3}, Sequence: 4}, EncodedSize: 5, EpochsBought: 6, Cost: 7,
		Object: chain.Blob{
			ID: chain.ObjectID{8}, BlobID: codec.BlobID{1}, Size: 9, RegisteredEpoch: 10, CertifiedEpoch: 11, Deletable: true, Kept: true,
			Storage: chain.Storage{ID: chain.ObjectID{12}, Start: 13, End: 14, Size: 15},
		},
	}
	for result.Outcome = client.AlreadyCertified; result.Outcome <= client.ResumedAndExtended; result.Outcome++ {
		if got, want := must(json.Marshal(NewStoreReply(result))), must(json.Marshal(schema.NewStoreReply(result))); !bytes.Equal(got, want) {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

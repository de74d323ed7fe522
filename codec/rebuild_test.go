package codec_test

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"testing"

	"github.com/walrusd/walrusd/codec"
)

func TestAnyEnoughSliversGiveTheMetadataBackAndOneWrongSliverIsCaught(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 40 {
		shards, axis := 4+random.IntN(40), codec.Axis(random.IntN(2))
		data := make([]byte, random.IntN(20_000))
		for i := range data {
			data[i] = byte(random.Uint32())
		}
		layout, err := codec.NewLayout(shards, int64(len(data)))
		if err != nil {
			t.Fatal(err)
		}
		encoded, err := codec.Encode(t.Context(), bytes.NewReader(data), layout, codec.Options{})
		if err != nil {
			t.Fatal(err)
		}
		defer encoded.Close()
		var indexes []codec.SliverIndex
		for _, i := range random.Perm(shards)[:codec.SliversNeeded(shards, axis)] {
			indexes = append(indexes, codec.SliverIndex(i))
		}
		var slivers bytes.Buffer
		if err := encoded.WriteSlivers(&slivers, axis, indexes); err != nil {
			t.Fatal(err)
		}
		rebuild := func(id codec.BlobID) (*codec.Metadata, []byte, error) {
			r := codec.NewRebuilder(id, layout, axis, codec.Options{})
			defer r.Close()
			if err := r.Add(indexes, slivers.Bytes()); err != nil || r.Missing() != 0 {
				t.Fatalf("adding gave %v, with %d missing", err, r.Missing())
			}
			meta, content, err := r.Rebuild(t.Context())
			if err != nil {
				return nil, nil, err
			}
			got, err := io.ReadAll(content)
			return meta, got, err
		}

		want := encoded.Metadata()
		if meta, got, err := rebuild(want.ID()); err != nil || !bytes.Equal(meta.Bytes(), want.Bytes()) || !bytes.Equal(got, data) {
			t.Fatalf("%d bytes on %d shards, from %s slivers: other bytes, or %v", len(data), shards, axis, err)
		}
		// A change that lands in the padding leaves the blob right.
		slivers.Bytes()[random.IntN(slivers.Len())] ^= 1
		if _, got, err := rebuild(want.ID()); !errors.Is(err, codec.ErrWrongMetadata) && (err != nil || !bytes.Equal(got, data)) {
			t.Fatalf("a wrong sliver gave other bytes, or %v", err)
		}
		if _, _, err := rebuild(codec.BlobID{1}); !errors.Is(err, codec.ErrWrongMetadata) {
			t.Fatalf("another ID gave %v", err)
		}
	}
}

package ingest

import (
	"reflect"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

func TestSingleSliversBecomeOneWriteInShardOrder(t *testing.T) {
	of := func(data string, shards ...codec.ShardIndex) store.Write {
		return store.Write{Axis: codec.Secondary, Shards: codec.NewShardSet(shards...), Data: []byte(data)}
	}
	got := MergeSingles([]store.Write{of("cc", 9), of("xxyy", 4, 5), of("aa", 1), of("bb", 3), of("aa", 1)})
	if want := []store.Write{of("xxyy", 4, 5), of("aabbcc", 1, 3, 9)}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v", got)
	}
}

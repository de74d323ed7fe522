package ingest_test

import (
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/node/internal/testkit"
)

func TestARefusedWriteMakesTheNodeFullUntilItWouldFit(t *testing.T) {
	_, members := testkit.New(t, 10)
	w := members[0].Writer
	release := testkit.Must(w.Admit(600 << 10))
	if w.Full() {
		t.Error("full before any refusal")
	}
	if _, err := w.Admit(600 << 10); !ingest.IsNoRoom(err) || !w.Full() {
		t.Errorf("beyond the capacity the error is %v, and full is %t", err, w.Full())
	}
	if release(); w.Full() {
		t.Error("full though the refused write would fit now")
	}
}

func TestABufferCommitsOnFlushAndReportsShardsThatAreNotOwned(t *testing.T) {
	c, members := testkit.New(t, 4)
	m, blob := members[0], c.Certify(t, "a blob", 3)
	m.Blob(t, blob)
	unowned := 0
	m.Writer.WroteUnowned = func() { unowned++ }
	var committed atomic.Int64
	out := m.Writer.NewBuffer(t.Context(), &committed)
	for i, shards := range []codec.ShardSet{codec.ShardRange(0, 4), codec.ShardRange(4, 5)} {
		testkit.Check(t, out.AddEncoded(blob, codec.Primary, shards))
		if !m.Blob(t, blob).Shards().Intersect(shards).Empty() {
			t.Error("a small write was committed before the flush")
		}
		if testkit.Check(t, out.Flush()); unowned != i {
			t.Errorf("after shards %v, %d writes were reported", shards, unowned)
		}
	}
	size := int64(5 * blob.Metadata().Layout().SliverSize(codec.Primary))
	if held := m.Blob(t, blob).Shards(); held != codec.ShardRange(0, 5) || committed.Load() != size || m.Writer.Written.Load() != size {
		t.Errorf("holds %v, and counted %d and %d bytes of %d", held, committed.Load(), m.Writer.Written.Load(), size)
	}
}

package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

func TestBlobsRoundTripThroughAnyNodeAndSurviveARestart(t *testing.T) {
	t.Parallel()
	shards, large := 1000, 20<<20
	if testing.Short() {
		shards, large = 100, 3<<20
	}
	n := start(t, 7, shards)
	var blobs []blob
	for i, size := range []int{0, 1, large} {
		b := n.store(content(1, size))
		for j := range n.Len() {
			// The last node hears of the certification no sooner than any other.
			if size != large || j == i {
				check(t, readBack(n.ctx, n.Node(n.Len()-1-j).Client(), b))
			}
		}
		blobs = append(blobs, b)
	}
	n.stop(span(0, 7)...)
	n.restart(span(0, 7)...)
	n.mustRead(blobs...)
}

// silence makes nodes accept streams and then say nothing at all.
func (n *testnet) silence(indexes ...int) {
	for _, i := range indexes {
		for _, proto := range []protocol.ID{protocols.SliverProtocol, protocols.SymbolProtocol, protocols.MetadataProtocol} {
			n.Node(i).Host().SetStreamHandler(proto, func(s network.Stream) {
				_, _ = io.Copy(io.Discard, s)
				_ = s.Reset()
			})
		}
	}
}

var faults = map[string]func(n *testnet, indexes ...int){
	"down":     (*testnet).stop,
	"silent":   (*testnet).silence,
	"stalling": func(n *testnet, indexes ...int) { n.corrupt(stalling, indexes...) },
	"lying":    func(n *testnet, indexes ...int) { n.makeLiars(false, indexes...) },
}

func wantShortage(t *testing.T, err error, answered, needed int) {
	t.Helper()
	var short *client.ShortageError
	if !errors.As(err, &short) || short.Answered != answered || short.Needed != needed {
		t.Fatalf("got %v, want a shortage of %d of %d shards", err, answered, needed)
	}
	if text := fmt.Sprintf("%d answered and %d are needed", answered, needed); !strings.Contains(err.Error(), text) {
		t.Fatalf("%q does not say %q", err, text)
	}
}

// Ten nodes have a shard each: seven make a quorum and four decode, and exactly
// so many are left.
func TestWritesTolerateAThirdAndReadsTwoThirds(t *testing.T) {
	t.Parallel()
	for name, afflict := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 10, 10)
			everywhere := n.storeMany(2, 200_000)

			afflict(n, 7, 8, 9)
			n.mustRead(n.store(content(10, 100_000)))

			afflict(n, 4, 5, 6)
			for range everywhere {
				n.redial()
				n.mustRead(everywhere...)
			}
		})
	}
}

// Ten nodes have ten shards each: 67 make a quorum, and 34 decode.
func TestPastTheBoundsTheErrorCountsTheShards(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"down", "silent", "lying"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			n := start(t, 10, 100)
			b := n.storeMany(1, 50_000)[0]
			faults[name](n, span(3, 10)...)
			ctx, cancel := context.WithTimeout(n.ctx, patience)
			defer cancel()
			read := make(chan error)
			go func() { read <- readBack(ctx, n.client, b) }()
			_, err := n.client.Store(ctx, bytes.NewReader(content(5, 1000)), 1000, client.StoreOptions{})
			readErr := <-read
			if ctx.Err() != nil {
				t.Fatalf("the client did not give up by itself: the write gave %v, and the read %v", err, readErr)
			}
			wantShortage(t, err, 30, 67)
			wantShortage(t, readErr, 30, 34)
		})
	}
}

func TestAMinorityCannotDenyABlob(t *testing.T) {
	t.Parallel()
	n := start(t, 10, 100)
	blobs := n.storeMany(4, 1000)
	n.corrupt(denying, 1, 2, 3)
	n.mustRead(blobs...)
	n.makeLiars(false, 1, 2, 3)
	if status := must(n.client.Status(n.ctx, blobs[0].ID))(t); status.Invalid || status.DeletableCertified != 1 || status.Size != 1000 {
		t.Fatalf("status is %+v", status)
	}
	if err := n.client.Read(n.ctx, codec.BlobID{1}, io.Discard); !errors.Is(err, client.ErrNotFound) {
		t.Fatalf("an unknown blob gave %v", err)
	}
}

// counting notes which slivers a node sends.
type counting struct {
	protocols.Service
	shards           int
	slivers, repairs *atomic.Int64
}

func (c counting) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	for _, index := range codec.Place(q.ID, c.shards).Slivers(q.Axis, q.Shards) {
		if c.slivers.Add(1); int(index) >= codec.SliversNeeded(c.shards, q.Axis) {
			c.repairs.Add(1)
		}
	}
	return c.Service.Fetch(ctx, from, q, send)
}

func TestARangeReadFetchesOnlyItsSliversAndFallsBackToDecoding(t *testing.T) {
	t.Parallel()
	n := start(t, 10, 100)
	b := n.storeMany(1, 1_000_000)[0]
	var slivers, repairs atomic.Int64
	n.corrupt(func(s protocols.Service) protocols.Service { return counting{s, 100, &slivers, &repairs} }, span(0, 10)...)
	opened := must(n.client.Open(n.ctx, b.ID))(t)
	readRange := func(offset, length int) {
		t.Helper()
		var got bytes.Buffer
		check(t, opened.ReadRange(n.ctx, &got, int64(offset), int64(length)))
		if !bytes.Equal(got.Bytes(), b.data[offset:offset+length]) {
			t.Fatalf("%d bytes at %d differ", length, offset)
		}
	}
	row := must(codec.NewLayout(100, int64(len(b.data))))(t).SliverSize(codec.Primary)
	readRange(3*row-1, 2)
	if slivers.Load() != 2 || repairs.Load() != 0 {
		t.Fatalf("a range over two rows fetched %d slivers, %d of them repairs", slivers.Load(), repairs.Load())
	}
	for _, r := range [][2]int{{0, 0}, {0, len(b.data)}, {len(b.data) - 1, 1}, {row, row}, {len(b.data), 0}} {
		readRange(r[0], r[1])
	}
	if err := opened.ReadRange(n.ctx, io.Discard, 1, int64(len(b.data))); !errors.Is(err, client.ErrBadRange) {
		t.Fatalf("a range past the end gave %v", err)
	}

	for i := range n.Len() {
		if n.Node(i).Owned().Has(codec.Place(b.ID, 100).Shard(codec.Primary, 2)) {
			n.makeLiars(false, i)
		}
	}
	readRange(3*row-1, 2)
}

func TestStoringAgainIsANoOpAndAnInterruptedStoreResumes(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 100)
	data := content(1, 300_000)
	n.corrupt(refusing, 2, 3)
	_, err := n.tryStore(data, client.StoreOptions{Epochs: 2})
	wantShortage(t, err, 50, 67)
	written := func() int64 { return n.Node(1).Health().Disk.StoredBytes }
	n.awaitHealth(1, "holding its slivers", func(protocols.Health) bool { return n.holding(1, n.encode(data).meta.ID()).Metadata })
	before := written()

	n.corrupt(honest, 2, 3)
	var object chain.ObjectID
	for _, step := range []struct {
		options client.StoreOptions
		want    client.Outcome
		end     chain.Epoch
	}{
		{client.StoreOptions{Epochs: 2}, client.Resumed, 3},
		{client.StoreOptions{Epochs: 2}, client.AlreadyCertified, 3},
		{client.StoreOptions{Epochs: 1}, client.AlreadyCertified, 3},
		{client.StoreOptions{Epochs: 5}, client.Extended, 6},
	} {
		b := must(n.tryStore(data, step.options))(t)
		if b.Outcome != step.want || b.End != step.end || object != (chain.ObjectID{}) && b.Object.ID != object {
			t.Fatalf("%+v gave %+v, want outcome %d and end %d", step.options, b.StoreResult, step.want, step.end)
		}
		object = b.Object.ID
		n.mustRead(b)
	}
	if objects := must(n.founder.Blobs(n.ctx))(t); len(objects) != 1 || written() != before {
		t.Fatalf("there are %d objects, and node 1 went from %d to %d bytes", len(objects), before, written())
	}
}

func TestAnotherOwnersPermanentCopyCountsAndDeletedStorageIsReused(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 10)
	var first blob
	seed, options := uint64(10), client.StoreOptions{Epochs: 3, Permanent: true}
	// A writer looks for another owner's copy for a few seconds only, which a busy machine may miss.
	eventually(t, func() error {
		seed++
		first = must(n.tryStore(content(seed, 1000), options))(t)
		second := must(n.Node(2).Client().Store(n.ctx, bytes.NewReader(first.data), 1000, options))(t)
		if second.Outcome != client.AlreadyCertified || second.End != first.End || second.Event == (chain.EventID{}) {
			return fmt.Errorf("the second owner got %+v", second)
		}
		return nil
	})

	deleted := n.store(content(2, 1000))
	storage, _, err := n.founder.Delete(n.ctx, deleted.Object.ID)
	check(t, err)
	reused := must(n.tryStore(content(3, 900), client.StoreOptions{Epochs: 3, ReuseStorage: true}))(t)
	if reused.Outcome != client.ReusedStorage || reused.Object.Storage.ID != storage.ID {
		t.Fatalf("got %+v, want storage %s reused", reused.StoreResult, storage.ID)
	}
	n.mustRead(first, reused)
}

func TestAStreamIsStoredLikeAFile(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 10)
	data := content(1, 70_000)
	result := must(n.client.StoreStream(n.ctx, io.MultiReader(bytes.NewReader(data)), client.StoreOptions{}))(t)
	n.mustRead(blob{result, data})

	endless := io.MultiReader(bytes.NewReader(make([]byte, 3<<20)))
	if _, err := n.client.StoreStream(n.ctx, endless, client.StoreOptions{}); !errors.As(err, new(*codec.TooLargeError)) {
		t.Fatalf("3 MiB on 10 shards gave %v", err)
	}
}

func TestABlobIsDamagedOnceNoQuorumCanHoldIt(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 12, soleVoter)
	b := n.storeMany(1, 1000)[0]
	for lost, want := range []bool{false, false, true} {
		if got := must(n.client.Damaged(n.ctx, b.Object))(t); got != want {
			t.Errorf("with %d members that lack it, damaged is %v", lost, got)
		}
		check(t, n.Node(lost).Drop(n.Node(lost).Owned(), b.ID))
	}
}

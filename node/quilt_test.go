package node_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/protocols"
)

// fetchLog records which slivers the nodes are asked for, and how often for symbols.
type fetchLog struct {
	mu      sync.Mutex
	slivers [2][]codec.SliverIndex
	symbols int
}

type logged struct {
	protocols.Service
	log    *fetchLog
	shards int
}

func (l logged) Fetch(ctx context.Context, from protocols.Caller, q protocols.Query, send sendFunc) error {
	l.log.mu.Lock()
	if q.Targets.Empty() {
		l.log.slivers[q.Axis] = append(l.log.slivers[q.Axis], codec.Place(q.ID, l.shards).Slivers(q.Axis, q.Shards)...)
	} else {
		l.log.symbols++
	}
	l.log.mu.Unlock()
	return l.Service.Fetch(ctx, from, q, send)
}

// take returns what has been asked for since it was last called.
func (l *fetchLog) take() (primary, secondary []codec.SliverIndex, symbols int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	primary, secondary, symbols = l.slivers[codec.Primary], slices.Sorted(slices.Values(l.slivers[codec.Secondary])), l.symbols
	l.slivers, l.symbols = [2][]codec.SliverIndex{}, 0
	return primary, secondary, symbols
}

// storeQuilt stores files of those sizes, whose contents are content(i, size). If the quilt is small, it waits until
// all nodes hold it, so that none is still healing.
func (n *testnet) storeQuilt(sizes ...int) (*client.Blob, []quilt.Span) {
	var files []quilt.File
	for i, size := range sizes {
		files = append(files, quilt.File{Identifier: fmt.Sprint(i), Content: io.NewSectionReader(bytes.NewReader(content(uint64(i), size)), 0, int64(size))})
	}
	q := must(quilt.New(n.state().Shards, files))(n.t)
	stored := must(n.client.StoreQuilt(n.ctx, q, client.StoreOptions{Epochs: 5}))(n.t)
	if q.Layout().Size() < 1<<20 {
		n.awaitHeld(blob{stored, must(io.ReadAll(io.NewSectionReader(q, 0, q.Layout().Size())))(n.t)})
	}
	var spans []quilt.Span
	for _, patch := range q.Patches() {
		spans = append(spans, patch.Span)
	}
	return must(n.client.Open(n.ctx, stored.ID))(n.t), spans
}

// readPatches checks the patches of storeQuilt's files from first on.
func (n *testnet) readPatches(b *client.Blob, spans []quilt.Span, first int, sizes ...int) error {
	read := 0
	err := b.ReadPatches(n.ctx, spans[first:first+len(sizes)], func(f quilt.File) error {
		data, err := io.ReadAll(f.Content)
		if err == nil && (f.Identifier != fmt.Sprint(first+read) || !bytes.Equal(data, content(uint64(first+read), sizes[read]))) {
			err = fmt.Errorf("patch %d reads as %q with %d other bytes", first+read, f.Identifier, len(data))
		}
		read++
		return err
	})
	if err == nil && read != len(sizes) {
		err = fmt.Errorf("%d of %d patches were read", read, len(sizes))
	}
	return err
}

func TestAPatchIsReadFromItsOwnSliversOrFromAThirdOfTheShards(t *testing.T) {
	t.Parallel()
	const shards = 31
	n := start(t, 3, shards, soleVoter)
	sizes := []int{3000, 0, 20_000, 500}
	b, spans := n.storeQuilt(sizes...)
	log := new(fetchLog)
	n.corrupt(func(s protocols.Service) protocols.Service { return logged{s, log, shards} }, span(0, 3)...)

	check(t, n.readPatches(b, spans, 0, sizes[0]))
	var own []codec.SliverIndex
	for column := spans[0].Start; column < spans[0].End; column++ {
		own = append(own, codec.SliverIndex(column))
	}
	if primary, secondary, symbols := log.take(); len(primary)+symbols > 0 || !slices.Equal(secondary, own) {
		t.Errorf("the patch in %v took the primary slivers %v, the secondary ones %v and %d requests for symbols", spans[0], primary, secondary, symbols)
	}
	found := must(b.FindPatches(n.ctx, "3"))(t)
	if _, secondary, _ := log.take(); found[0].Span != spans[3] || !slices.Equal(secondary, []codec.SliverIndex{0}) {
		t.Errorf("found %v in the slivers %v", found, secondary)
	}

	// The node that stays has 11 shards, which are just enough. The founder stays up for the ledger.
	last := slices.IndexFunc(span(0, 3), func(i int) bool { return n.Node(i).Owned().Len() == 11 })
	others := slices.DeleteFunc(span(0, 3), func(i int) bool { return i == last })
	n.makeLiars(false, others...)
	check(t, n.readPatches(b, spans, 0, sizes...))
	n.corrupt(refusing, 0)
	n.stop(slices.DeleteFunc(others, func(i int) bool { return i == 0 })...)
	n.corrupt(func(s protocols.Service) protocols.Service { return logged{s, log, shards} }, last)
	log.take()
	b = must(n.client.Open(n.ctx, b.Metadata().ID()))(t)
	if patches := must(b.Patches(n.ctx))(t); len(patches) != len(sizes) {
		t.Errorf("listed %v", patches)
	}
	check(t, n.readPatches(b, spans, 0, sizes...))
	if primary, _, symbols := log.take(); len(primary) > 0 || symbols == 0 {
		t.Errorf("with owners down, the read took the primary slivers %v and %d requests for symbols", primary, symbols)
	}

	n.corrupt(refusing, last)
	if err := n.readPatches(b, spans, 0, sizes...); !errors.As(err, new(*client.ShortageError)) {
		t.Errorf("no shards gave %v", err)
	}
}

func TestPatchesAreReadAcrossWindowsAndByEachFallback(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 40, soleVoter)
	sizes := []int{100, 17 << 20, 100}
	if testing.Short() {
		sizes[1] = 100_000
	}
	b, spans := n.storeQuilt(sizes...)
	check(t, n.readPatches(b, spans, 0, sizes...))

	b, spans = n.storeQuilt(7, 5000)
	var honestBytes bytes.Buffer
	check(t, b.Read(n.ctx, &honestBytes))
	cheated := n.cheat(honestBytes.Bytes(), codec.Secondary, codec.SliverIndex(spans[0].Start))
	n.certifyWith(cheated, span(0, 4)...)

	n.corrupt(hook(func(_ context.Context, _ protocols.Caller, operation string) error {
		if operation == "symbols" || operation == "secondary" {
			return protocols.Refuse(protocols.NotHeld, "only whole reads")
		}
		return nil
	}), span(0, 4)...)
	check(t, n.readPatches(b, spans, 0, 7, 5000))

	// A recovery exposes a writer that altered the patch's sliver.
	n.corrupt(hook(func(_ context.Context, _ protocols.Caller, operation string) error {
		if operation == "secondary" {
			return protocols.Refuse(protocols.NotHeld, "only symbols")
		}
		return nil
	}), span(0, 4)...)
	if err := n.readPatches(must(n.client.Open(n.ctx, cheated.meta.ID()))(t), spans, 0, 7); !errors.Is(err, client.ErrInconsistent) {
		t.Errorf("a badly encoded quilt gave %v", err)
	}
	n.awaitInvalid(cheated.meta.ID())
}

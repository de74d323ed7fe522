package protocols

import (
	"context"
	"encoding/binary"
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

func TestBadRequestsAreRefusedByName(t *testing.T) {
	c, to := serving(t, newOneBlob(t))
	id := make([]byte, 32)
	slivers := func(items ...*pb.GetSlivers_Item) []byte {
		return framed(&pb.Request{Body: &pb.Request_GetSlivers{GetSlivers: &pb.GetSlivers{Items: items}}})
	}
	status := func(id []byte) []byte {
		return framed(&pb.Request{Body: &pb.Request_GetStatus{GetStatus: &pb.GetStatus{BlobId: id}}})
	}
	for name, test := range map[string]struct {
		proto protocol.ID
		wire  []byte
		want  Reason
	}{
		"an oversized frame":     {SliverProtocol, binary.AppendUvarint(nil, 1<<40), FrameTooLarge},
		"one byte over":          {SliverProtocol, binary.AppendUvarint(nil, uint64(maxFrame(testShards)+1)), FrameTooLarge},
		"no protobuf":            {SliverProtocol, []byte{3, 0xff, 0xff, 0xff}, Malformed},
		"no body":                {SliverProtocol, []byte{0}, Malformed},
		"the wrong protocol":     {SymbolProtocol, status(id), Malformed},
		"a short blob ID":        {MetadataProtocol, status(id[:31]), Malformed},
		"a third axis":           {SliverProtocol, slivers(&pb.GetSlivers_Item{BlobId: id, Axis: 2}), Malformed},
		"a shard past the count": {SliverProtocol, slivers(&pb.GetSlivers_Item{BlobId: id, Shards: []byte{0, 4}}), Malformed},
		"too long a list":        {SliverProtocol, slivers(make([]*pb.GetSlivers_Item, MaxItems+1)...), RequestTooLarge},
		"a panic in the node":    {MetadataProtocol, status(panicking[:]), Internal},
	} {
		stream, err := c.transport.Open(t.Context(), to, test.proto)
		check(t, err)
		k := &call{conn: frame.New(t.Context(), stream, time.Minute), limit: frameAllowance}
		_, err = k.Write(test.wire)
		check(t, err)
		if _, err := k.next(); !errors.Is(err, test.want) {
			t.Errorf("%s gave %v, want %v", name, err, test.want)
		}
		k.conn.Close()
	}
}

func TestAClientTakesOnlyWhatItAskedFor(t *testing.T) {
	s := newOneBlob(t)
	chunk := func(item uint32, shards ...codec.ShardIndex) []byte {
		set := codec.NewShardSet(shards...)
		header := framed(&pb.Reply{Item: &item, Body: &pb.Reply_Chunk{Chunk: &pb.Chunk{Shards: set.Bytes()}}})
		return append(header, s.slivers(codec.Primary, set)...)
	}
	query := Query{ID: s.meta().ID(), Shards: codec.NewShardSet(1, 2)}
	for name, wire := range map[string][]byte{
		"another shard":   chunk(0, 3),
		"a shard twice":   append(chunk(0, 1), chunk(0, 1)...),
		"an empty chunk":  chunk(0),
		"an unknown item": chunk(2, 1),
		"an earlier item": append(chunk(1, 1), chunk(0, 1)...),
	} {
		err := clientOver(scripted(wire)).Fetch(t.Context(), "node", []Query{query, query}, keep(s.meta().Layout()))
		if !errors.Is(err, errProtocol) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestARefusalsTextIsSafeToPrint(t *testing.T) {
	refusal := &pb.Refusal{Reason: pb.Refusal_BUSY, Message: "\x1b[2Jgone\n" + strings.Repeat("x", 5000)}
	_, err := clientOver(scripted(framed(&pb.Reply{Body: &pb.Reply_Refusal{Refusal: refusal}}))).Status(t.Context(), "node", codec.BlobID{})
	if !errors.Is(err, Busy) || strings.ContainsAny(err.Error(), "\x1b\n") || len(err.Error()) > maxRefusalMessage+20 {
		t.Fatalf("got %q", err)
	}
}

// crowded holds status requests until it is told to let them go.
type crowded struct {
	oneBlob
	inside, most atomic.Int64
	full, open   chan struct{}
	once         sync.Once
}

func (c *crowded) Status(context.Context, Caller, codec.BlobID) (BlobStatus, error) {
	n := c.inside.Add(1)
	defer c.inside.Add(-1)
	if n > streamsPerNode {
		c.most.Store(n)
	}
	if n == streamsPerNode {
		c.once.Do(func() { close(c.full) })
	}
	<-c.open
	return testStatus, nil
}

func TestManyCallsToOneNodeQueueInTheClient(t *testing.T) {
	service := &crowded{full: make(chan struct{}), open: make(chan struct{})}
	c, to := serving(t, service)
	var calls sync.WaitGroup
	for range 100 {
		calls.Go(func() {
			if _, err := c.Status(t.Context(), to, codec.BlobID{}); err != nil {
				t.Error(err)
			}
		})
	}
	<-service.full
	close(service.open)
	calls.Wait()
	if most := service.most.Load(); most > 0 {
		t.Fatalf("the node had %d of the client's requests at once", most)
	}
}

func TestTheLargestLegalRequestsFitAFrame(t *testing.T) {
	for _, shards := range []int{4, 1000, 10_000} {
		all := codec.ShardRange(0, shards)
		queries := make([]Query, MaxItems)
		for i := range queries {
			queries[i] = Query{Axis: codec.Secondary, Shards: all, Targets: all}
		}
		proof := &pb.Disprove{Metadata: make([]byte, 64*shards), Sources: make([]uint32, codec.SliversNeeded(shards, codec.Secondary))}
		for i := range proof.Sources {
			proof.Sources[i] = uint32(shards - 1)
		}
		if size := max(proto.Size(queriesToWire(queries)), proto.Size(proof)) + 100; size > maxFrame(shards) {
			t.Errorf("at %d shards a request can have %d bytes, and the limit is %d", shards, size, maxFrame(shards))
		}
	}
	full := Record{BlobID: codec.BlobID{1}, Object: [32]byte{1}, Pool: [32]byte{1}, Size: 1 << 62, End: 1 << 31, CertifiedEpoch: 1 << 31, Deletable: true}
	if size := (proto.Size(full.toWire()) + 20) * RecordsPerPage; size > maxRecordsFrame {
		t.Errorf("a page of records can have %d bytes", size)
	}
}

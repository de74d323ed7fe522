package nodeapi

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// These bound the requests of one call, and the slivers in them unless one is larger.
	getsAtOnce, bytesAtOnce = 16, 8 << 20
	// One request for symbols names at most this many, and asks for about this many bytes.
	symbolsPerRequest, symbolBytesPerRequest = 256, 512 << 10
	// symbolTimeout is production's.
	symbolTimeout = 45 * time.Second
)

// Metadata asks for the whole metadata of blobs that are certified. take gets each, or the refusal of it.
func (m Member) Metadata(ctx context.Context, ids []codec.BlobID, take func(item int, part protocols.MetadataPart, refusal *protocols.Refusal) error) error {
	var taking sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(getsAtOnce)
	for item, id := range ids {
		group.Go(func() error {
			part, err := m.certifiedMetadata(ctx, id)
			refusal, refused := errors.AsType[*protocols.Refusal](err)
			if err != nil && (!refused || refusal.Reason == protocols.Busy) {
				return err
			}
			taking.Lock()
			defer taking.Unlock()
			return take(item, part, refusal)
		})
	}
	return group.Wait()
}

// certifiedMetadata asks for the blob's status too, since the API gives the metadata of any registered blob.
func (m Member) certifiedMetadata(ctx context.Context, id codec.BlobID) (part protocols.MetadataPart, err error) {
	var status protocols.BlobStatus
	var asking errgroup.Group
	asking.Go(func() (err error) {
		status, err = m.Status(ctx, id)
		return err
	})
	body, err := m.get(ctx, blobPath(id, "metadata"), len(id)+maxMetadataSize(m.shards))
	switch noStatus := asking.Wait(); {
	case errors.Is(err, protocols.Blocked):
		return part, err
	case noStatus != nil:
		return part, noStatus
	case status.Invalid:
		return part, &protocols.Refusal{Reason: protocols.InvalidBlob, Message: "the blob was proved to be badly encoded", Event: status.Event}
	case status.CertifiedEpoch == 0:
		return part, protocols.Refuse(protocols.NotCertified, "blob %s is not certified, or has expired or been deleted", id)
	case err != nil:
		return part, err
	}
	meta, err := parseMetadata(id, m.shards, body[min(len(id), len(body)):])
	if err != nil {
		return part, fmt.Errorf("%w: %w", errProtocol, err)
	}
	return protocols.MetadataPart{Part: meta.Part(codec.ShardRange(0, m.shards)), CertifiedEpoch: status.CertifiedEpoch}, nil
}

// Fetch asks for slivers one by one, and for symbols some at a time. It calls into from several goroutines.
func (m Member) Fetch(ctx context.Context, queries []protocols.Query, into protocols.Receiver) error {
	group, ctx := errgroup.WithContext(ctx)
	largest := 1
	for item, q := range queries {
		largest = max(largest, into.Layout(item).SliverSize(q.Axis))
	}
	group.SetLimit(min(max(bytesAtOnce/largest, 1), getsAtOnce))
	// A refusal is passed on at the end, because it stands for all that has not come of its query.
	refusals := make([]atomic.Pointer[protocols.Refusal], len(queries))
	for item, q := range queries {
		layout, fetch, each := into.Layout(item), m.fetchSliver, 1
		if !q.Targets.Empty() {
			fetch, each = m.fetchSymbols, idsPerRequest(layout)/q.Targets.Len()
		}
		for shards := range q.Shards.Split(each) {
			if ctx.Err() != nil {
				break
			}
			part := q
			part.Shards = shards
			group.Go(func() error {
				err := fetch(ctx, part, layout, into.Moved, func(shards codec.ShardSet, data []byte) error { return into.Chunk(item, shards, data) })
				if refusal, ok := errors.AsType[*protocols.Refusal](err); ok && refusal.Reason != protocols.Busy {
					into.Moved()
					refusals[item].Store(refusal)
					return nil
				}
				return err
			})
		}
	}
	cancelled := context.Cause(ctx)
	if err := group.Wait(); err != nil {
		return err
	}
	for item := range refusals {
		if refusal := refusals[item].Load(); refusal != nil {
			into.Refused(item, refusal)
		}
	}
	return cancelled
}

// fetchSliver gets the one sliver that q names.
func (m Member) fetchSliver(ctx context.Context, q protocols.Query, layout codec.Layout, moved func(), take func(codec.ShardSet, []byte) error) error {
	s := Sliver{q.ID, q.Axis, slices.Collect(q.Shards.All())[0]}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	reply, err := m.do(ctx, call{method: http.MethodGet, path: s.path(m.shards)})
	if err != nil {
		return err
	}
	defer reply.Body.Close()
	frame := s.frame(layout.SliverSize(s.Axis), m.shards)
	if err := frame.readHead(reply.Body); err != nil {
		return err
	}
	read := func(next []byte) error {
		_, err := io.ReadFull(reply.Body, next)
		return err
	}
	return m.receiver.Receive(ctx, frame.size, read, moved, func(data []byte) error {
		if err := frame.readTail(reply.Body); err != nil {
			return err
		}
		return take(q.Shards, data)
	})
}

func idsPerRequest(layout codec.Layout) int {
	return min(symbolsPerRequest, symbolBytesPerRequest/unitWithOpening(layout))
}

// fetchSymbols gets the symbols of q, and passes on those of each source that has given all of its own. The API
// always sends openings.
func (m Member) fetchSymbols(ctx context.Context, q protocols.Query, layout codec.Layout, moved func(), take func(codec.ShardSet, []byte) error) error {
	place := codec.Place(q.ID, m.shards)
	targets := place.Slivers(q.Axis.Other(), q.Targets)
	var wanted []symbol
	for _, source := range place.Slivers(q.Axis, q.Shards) {
		for _, target := range targets {
			wanted = append(wanted, symbol{q.Axis, source, target})
		}
	}
	items := map[symbol][]byte{}
	for asked := range slices.Chunk(wanted, idsPerRequest(layout)) {
		var query strings.Builder
		query.WriteString("proofAxis=" + q.Axis.String())
		for _, s := range asked {
			query.WriteString("&id=" + s.String())
		}
		request := call{method: http.MethodGet, path: blobPath(q.ID, "recoverySymbols"), query: query.String()}
		_, body, err := m.exchange(ctx, symbolTimeout, request, len(asked)*(unitWithOpening(layout)+framing))
		if err != nil {
			return err
		}
		if err := parseRecoverySymbols(layout, body, func(s symbol, item []byte) {
			if slices.Contains(asked, s) {
				items[s] = item
			}
		}); err != nil {
			return fmt.Errorf("%w: %w", errProtocol, err)
		}
		moved()
	}
	var got []codec.ShardIndex
	var data []byte
	size := q.UnitSize(layout) / len(targets)
	for ofSource := range slices.Chunk(wanted, len(targets)) {
		if !slices.ContainsFunc(ofSource, func(s symbol) bool { return items[s] == nil }) {
			got = append(got, place.Shard(q.Axis, ofSource[0].source))
			for _, s := range ofSource {
				data = append(data, items[s][:size]...)
			}
		}
	}
	if len(got) == 0 {
		return protocols.Refuse(protocols.NotHeld, "it left some of each sliver's symbols out")
	}
	return take(codec.NewShardSet(got...), data)
}

package nodeapi

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// maxSymbolBytes bounds one reply of symbols. Those beyond it are left out, as the API allows.
	maxSymbolBytes = 24 << 20
	// queryBytes bounds what is asked of one source sliver at a time.
	queryBytes = 2 << 20
)

// findHeld returns what the node has of a blob that it can cut symbols from.
func (q *request) findHeld() (Held, error) {
	held, err := q.Service.Find(q.ctx, q.caller, q.id)
	if err == nil && held.Pending {
		err = protocols.Refuse(protocols.NotRegistered, "blob %s is not registered", q.id)
	}
	return held, asRead(err, errNoSliver)
}

func (q *request) recoverySymbols() error {
	axes := []codec.Axis{codec.Primary, codec.Secondary}
	if q.query.Has("proofAxis") {
		axis, err := parseAxis("proofAxis", q.query.Get("proofAxis"))
		if err != nil {
			return err
		}
		axes = []codec.Axis{axis}
	}
	crossings, err := q.crossings()
	if err != nil {
		return err
	}
	held, err := q.findHeld()
	if err != nil {
		return err
	}
	var wanted []symbol
	for _, at := range crossings {
		for _, axis := range axes {
			if held.Slivers[axis].Has(codec.Place(q.id, q.shards).Shard(axis, at[axis])) {
				wanted = append(wanted, symbol{axis, at[axis], at[axis.Other()]})
				break
			}
		}
	}
	items, err := q.cut(held.Layout, wanted, true)
	if err != nil {
		return err
	}
	var reply bcs.Buffer
	count := 0
	for _, s := range wanted {
		if item := items[s]; item != nil {
			reply, count = appendRecoverySymbol(reply, held.Layout, s, item), count+1
			delete(items, s)
		}
	}
	if count == 0 {
		return fmt.Errorf("%w: this node has no sliver with any of those symbols", errNoSuchSymbols)
	}
	return q.writeBCS(bcs.Buffer{}.Len(count), reply)
}

// crossing is a symbol's row and column, which are the indexes of its slivers by codec.Axis.
type crossing [2]codec.SliverIndex

// crossings reads the symbols that a request for recovery symbols names.
func (q *request) crossings() (all []crossing, err error) {
	if q.query.Has("targetSliver") {
		axis, badAxis := parseAxis("targetType", q.query.Get("targetType"))
		target, badIndex := parseIndex(q.query.Get("targetSliver"), q.shards, errSymbolRange)
		if err := cmp.Or(badAxis, badIndex); err != nil {
			return nil, err
		}
		for _, source := range codec.Place(q.id, q.shards).Slivers(axis.Other(), q.Service.Owned()) {
			var at crossing
			at[axis], at[axis.Other()] = target, source
			all = append(all, at)
		}
		return all, nil
	}
	if !q.query.Has("id") {
		return nil, fmt.Errorf("%w: give id, or targetSliver and targetType", errNoSymbols)
	}
	for _, id := range q.query["id"] {
		rowText, columnText, _ := strings.Cut(id, "-")
		row, badRow := parseIndex(rowText, q.shards, errSymbolRange)
		column, badColumn := parseIndex(columnText, q.shards, errSymbolRange)
		if err := cmp.Or(badRow, badColumn); err != nil {
			return nil, err
		}
		all = append(all, crossing{row, column})
	}
	return all, nil
}

// symbolsPerReply is how many symbols of a blob fit into one reply.
func symbolsPerReply(layout codec.Layout, openings bool) int {
	if openings {
		return maxSymbolBytes / (unitWithOpening(layout) + framing)
	}
	return maxSymbolBytes / (layout.SymbolSize() + framing)
}

// cut returns those of the first symbols that the node can give, each as an item of codec.Symbols.
func (q *request) cut(layout codec.Layout, wanted []symbol, openings bool) (map[symbol][]byte, error) {
	most := symbolsPerReply(layout, openings)
	wanted = wanted[:min(len(wanted), most)]
	// The symbols are held twice: here, and in the reply.
	if err := q.reserve(2 * len(wanted) * (maxSymbolBytes / most)); err != nil {
		return nil, err
	}
	place, targets := codec.Place(q.id, q.shards), map[Sliver][]codec.ShardIndex{}
	for _, s := range wanted {
		source := Sliver{Axis: s.from, Shard: place.Shard(s.from, s.source)}
		targets[source] = append(targets[source], place.Shard(s.from.Other(), s.target))
	}
	// Sources with the same targets share a query.
	sources := map[protocols.Query][]codec.ShardIndex{}
	for source, shards := range targets {
		for part := range codec.NewShardSet(shards...).Split(queryBytes / unitWithOpening(layout)) {
			query := protocols.Query{ID: q.id, Axis: source.Axis, Targets: part, Openings: openings}
			sources[query] = append(sources[query], source.Shard)
		}
	}
	items := map[symbol][]byte{}
	var failure error
	for query, shards := range sources {
		query.Shards = codec.NewShardSet(shards...)
		indexes := place.Slivers(query.Axis.Other(), query.Targets)
		size := query.UnitSize(layout) / len(indexes)
		failure = cmp.Or(failure, q.Service.Fetch(q.ctx, q.caller, query, func(shards codec.ShardSet, data []byte, _ func()) error {
			data = bytes.Clone(data)
			for _, source := range place.Slivers(query.Axis, shards) {
				for _, target := range indexes {
					items[symbol{query.Axis, source, target}], data = data[:size], data[size:]
				}
			}
			return nil
		}))
		if failure != nil {
			break
		}
	}
	if len(items) > 0 {
		return items, nil
	}
	return nil, asRead(failure, errNoSliver)
}

func (q *request) decodingSymbols() error {
	axis, err := parseAxis("targetType", q.query.Get("targetType"))
	if err != nil {
		return err
	} else if !q.query.Has("targetSlivers") {
		return fmt.Errorf("%w: give targetSlivers", errNoTargets)
	}
	asked := map[codec.SliverIndex]bool{}
	for _, text := range q.query["targetSlivers"] {
		target, err := parseIndex(text, codec.SliversNeeded(q.shards, axis), errIndexRange)
		if asked[target] = true; err != nil {
			return err
		}
	}
	held, err := q.findHeld()
	if err != nil {
		return err
	}
	// The reply is a BCS map, which is sorted by its keys' little-endian bytes.
	targets := slices.SortedFunc(maps.Keys(asked), func(a, b codec.SliverIndex) int {
		return cmp.Compare(bits.ReverseBytes16(uint16(a)), bits.ReverseBytes16(uint16(b)))
	})
	from := axis.Other()
	sources := codec.Place(q.id, q.shards).Slivers(from, held.Slivers[from].Intersect(q.Service.Owned()))
	var wanted []symbol
	for _, target := range targets[:min(len(targets), 1+symbolsPerReply(held.Layout, false)/max(len(sources), 1))] {
		for _, source := range sources {
			wanted = append(wanted, symbol{from, source, target})
		}
	}
	items, err := q.cut(held.Layout, wanted, false)
	if err != nil {
		return err
	}
	var reply bcs.Buffer
	entries := 0
	for ofTarget := range slices.Chunk(wanted, max(len(sources), 1)) {
		if ofTarget = slices.DeleteFunc(ofTarget, func(s symbol) bool { return items[s] == nil }); len(ofTarget) == 0 {
			continue
		}
		reply, entries = reply.U16(uint16(ofTarget[0].target)).Len(len(ofTarget)), entries+1
		for _, s := range ofTarget {
			reply = reply.U8(uint8(axis)).U16(uint16(s.source)).Bytes(items[s])
		}
	}
	return q.writeBCS(bcs.Buffer{}.Len(entries), reply)
}

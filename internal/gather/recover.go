package gather

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// symbolMemory bounds the bytes of symbols held at once, unless a single sliver needs more.
const symbolMemory = 24 << 20

// recovery is the search for the symbols of some of one want's slivers.
type recovery struct {
	queryJob
	want    int
	meta    *codec.Metadata
	targets []codec.SliverIndex
	needed  int
	// earlier is nil in a first attempt. In a second, with openings, it is the first, which failed.
	earlier *recovery

	mu      sync.Mutex // guards all below
	sources []codec.SliverIndex
	senders []chain.NodeID
	symbols []byte
}

// Recover rebuilds slivers from the symbols of the other axis's slivers, and gives them to sink. It
// first asks for symbols without openings, since openings would be most of the traffic and make the
// other nodes hash. Only if a sliver then has the wrong root does it ask with openings, which show
// who is at fault.
//
// The result has for each want nil, a *Shortage, or a *codec.InconsistentError with the proof that
// the writer cheated.
func (g *Gatherer) Recover(ctx context.Context, state *chain.State, wants []Want, sink Sink) ([]error, error) {
	if len(wants) == 0 {
		return nil, nil
	}
	r := &recoverer{Gatherer: g, state: state, wants: wants, sink: sink, results: make([]error, len(wants))}
	var all []*recovery
	for i, w := range wants {
		all = append(all, r.split(i, w.Shards, nil)...)
	}
	return r.results, r.rounds(ctx, all)
}

// recoverer is one call of Recover.
type recoverer struct {
	*Gatherer
	state   *chain.State
	wants   []Want
	sink    Sink
	results []error
}

// split cuts the recovery of targets into pieces that fit in memory.
func (r *recoverer) split(want int, targets codec.ShardSet, earlier *recovery) []*recovery {
	w := r.wants[want]
	query := protocols.Query{ID: w.Meta.ID(), Axis: w.Axis.Other(), Targets: targets.First(1), Openings: earlier != nil}
	needed := codec.SliversNeeded(r.state.Shards, query.Axis)
	var pieces []*recovery
	for part := range targets.Split(symbolMemory / (needed * query.UnitSize(w.Meta.Layout()))) {
		piece := &recovery{want: want, meta: w.Meta, targets: sliversOf(w.Meta, w.Axis, part), needed: needed, earlier: earlier}
		piece.layout, piece.query = w.Meta.Layout(), query
		piece.query.Targets = part
		piece.missing, piece.take = piece.lacks, func(from chain.NodeID, shards codec.ShardSet, data []byte) error {
			return piece.add(r, from, shards, data)
		}
		pieces = append(pieces, piece)
	}
	return pieces
}

func (p *recovery) size() int { return p.needed * p.query.UnitSize(p.layout) }

// rounds recovers pieces, as many at a time as fit in memory. All or none of them ask for openings.
func (r *recoverer) rounds(ctx context.Context, pieces []*recovery) error {
	for len(pieces) > 0 {
		var round []*recovery
		for size := 0; len(pieces) > 0 && len(round) < protocols.MaxItems; pieces = pieces[1:] {
			if size += pieces[0].size(); size > symbolMemory && len(round) > 0 {
				break
			}
			if r.results[pieces[0].want] == nil {
				round = append(round, pieces[0])
			}
			pieces[0] = nil
		}
		if err := r.round(ctx, round); err != nil {
			return err
		}
	}
	return nil
}

func (r *recoverer) round(ctx context.Context, pieces []*recovery) error {
	if len(pieces) == 0 {
		return nil
	}
	// All blobs of a round ask the same members in the same order, so that they share requests.
	start := firstShard(pieces[0].meta.ID(), r.state.Shards)
	offers := map[bool][]offer{}
	jobs := make([]*queryJob, len(pieces))
	for i, p := range pieces {
		certified := r.wants[p.want].CertifiedEpoch
		older := certified < r.state.Epoch
		if offers[older] == nil {
			offers[older] = r.offers(holders(r.state, certified), codec.ShardSet{}, start)
		}
		p.offers, p.symbols = slices.Clone(offers[older]), make([]byte, 0, p.size())
		jobs[i] = &p.queryJob
	}
	causes, err := r.fetch(ctx, r.state, jobs, r.searching())
	if err != nil {
		return err
	}

	var again []*recovery
	for _, p := range pieces {
		if short := p.shortage(Symbols, p.needed, causes); short != nil {
			r.results[p.want] = short
			continue
		}
		recovered, bad, err := p.meta.Recover(p.query.Axis.Other(), p.targets, p.sources, p.symbols, p.query.Openings)
		switch {
		case errors.As(err, new(*codec.InconsistentError)):
			r.results[p.want], err = err, nil
		case err == nil && len(bad) > 0:
			again = append(again, r.split(p.want, p.query.Targets, p)...)
		case err == nil:
			err = r.sink(p.want, p.query.Targets, recovered)
		}
		if err != nil {
			return err
		}
	}
	return r.rounds(ctx, again)
}

func (p *recovery) lacks() int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.needed - len(p.sources)
}

func (p *recovery) add(r *recoverer, from chain.NodeID, shards codec.ShardSet, data []byte) error {
	unit := p.query.UnitSize(p.layout)
	for i, source := range sliversOf(p.meta, p.query.Axis, shards) {
		symbols := data[i*unit : (i+1)*unit]
		if p.query.Openings {
			if !p.meta.VerifySymbols(p.query.Axis, source, p.targets, symbols) {
				return errLied
			}
			if liar, found := p.earlier.contradicted(source, p.targets, symbols); found {
				r.blame(record(r.state, liar))
			}
		}
		p.mu.Lock()
		if len(p.sources) < p.needed && !slices.Contains(p.sources, source) {
			p.sources, p.senders, p.symbols = append(p.sources, source), append(p.senders, from), append(p.symbols, symbols...)
		}
		p.mu.Unlock()
	}
	return nil
}

// contradicted returns the node that sent this attempt other symbols of a source than the verified
// ones in opened, if any did. That catches a node which lies only when no opening is asked for.
func (p *recovery) contradicted(source codec.SliverIndex, targets []codec.SliverIndex, opened []byte) (chain.NodeID, bool) {
	at := slices.Index(p.sources, source)
	if at < 0 {
		return chain.NodeID{}, false
	}
	size, stride := p.layout.SymbolSize(), len(opened)/len(targets)
	claimed := p.symbols[(at*len(p.targets)+slices.Index(p.targets, targets[0]))*size:]
	for i := range targets {
		if !bytes.Equal(claimed[i*size:][:size], opened[i*stride:][:size]) {
			return p.senders[at], true
		}
	}
	return chain.NodeID{}, false
}

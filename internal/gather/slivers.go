package gather

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// queryJob is a job whose bytes come through Member.Fetch.
type queryJob struct {
	job
	layout codec.Layout
	// query is the template for requests, each of which sets its own Shards.
	query protocols.Query
	// take checks and keeps a chunk. It returns errLied for wrong bytes.
	take func(from chain.NodeID, shards codec.ShardSet, data []byte) error
}

// receiver passes one request's answers to their jobs.
type receiver struct {
	run     *run
	request *request
	jobs    []*queryJob
}

func (r receiver) job(item int) *queryJob       { return r.jobs[r.request.asks[item].job] }
func (r receiver) Layout(item int) codec.Layout { return r.job(item).layout }
func (r receiver) Moved()                       { r.run.moved(r.request) }

func (r receiver) Refused(item int, refusal *protocols.Refusal) {
	r.run.refused(r.request, item, refusal)
}

func (r receiver) Chunk(item int, shards codec.ShardSet, data []byte) error {
	if err := r.job(item).take(r.request.node, shards, data); errors.Is(err, errLied) {
		return err
	} else if err != nil {
		return localError{err}
	}
	r.run.update(func(p *planner) { p.delivered(r.request, item, shards) })
	r.Moved()
	return nil
}

func (g *Gatherer) fetch(ctx context.Context, state *chain.State, queryJobs []*queryJob, policy policy) (Causes, error) {
	jobs := make([]*job, len(queryJobs))
	for i, j := range queryJobs {
		j.unit = j.query.UnitSize(j.layout)
		jobs[i] = &j.job
	}
	return g.collect(ctx, state, jobs, policy, func(ctx context.Context, to Member, run *run, r *request) error {
		queries := make([]protocols.Query, len(r.asks))
		for item := range r.asks {
			queries[item] = queryJobs[r.asks[item].job].query
			queries[item].Shards = r.asks[item].shards
		}
		return to.Fetch(ctx, queries, receiver{run, r, queryJobs})
	})
}

// Decoder fetches enough verified slivers to decode a blob, systematic ones if
// it can. The caller decodes, and closes the decoder. fetching and decoding,
// which may be nil, are told of the progress of each.
func (g *Gatherer) Decoder(ctx context.Context, state *chain.State, blob Blob, fetching, decoding func(done, total int64)) (*codec.Decoder, error) {
	decoder, err := g.decoder(ctx, state, blob, codec.Primary, fetching, decoding)
	// Members that answer but have lost their primary slivers may have the others.
	var short *Shortage
	if errors.As(err, &short) && state.Shards-short.Unanswered >= codec.SliversNeeded(state.Shards, codec.Secondary) {
		if second, secondErr := g.decoder(ctx, state, blob, codec.Secondary, fetching, decoding); secondErr == nil {
			return second, nil
		}
	}
	return decoder, err
}

func (g *Gatherer) decoder(ctx context.Context, state *chain.State, blob Blob, axis codec.Axis, fetching, decoding func(done, total int64)) (*codec.Decoder, error) {
	meta, needed := blob.Meta, codec.SliversNeeded(state.Shards, axis)
	options := g.config.Codec
	options.Progress = decoding
	decoder := codec.NewDecoder(meta, axis, options)
	size := int64(meta.Layout().SliverSize(axis))
	offers := g.offers(holders(state, blob.CertifiedEpoch), ShardsOf(codec.Place(meta.ID(), state.Shards), axis, 0, needed), firstShard(meta.ID(), state.Shards))
	j := &queryJob{
		job: job{offers: offers, missing: decoder.Missing}, layout: meta.Layout(), query: protocols.Query{ID: meta.ID(), Axis: axis},
		take: func(_ chain.NodeID, shards codec.ShardSet, data []byte) error {
			bad, err := decoder.Add(sliversOf(meta, axis, shards), data)
			if fetching != nil {
				fetching(int64(needed-decoder.Missing())*size, int64(needed)*size)
			}
			return liedIfBad(bad, err)
		},
	}
	causes, err := g.fetch(ctx, state, []*queryJob{j}, g.searching())
	if err == nil && j.open() {
		// A node that has answered may hold more than its shards in the two committees.
		nodes := slices.DeleteFunc(g.everyHolder(state), func(m chain.Member) bool { return j.unanswered[m.ID] > 0 })
		if where := g.locate(ctx, state, nodes, axis, []codec.BlobID{meta.ID()})[0]; where.shards(axis).Minus(j.got).Len() >= j.missing() {
			j.offers = where[axis]
			_, err = g.fetch(ctx, state, []*queryJob{j}, g.searching())
		}
	}
	if err == nil {
		err = j.shortage("slivers", needed, causes)
	}
	if err != nil {
		_ = decoder.Close()
		return nil, err
	}
	return decoder, nil
}

func liedIfBad(bad []codec.SliverIndex, err error) error {
	if err == nil && len(bad) > 0 {
		return errLied
	}
	return err
}

// Want names particular slivers of a blob.
type Want struct {
	Blob
	Axis   codec.Axis
	Shards codec.ShardSet
}

// Sink takes verified slivers for wants[want], in ascending shard order. It may
// be called concurrently, and must not keep data.
type Sink func(want int, shards codec.ShardSet, data []byte) error

// Copy fetches up to protocols.MaxItems wants from the shards' owners, present or previous, and
// returns the shards that each want still lacks. It does not wait for an owner that stalls, since
// the caller can recover the slivers instead.
func (g *Gatherer) Copy(ctx context.Context, state *chain.State, wants []Want, sink Sink) ([]codec.ShardSet, error) {
	jobs := make([]*queryJob, len(wants))
	lacking := make([]codec.ShardSet, len(wants))
	var mu sync.Mutex // guards lacking
	for i, w := range wants {
		lacking[i] = w.Shards
		var offers []offer
		for _, o := range g.offers(holders(state, w.CertifiedEpoch), w.Shards, 0) {
			if o.shards = o.shards.Intersect(w.Shards); !o.shards.Empty() {
				offers = append(offers, o)
			}
		}
		missing := func() int {
			mu.Lock()
			defer mu.Unlock()
			return lacking[i].Len()
		}
		jobs[i] = &queryJob{
			job: job{offers: offers, missing: missing}, layout: w.Meta.Layout(), query: protocols.Query{ID: w.Meta.ID(), Axis: w.Axis},
			take: func(_ chain.NodeID, shards codec.ShardSet, data []byte) error {
				if err := liedIfBad(w.Meta.VerifySlivers(w.Axis, sliversOf(w.Meta, w.Axis, shards), data)); err != nil {
					return err
				}
				if err := sink(i, shards, data); err != nil {
					return err
				}
				mu.Lock()
				defer mu.Unlock()
				lacking[i] = lacking[i].Minus(shards)
				return nil
			},
		}
	}
	_, err := g.fetch(ctx, state, jobs, g.copying())
	return lacking, err
}

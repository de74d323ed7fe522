package heal

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
	"github.com/walrusd/walrusd/node/internal/ingest"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// readAfter is the number of failed attempts after which a blob is read whole
// when its symbols do not suffice. A primary sliver takes symbols from two
// thirds of the shards, a read only one third.
const readAfter = 3

// attempt is one try at healing one blob.
type attempt struct {
	task store.Task
	blob custody.Blob
	// owed says that the blob lacked something when the batch began.
	owed  bool
	found gather.Blob
	// lacks is what is still to be fetched, and err why it could not be.
	lacks protocols.Wanted
	err   error
}

// alone reports whether this attempt has a batch to itself, as every fourth does. Members
// answer in order, so one blob on which they all stall makes the blobs after it fail too.
func (a *attempt) alone() bool { return a.task.Attempts%4 == 2 }

// batch is the attempts at some blobs, which share their streams and commits.
type batch struct {
	Config
	view     *follow.View
	attempts []*attempt
	// bytes is what the blobs lack, and retry says that they have failed before.
	bytes int64
	retry bool
	out   *ingest.Buffer
}

// add takes a task unless the batch has no room for it, and reports whether more may fit.
func (b *batch) add(tx *store.Tx, task store.Task) (room bool, err error) {
	blob, err := custody.ReadBlob(tx, task.ID, b.view.Epoch)
	if err != nil {
		return false, err
	}
	a := &attempt{task: task, blob: blob, owed: b.Custodian.Owes(blob, b.view.Owned)}
	if a.alone() && len(b.attempts) > 0 {
		return false, nil
	}
	if a.owed {
		layout, err := codec.NewLayout(b.Custodian.Shards, blob.Size)
		if err != nil {
			return false, err
		}
		a.lacks = blob.Lacks(b.view.Owned)
		if b.bytes += a.lacks.Bytes(layout); b.bytes > batchBytes && len(b.attempts) > 0 {
			return false, nil
		}
	}
	b.attempts = append(b.attempts, a)
	return len(b.attempts) < batchBlobs && !a.alone(), nil
}

// heal tries each way to the missing slivers, the cheapest first.
func (b *batch) heal(ctx context.Context) {
	b.out = b.Writer.NewBuffer(ctx, &b.Stats.Bytes)
	for _, step := range []func(context.Context) error{b.findMetadata, b.transfer, b.recoverSymbols, b.readBlobs, b.decodeOwn} {
		if err := errors.Join(step(ctx), b.out.Flush()); err != nil {
			for _, a := range b.attempts {
				a.err = err
			}
			return
		}
	}
}

func (b *batch) findMetadata(ctx context.Context) error {
	var (
		attempts []*attempt
		ids      []codec.BlobID
	)
	for _, a := range b.attempts {
		if a.owed || a.blob.Disproved && a.blob.CertifiedEpoch() != 0 {
			attempts, ids = append(attempts, a), append(ids, a.task.ID)
		}
	}
	found, err := b.Gatherer.Metadata(ctx, b.view.State, ids)
	if err != nil {
		return err
	}
	b.rebuildMetadata(ctx, attempts, found)
	for i, a := range attempts {
		if a.err = found[i].Err; a.err != nil {
			continue
		}
		meta := found[i].Meta
		// Fetch nothing that there is no room for.
		release, err := b.Writer.Admit(a.lacks.Bytes(meta.Layout()))
		if a.err = err; err != nil {
			continue
		}
		release()
		a.found = gather.Blob{Meta: meta, CertifiedEpoch: a.blob.CertifiedEpoch()}
		if a.owed {
			if err := b.keepMetadata(a); err != nil {
				return err
			}
		}
	}
	return nil
}

// rebuildMetadata computes, from a blob's slivers, the metadata that no member could give.
func (b *batch) rebuildMetadata(ctx context.Context, attempts []*attempt, found []gather.Found) {
	var (
		blobs  []gather.Undescribed
		places []int
	)
	for i, a := range attempts {
		var short *gather.Shortage
		if layout, err := codec.NewLayout(b.Custodian.Shards, a.blob.Size); err == nil && errors.As(found[i].Err, &short) {
			blobs = append(blobs, gather.Undescribed{ID: a.task.ID, Layout: layout, Silent: slices.Collect(maps.Keys(short.Silent))})
			places = append(places, i)
		}
	}
	for i, meta := range b.Gatherer.RebuildMetadata(ctx, b.view.State, blobs) {
		if meta != nil {
			log.Infof("rebuilt the metadata of blob %s from its slivers", meta.ID())
			found[places[i]] = gather.Found{Blob: gather.Blob{Meta: meta}}
		}
	}
}

// keepMetadata stores the node's part, unless the one it has covers its shards.
func (b *batch) keepMetadata(a *attempt) error {
	if part, err := b.Custodian.Store.Metadata(a.task.ID); err == nil {
		if covered, err := codec.PartShards(part, b.Custodian.Shards); err == nil && b.view.Owned.Minus(covered).Empty() {
			return nil
		}
	}
	return b.out.Add(store.Write{ID: a.task.ID, Metadata: b.Writer.Part(a.found.Meta, a.blob.MetadataShards(b.view.Owned))})
}

// fetchable returns the attempts whose blob lacks slivers, has its metadata and is not disproved.
func (b *batch) fetchable() []*attempt {
	var attempts []*attempt
	for _, a := range b.attempts {
		if a.found.Meta != nil && !a.blob.Disproved && !a.lacks.Empty() {
			attempts = append(attempts, a)
		}
	}
	return attempts
}

func (b *batch) sink(wants []gather.Want) gather.Sink {
	return func(i int, shards codec.ShardSet, data []byte) error {
		return b.out.AddCopy(wants[i].Meta.ID(), wants[i].Axis, shards, data)
	}
}

// transfer copies gained shards from their previous owners.
func (b *batch) transfer(ctx context.Context) error {
	state := b.view.State
	if state.Previous == nil {
		return nil
	}
	gained := b.view.Owned.Minus(state.Previous.ShardsOf(b.Custodian.Self))
	var (
		wants    []gather.Want
		attempts []*attempt
	)
	for _, a := range b.fetchable() {
		for axis, lacks := range a.lacks {
			if shards := lacks.Intersect(gained); !shards.Empty() && a.found.CertifiedEpoch < state.Epoch {
				wants, attempts = append(wants, gather.Want{Blob: a.found, Axis: codec.Axis(axis), Shards: shards}), append(attempts, a)
			}
		}
	}
	lacking, err := b.Gatherer.Copy(ctx, state, wants, b.sink(wants))
	if err != nil {
		return err
	}
	for i, w := range wants {
		attempts[i].lacks[w.Axis] = attempts[i].lacks[w.Axis].Minus(w.Shards.Minus(lacking[i]))
	}
	return nil
}

// cheaperToRead compares, in symbols, the traffic of recovery with that of a read.
func (b *batch) cheaperToRead(a *attempt) bool {
	rows, columns := codec.SliversNeeded(b.Custodian.Shards, codec.Primary), codec.SliversNeeded(b.Custodian.Shards, codec.Secondary)
	return a.lacks[codec.Primary].Len()*columns+a.lacks[codec.Secondary].Len()*rows > rows*columns
}

// recoverSymbols recovers secondary slivers first, and commits them before it
// turns to the primary ones: other nodes need them for their own.
func (b *batch) recoverSymbols(ctx context.Context) error {
	for _, axis := range []codec.Axis{codec.Secondary, codec.Primary} {
		var (
			wants    []gather.Want
			attempts []*attempt
		)
		for _, a := range b.fetchable() {
			if !a.lacks[axis].Empty() && !b.cheaperToRead(a) {
				wants, attempts = append(wants, gather.Want{Blob: a.found, Axis: axis, Shards: a.lacks[axis]}), append(attempts, a)
			}
		}
		results, err := b.Gatherer.Recover(ctx, b.view.State, wants, b.sink(wants))
		if err = errors.Join(err, b.out.Flush()); err != nil {
			return err
		}
		for i, a := range attempts {
			if results[i] == nil {
				a.lacks[axis] = codec.ShardSet{}
			} else {
				b.failed(ctx, a, results[i])
			}
		}
	}
	return nil
}

// failed notes why a blob was not healed, and acts on a proof that its writer cheated.
func (b *batch) failed(ctx context.Context, a *attempt, err error) {
	a.err = err
	if inconsistent := new(codec.InconsistentError); errors.As(err, &inconsistent) && inconsistent.Proof != nil {
		b.Raise(ctx, a.found.Meta, inconsistent.Proof)
		a.found.Meta = nil
	}
}

// readBlobs decodes whole blobs: to heal them, or to find again the proof
// against one that the chain has not marked invalid yet.
func (b *batch) readBlobs(ctx context.Context) error {
	for _, a := range b.attempts {
		worthIt := !a.lacks.Empty() && (b.cheaperToRead(a) || a.task.Attempts >= readAfter)
		if a.found.Meta == nil || !worthIt && !a.blob.Disproved {
			continue
		}
		if err := b.readWhole(ctx, a); err != nil {
			b.failed(ctx, a, err)
		}
	}
	return ctx.Err()
}

func (b *batch) readWhole(ctx context.Context, a *attempt) error {
	decoder, err := b.Gatherer.Decoder(ctx, b.view.State, a.found, nil, nil)
	if err != nil {
		return err
	}
	defer func() { _ = decoder.Close() }()
	encoded, err := decoder.Encoded(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = encoded.Close() }()
	return b.keepSlivers(a, encoded)
}

// decodeOwn is the last resort for blobs that the committee could not give: the
// node decodes them from its own slivers, the unreadable ones included.
func (b *batch) decodeOwn(ctx context.Context) error {
	for _, a := range b.attempts {
		unreadable := a.blob.Held.Unreadable[codec.Primary].Union(a.blob.Held.Unreadable[codec.Secondary])
		if !errors.As(a.err, new(*gather.Shortage)) || !a.owed || a.blob.Disproved || unreadable.Empty() {
			continue
		}
		err := b.Custodian.Store.Decode(ctx, a.task.ID, b.Codec, func(blob *io.SectionReader) error {
			layout, err := codec.NewLayout(b.Custodian.Shards, blob.Size())
			if err != nil {
				return err
			}
			encoded, err := codec.Encode(ctx, blob, layout, b.Codec)
			if err != nil {
				return err
			}
			defer func() { _ = encoded.Close() }()
			a.found.Meta = encoded.Metadata()
			return errors.Join(b.keepMetadata(a), b.keepSlivers(a, encoded))
		})
		if err != nil {
			log.Debugf("decode %s from this node's own slivers: %v", a.task.ID, err)
		}
	}
	return ctx.Err()
}

// keepSlivers stores the slivers that the node lacks of a blob that it has decoded.
func (b *batch) keepSlivers(a *attempt, encoded *codec.Encoded) error {
	b.Stats.Decoded.Add(1)
	for _, axis := range []codec.Axis{codec.Secondary, codec.Primary} {
		if err := b.out.AddEncoded(encoded, axis, a.lacks[axis]); err != nil {
			return err
		}
	}
	return nil
}

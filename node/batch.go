package node

import (
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// readAfter is the number of failed attempts after which a blob is read whole
// when its symbols do not suffice. A primary sliver takes symbols from two
// thirds of the shards, a read only one third.
const readAfter = 3

// patient is one blob of a batch.
type patient struct {
	task store.Task
	blob blobState
	// owed says that the blob lacked something when the batch began.
	owed  bool
	found gather.Blob
	// lacks is what is still to be fetched, and err why it could not be.
	lacks protocols.Wanted
	err   error
}

// alone reports whether this attempt has a batch to itself. A helper answers in
// order, so a blob on which all of them stall takes down those that follow it.
func (p *patient) alone() bool { return p.task.Attempts%4 == 2 }

// batch is one attempt at healing some blobs, which share their streams and commits.
type batch struct {
	*core
	view     *view
	patients []*patient
	bytes    int64
	retry    bool
	out      *outbox
}

// add takes a task unless the batch has no room for it, and reports whether more may fit.
func (b *batch) add(tx *store.Tx, task store.Task) (room bool, err error) {
	blob, err := readBlob(tx, task.ID, b.view.epoch)
	if err != nil {
		return false, err
	}
	p := &patient{task: task, blob: blob, owed: b.custodian.config.Owes(blob.Blob, b.view.owned)}
	if p.alone() && len(b.patients) > 0 {
		return false, nil
	}
	if p.owed {
		layout, err := codec.NewLayout(b.shards, blob.Size)
		if err != nil {
			return false, err
		}
		p.lacks = blob.Lacks(b.view.owned)
		if b.bytes += p.lacks.Bytes(layout); b.bytes > batchBytes && len(b.patients) > 0 {
			return false, nil
		}
	}
	b.patients = append(b.patients, p)
	return len(b.patients) < batchBlobs && !p.alone(), nil
}

// heal tries each way to the missing slivers, the cheapest first.
func (b *batch) heal(ctx context.Context) {
	b.out = &outbox{core: b.core, ctx: ctx, committed: &b.stats.healedBytes}
	for _, step := range []func(context.Context) error{b.findMetadata, b.transfer, b.recoverSymbols, b.readBlobs, b.decodeOwn} {
		if err := errors.Join(step(ctx), b.out.flush()); err != nil {
			for _, p := range b.patients {
				p.err = err
			}
			return
		}
	}
}

func (b *batch) findMetadata(ctx context.Context) error {
	var (
		patients []*patient
		ids      []codec.BlobID
	)
	for _, p := range b.patients {
		if p.owed || p.blob.Disproved && p.blob.CertifiedEpoch() != 0 {
			patients, ids = append(patients, p), append(ids, p.task.ID)
		}
	}
	found, err := b.gatherer.Metadata(ctx, b.view.state, ids)
	if err != nil {
		return err
	}
	b.rebuildMetadata(ctx, patients, found)
	for i, p := range patients {
		if p.err = found[i].Err; p.err != nil {
			continue
		}
		meta := found[i].Meta
		// Fetch nothing that there is no room for.
		release, err := b.room.admit(p.lacks.Bytes(meta.Layout()))
		if p.err = err; err != nil {
			continue
		}
		release()
		p.found = gather.Blob{Meta: meta, CertifiedEpoch: p.blob.CertifiedEpoch()}
		if p.owed {
			if err := b.keepMetadata(p); err != nil {
				return err
			}
		}
	}
	return nil
}

// rebuildMetadata gets from their slivers the metadata that was not found.
func (b *batch) rebuildMetadata(ctx context.Context, patients []*patient, found []gather.Found) {
	var (
		blobs  []gather.Undescribed
		places []int
	)
	for i, p := range patients {
		var short *gather.Shortage
		if layout, err := codec.NewLayout(b.shards, p.blob.Size); err == nil && errors.As(found[i].Err, &short) {
			blobs = append(blobs, gather.Undescribed{ID: p.task.ID, Layout: layout, Silent: slices.Collect(maps.Keys(short.Silent))})
			places = append(places, i)
		}
	}
	for i, meta := range b.gatherer.RebuildMetadata(ctx, b.view.state, blobs) {
		if meta != nil {
			log.Infof("rebuilt the metadata of blob %s from its slivers", meta.ID())
			found[places[i]] = gather.Found{Blob: gather.Blob{Meta: meta}}
		}
	}
}

// keepMetadata stores the node's part, unless the one it has covers its shards.
func (b *batch) keepMetadata(p *patient) error {
	if part, err := b.store.Metadata(p.task.ID); err == nil {
		if covered, err := codec.PartShards(part, b.shards); err == nil && b.view.owned.Minus(covered).Empty() {
			return nil
		}
	}
	return b.out.add(store.Write{ID: p.task.ID, Metadata: metadataPart(p.found.Meta, b.view.owned, p.blob)})
}

// treatable returns the patients whose metadata is known and that are not in dispute.
func (b *batch) treatable() []*patient {
	var patients []*patient
	for _, p := range b.patients {
		if p.found.Meta != nil && !p.blob.Disproved && !p.lacks.Empty() {
			patients = append(patients, p)
		}
	}
	return patients
}

func (b *batch) sink(wants []gather.Want) gather.Sink {
	return func(i int, shards codec.ShardSet, data []byte) error {
		return b.out.addCopy(wants[i].Meta.ID(), wants[i].Axis, shards, data)
	}
}

// transfer copies gained shards from their previous owners.
func (b *batch) transfer(ctx context.Context) error {
	state := b.view.state
	if state.Previous == nil {
		return nil
	}
	gained := b.view.owned.Minus(state.Previous.ShardsOf(b.self))
	var (
		wants    []gather.Want
		patients []*patient
	)
	for _, p := range b.treatable() {
		for axis, lacks := range p.lacks {
			if shards := lacks.Intersect(gained); !shards.Empty() && p.found.CertifiedEpoch < state.Epoch {
				wants, patients = append(wants, gather.Want{Blob: p.found, Axis: codec.Axis(axis), Shards: shards}), append(patients, p)
			}
		}
	}
	lacking, err := b.gatherer.Copy(ctx, state, wants, b.sink(wants))
	if err != nil {
		return err
	}
	for i, w := range wants {
		patients[i].lacks[w.Axis] = patients[i].lacks[w.Axis].Minus(w.Shards.Minus(lacking[i]))
	}
	return nil
}

// cheaperToRead compares, in symbols, the traffic of recovery with that of a read.
func (b *batch) cheaperToRead(p *patient) bool {
	rows, columns := codec.SliversNeeded(b.shards, codec.Primary), codec.SliversNeeded(b.shards, codec.Secondary)
	return p.lacks[codec.Primary].Len()*columns+p.lacks[codec.Secondary].Len()*rows > rows*columns
}

// recoverSymbols recovers secondary slivers first, and commits them before it
// turns to the primary ones: other nodes need them for their own.
func (b *batch) recoverSymbols(ctx context.Context) error {
	for _, axis := range []codec.Axis{codec.Secondary, codec.Primary} {
		var (
			wants    []gather.Want
			patients []*patient
		)
		for _, p := range b.treatable() {
			if !p.lacks[axis].Empty() && !b.cheaperToRead(p) {
				wants, patients = append(wants, gather.Want{Blob: p.found, Axis: axis, Shards: p.lacks[axis]}), append(patients, p)
			}
		}
		results, err := b.gatherer.Recover(ctx, b.view.state, wants, b.sink(wants))
		if err = errors.Join(err, b.out.flush()); err != nil {
			return err
		}
		for i, p := range patients {
			if results[i] == nil {
				p.lacks[axis] = codec.ShardSet{}
			} else {
				b.failed(ctx, p, results[i])
			}
		}
	}
	return nil
}

// failed notes why a patient was not healed, and acts on a proof that its writer cheated.
func (b *batch) failed(ctx context.Context, p *patient, err error) {
	p.err = err
	if inconsistent := new(codec.InconsistentError); errors.As(err, &inconsistent) && inconsistent.Proof != nil {
		b.disputes.raise(ctx, p.found.Meta, inconsistent.Proof)
		p.found.Meta = nil
	}
}

// readBlobs decodes whole blobs: to heal them, or to find again the proof
// against one that the chain has not marked invalid yet.
func (b *batch) readBlobs(ctx context.Context) error {
	for _, p := range b.patients {
		worthIt := !p.lacks.Empty() && (b.cheaperToRead(p) || p.task.Attempts >= readAfter)
		if p.found.Meta == nil || !worthIt && !p.blob.Disproved {
			continue
		}
		if err := b.readBlob(ctx, p); err != nil {
			b.failed(ctx, p, err)
		}
	}
	return ctx.Err()
}

func (b *batch) readBlob(ctx context.Context, p *patient) error {
	decoder, err := b.gatherer.Decoder(ctx, b.view.state, p.found, nil, nil)
	if err != nil {
		return err
	}
	defer func() { _ = decoder.Close() }()
	encoded, err := decoder.Encoded(ctx)
	if err != nil {
		return err
	}
	defer func() { _ = encoded.Close() }()
	return b.keepSlivers(p, encoded)
}

// decodeOwn is the last resort for blobs that the committee could not give: the
// node decodes them from its own slivers, the unreadable ones included.
func (b *batch) decodeOwn(ctx context.Context) error {
	options := codec.Options{TempDir: b.tempDir(), Memory: healMemory}
	for _, p := range b.patients {
		unreadable := p.blob.Held.Unreadable[codec.Primary].Union(p.blob.Held.Unreadable[codec.Secondary])
		if !errors.As(p.err, new(*gather.Shortage)) || !p.owed || p.blob.Disproved || unreadable.Empty() {
			continue
		}
		err := b.store.Decode(ctx, p.task.ID, options, func(blob *io.SectionReader) error {
			layout, err := codec.NewLayout(b.shards, blob.Size())
			if err != nil {
				return err
			}
			encoded, err := codec.Encode(ctx, blob, layout, options)
			if err != nil {
				return err
			}
			defer func() { _ = encoded.Close() }()
			p.found.Meta = encoded.Metadata()
			return errors.Join(b.keepMetadata(p), b.keepSlivers(p, encoded))
		})
		if err != nil {
			log.Debugf("decode %s from this node's own slivers: %v", p.task.ID, err)
		}
	}
	return ctx.Err()
}

// keepSlivers stores the slivers that the node lacks of a blob that it has decoded.
func (b *batch) keepSlivers(p *patient, encoded *codec.Encoded) error {
	b.stats.blobsRead.Add(1)
	for _, axis := range []codec.Axis{codec.Secondary, codec.Primary} {
		if err := b.out.addEncoded(encoded, axis, p.lacks[axis]); err != nil {
			return err
		}
	}
	return nil
}

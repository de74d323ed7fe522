package folder

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/folder/internal/tree"
	"github.com/walrusd/walrusd/codec"
)

// packSize is the most that a pack is filled to, unless the network's largest blob is less.
const packSize = 32 << 20

// pack is a pack that a new version may list.
type pack struct {
	manifest.Pack
	// own says that this store made it, or one that was interrupted. Otherwise it is the base's.
	own bool
	// claims are the chunks that the manifest of another machine says it has, until they are checked.
	claims []manifest.Chunk
	// checked says that usable is settled.
	checked, usable bool
	// live is the bytes that the new version needs of it.
	live int64
}

// place is where a chunk is stored.
type place struct {
	pack, offset, length uint32
	live                 bool
}

// packer gives every chunk of a folder's files a place: in a stored pack if one has the same hash, and else in a
// new one. Only contents count, never a file's time or size. It uploads one pack while it fills the next.
type packer struct {
	ctx     context.Context
	cancel  context.CancelFunc
	reader  packReader
	options StoreOptions
	// encryption is nil for a plain folder.
	encryption *encryption
	salt       [16]byte
	limit      int
	total      int64
	done       atomic.Int64

	packs  []*pack
	places map[manifest.Hash]place
	// shares says, after renumber, that the version lists a pack of the base.
	shares bool
	// filling is the last of packs while it is open, and chunks are those in it. last is the buffer of the pack before,
	// which may still be uploading, and spare that of the one before that.
	filling     *draft
	spare, last []byte
	chunks      []manifest.Chunk
	buffer      []byte
	uploaded    []int64

	// uploads runs one at a time. That one has the use of journal and cost, and sets its pack's ID.
	uploads *errgroup.Group
	journal *journal.Journal
	cost    uint64
}

// newPacker returns a packer for about total bytes.
func newPacker(ctx context.Context, r reader, e *encryption, j *journal.Journal, options StoreOptions, shards int, total int64) (*packer, error) {
	p := &packer{reader: packReader{r, e != nil}, encryption: e, journal: j, options: options, total: total, places: map[manifest.Hash]place{}}
	largest := min(packSize, codec.MaxBlobSize(shards))
	if p.limit = int(largest - e.overhead(largest)); p.limit < int(largest/4) {
		return nil, errors.New("this network's blobs are too small for so many recipients; give fewer")
	}
	p.buffer = make([]byte, min(manifest.MaxChunk, (p.limit-manifest.PackHeaderSize)/4))
	ctx, p.cancel = context.WithCancel(ctx)
	p.uploads, p.ctx = errgroup.WithContext(ctx)
	p.uploads.SetLimit(1)
	return p, nil
}

func (p *packer) stop() {
	p.cancel()
	_ = p.uploads.Wait() // finish has returned any error that matters
}

// share offers the packs of the base, under the same numbers. Anyone can hand an account a manifest, so unless
// this machine wrote it, a pack is read back before a file is said to be in it.
func (p *packer) share(base *manifest.Manifest, ours bool, stored func(codec.BlobID) bool) {
	for _, listed := range base.Packs {
		p.packs = append(p.packs, &pack{Pack: listed, checked: !stored(listed.ID)})
	}
	for i := range base.Entries {
		for _, chunk := range base.Entries[i].Chunks {
			if _, known := p.places[chunk.Hash]; known {
				continue
			}
			if p.places[chunk.Hash] = (place{pack: chunk.Pack, offset: chunk.Offset, length: chunk.Length}); !ours {
				p.packs[chunk.Pack].claims = append(p.packs[chunk.Pack].claims, chunk)
			}
		}
	}
}

// resume offers a pack that an interrupted store has completed, if that had the same recipients, or none like this one.
func (p *packer) resume(record journal.Record) {
	chunks, ok := p.encryption.recordedChunks(record)
	if !ok {
		return
	}
	offset := uint32(manifest.PackHeaderSize)
	for _, chunk := range chunks {
		var hash manifest.Hash
		copy(hash[:], chunk.Hash)
		p.places[hash] = place{pack: uint32(len(p.packs)), offset: offset, length: chunk.Length}
		offset += chunk.Length
	}
	p.packs = append(p.packs, &pack{Pack: manifest.Pack{ID: *record.Pack, Size: record.Size}, own: true, checked: true, usable: true})
}

func (p *packer) hasOwn() bool {
	return slices.ContainsFunc(p.packs, func(k *pack) bool { return k.own })
}

// lacksAny reports whether a pack of the base has been found wanting.
func (p *packer) lacksAny() bool {
	return slices.ContainsFunc(p.packs, func(k *pack) bool { return k.checked && !k.usable })
}

func (p *packer) canUse(k *pack) bool {
	if k.checked {
		return k.usable
	}
	k.checked, k.usable, k.claims = true, p.holds(k.Pack, k.claims), nil
	return k.usable
}

// holds reports whether a pack can be opened, and has those chunks.
func (p *packer) holds(pack manifest.Pack, claims []manifest.Chunk) bool {
	if claims == nil {
		_, err := p.reader.find(p.ctx, pack)
		return err == nil
	}
	source, release, err := p.reader.open(p.ctx, pack)
	if err != nil {
		return false
	}
	defer release()
	data := bytes.NewBuffer(make([]byte, 0, source.Size()))
	return source.Read(p.ctx, data) == nil && manifest.IsPack(data.Bytes()) && !slices.ContainsFunc(claims, func(c manifest.Chunk) bool {
		return int(c.Offset+c.Length) > data.Len() || sha256.Sum256(data.Bytes()[c.Offset:][:c.Length]) != c.Hash
	})
}

// addFiles reads every file and gives it its chunks. It returns the indexes of those that failed.
func (p *packer) addFiles(source *tree.Source) (failed []int, err error) {
	for i := range source.Manifest.Entries {
		e := &source.Manifest.Entries[i]
		if e.Kind != manifest.File {
			continue
		}
		ok, err := source.Read(i, p.buffer, func(data []byte) error {
			chunk, err := p.add(data)
			e.Chunks = append(e.Chunks, chunk)
			return err
		})
		if err != nil {
			return nil, err
		} else if !ok {
			e.Chunks, failed = nil, append(failed, i)
		}
	}
	return failed, context.Cause(p.ctx)
}

func (p *packer) add(data []byte) (manifest.Chunk, error) {
	hash := sha256.Sum256(data)
	at, known := p.places[hash]
	if !known || int(at.length) != len(data) || !p.canUse(p.packs[at.pack]) {
		return p.put(hash, data)
	}
	if !at.live {
		at.live = true
		p.places[hash] = at
		p.packs[at.pack].live += int64(at.length)
	}
	p.advance(int64(len(data)))
	return at.chunk(hash), context.Cause(p.ctx)
}

func (at place) chunk(hash manifest.Hash) manifest.Chunk {
	return manifest.Chunk{Hash: hash, Pack: at.pack, Offset: at.offset, Length: at.length}
}

func (p *packer) advance(n int64) {
	if done := p.done.Add(n); p.options.Progress != nil {
		p.options.Progress(client.Uploading, done, p.total)
	}
}

// put appends a chunk to the open pack.
func (p *packer) put(hash manifest.Hash, data []byte) (manifest.Chunk, error) {
	if p.filling != nil && p.filling.size+len(data) > p.limit {
		p.flush()
	}
	if p.filling == nil {
		room := min(int64(p.limit), p.total+int64(manifest.PackHeaderSize))
		var err error
		if p.filling, err = p.encryption.newPack(slices.Grow(p.spare[:0], int(room+p.encryption.overhead(room))), p.salt); err != nil {
			return manifest.Chunk{}, err
		}
		p.packs = append(p.packs, &pack{own: true, checked: true, usable: true})
	}
	at := place{pack: uint32(len(p.packs) - 1), offset: uint32(p.filling.size), length: uint32(len(data)), live: true}
	p.filling.add(data)
	p.places[hash], p.chunks = at, append(p.chunks, at.chunk(hash))
	return at.chunk(hash), context.Cause(p.ctx)
}

// flush starts the upload of the open pack, once that of the one before has ended.
func (p *packer) flush() {
	if p.filling == nil {
		return
	}
	payload := int64(p.filling.size - manifest.PackHeaderSize)
	k, data, chunks := p.packs[len(p.packs)-1], p.filling.finish(manifest.MayBePack), p.chunks
	k.Size, p.uploaded = int64(len(data)), append(p.uploaded, int64(len(data)))
	p.uploads.Go(func() error { return p.upload(k, data, chunks, payload) })
	p.filling, p.spare, p.last, p.chunks = nil, p.last, data, nil
}

func (p *packer) upload(k *pack, data []byte, chunks []manifest.Chunk, payload int64) error {
	var counted atomic.Int64
	count := func(n int64) { p.advance(n - counted.Swap(n)) }
	if p.options.DryRun {
		count(payload)
		return nil
	}
	options := p.options.forBlob(func(id codec.BlobID) error { return p.journal.Add(journal.Record{Begun: &id}) })
	options.Attributes = nil
	options.Progress = func(phase client.Phase, done, total int64) {
		if phase == client.Uploading {
			count(int64(float64(payload) * min(float64(done)/float64(max(total, 1)), 1)))
		}
	}
	stored, err := p.reader.blobs.Store(p.ctx, bytes.NewReader(data), k.Size, options)
	if err != nil {
		return fmt.Errorf("store a pack: %w", err)
	}
	k.ID, p.cost = stored.ID, p.cost+stored.Cost
	record, err := p.encryption.record(k.Pack, chunks)
	if err == nil {
		err = p.journal.Add(record)
	}
	count(payload)
	return err
}

// mostlyDead reports whether the new version needs under half of a pack of the base.
func (p *packer) mostlyDead(k *pack) bool {
	return !k.own && 2*k.live < k.Size-int64(manifest.PackHeaderSize)-p.encryption.overhead(k.Size)
}

// finish packs again what is left alive in packs that are mostly dead, and waits for the last upload.
func (p *packer) finish(source *tree.Source) error {
	for i := range source.Manifest.Entries {
		var offset int64
		for n, chunk := range source.Manifest.Entries[i].Chunks {
			moved, err := p.move(source, i, offset, chunk)
			if err != nil {
				return err
			}
			source.Manifest.Entries[i].Chunks[n], offset = moved, offset+int64(chunk.Length)
		}
	}
	p.flush()
	err := p.uploads.Wait()
	p.spare, p.last, p.places = nil, nil, nil
	return err
}

func (p *packer) move(source *tree.Source, file int, offset int64, chunk manifest.Chunk) (manifest.Chunk, error) {
	if !p.mostlyDead(p.packs[chunk.Pack]) {
		return chunk, nil
	}
	if at := p.places[chunk.Hash]; p.packs[at.pack].own {
		return at.chunk(chunk.Hash), nil
	}
	// If the file has changed since it was read, the chunk stays where it is.
	data := p.buffer[:chunk.Length]
	if same := source.ReadAt(file, data, offset) == nil && sha256.Sum256(data) == chunk.Hash; !same {
		return chunk, nil
	}
	p.advance(-int64(len(data)))
	return p.put(chunk.Hash, data)
}

// renumber returns the packs that the version lists, and makes the chunks refer to that list. It has all of the
// store's own packs, even one that no file needs any more, so that they go when the version does.
func (p *packer) renumber(entries []manifest.Entry) (listed []manifest.Pack) {
	needed := make([]bool, len(p.packs))
	for i := range entries {
		for _, chunk := range entries[i].Chunks {
			needed[chunk.Pack] = true
		}
	}
	numbers, byID := make([]uint32, len(p.packs)), map[codec.BlobID]uint32{}
	for i, k := range p.packs {
		if !needed[i] && !k.own {
			continue
		}
		// A pack that was lost and made again is in the journal twice. In a dry run, new packs have no ID.
		number, seen := byID[k.ID]
		if !seen || p.options.DryRun {
			number, listed = uint32(len(listed)), append(listed, k.Pack)
		}
		numbers[i], byID[k.ID], p.shares = number, number, p.shares || !k.own
	}
	for i := range entries {
		for n := range entries[i].Chunks {
			entries[i].Chunks[n].Pack = numbers[entries[i].Chunks[n].Pack]
		}
	}
	return listed
}

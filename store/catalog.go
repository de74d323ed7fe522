package store

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// The tables of a catalog.
const (
	tableFinds    kv.Table = "finds"    // blob shards size kind source offset → the rest of a find
	tableOutcomes kv.Table = "outcomes" // blob → why it was not given, or nothing if it was
)

// catalog is Salvage's list of the extents in some directories, by blob. It is on
// disk, so that memory does not grow with their number.
type catalog struct {
	db      *kv.DB
	sources []source
	numbers map[source]int // the positions in sources
	pending []find

	seen map[string]stamp // the files as they were last read
	// gaps is the paths that may hold blobs which the catalog lacks, and why.
	gaps map[string]error
}

// source is a payload file.
type source struct {
	path string
	seed payload.Seed
}

// find is an extent in a source. In a catalog all of its shards count as live, since
// bytes that pass their checksums are right whether or not their node has dropped them.
type find struct {
	entry
	source
	shards int
}

func openCatalog(path string) (*catalog, error) {
	proceed := func() error { return nil }
	db, err := kv.Open(path, kv.Hooks{BeforeCommit: proceed, AfterCommit: proceed, MakeRoom: func() bool { return false }})
	if err != nil {
		return nil, err
	}
	if err := db.Update(func(tx *kv.Tx) error { tx.Create(tableFinds); tx.Create(tableOutcomes); return nil }); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &catalog{db: db, numbers: map[source]int{}, seen: map[string]stamp{}, gaps: map[string]error{}}, nil
}

func (c *catalog) add(f find) error {
	if c.pending = append(c.pending, f); len(c.pending) < 8*maxListed {
		return nil
	}
	return c.flush()
}

func (c *catalog) flush() error {
	defer func() { c.pending = c.pending[:0] }()
	// bbolt moves all of a leaf for each key that does not go to its end.
	slices.SortStableFunc(c.pending, func(a, b find) int { return bytes.Compare(a.id[:], b.id[:]) })
	return c.db.Update(func(tx *kv.Tx) error {
		for _, f := range c.pending {
			number, ok := c.numbers[f.source]
			if !ok {
				number = len(c.sources)
				c.sources, c.numbers[f.source] = append(c.sources, f.source), number
			}
			key := f.id[:]
			for _, n := range []int64{int64(f.shards), f.blobSize, int64(f.kind), int64(number), f.at.Offset} {
				key = binary.BigEndian.AppendUint64(key, uint64(n))
			}
			tx.Put(tableFinds, key, record{}.number(int64(f.at.Root)).number(f.unit).shards(f.written))
		}
		return nil
	})
}

// next returns the finds of the first blob after a key that has not been given,
// and the key to go on from. There are none at the end.
func (c *catalog) next(from []byte) (finds []find, after []byte, err error) {
	err = c.db.View(func(tx *kv.Tx) error {
		for key, value := range tx.ScanFrom(tableFinds, nil, from) {
			k, v := parser{rest: key}, parser{rest: value}
			var f find
			if f.id = k.id(); len(finds) > 0 && f.id != finds[0].id {
				break
			}
			if outcome := tx.Get(tableOutcomes, f.id[:]); outcome != nil && len(outcome) == 0 {
				continue
			}
			f.shards, f.blobSize, f.kind = int(k.fixed64()), int64(k.fixed64()), kind(k.fixed64())
			f.source, f.at.Offset = c.sources[k.fixed64()], int64(k.fixed64())
			f.at.Root, f.unit, f.written = v.uvarint(), v.number(maxNumber), v.shards()
			f.live = f.written
			finds, after = append(finds, f), append(f.id[:], 0xff)
		}
		return nil
	})
	return finds, after, err
}

// read adds what is in the directories, and reports whether anything in them has
// changed since the last call.
func (c *catalog) read(ctx context.Context, dirs []string) (changed bool, err error) {
	fresh := func(path string) bool {
		before, ok := c.seen[path]
		c.seen[path] = stampOf(path)
		changed = changed || !ok || before != c.seen[path]
		return !ok || before != c.seen[path]
	}
	for _, dir := range dirs {
		// dir may be a data directory, a payload folder, or hold several of those.
		files, err := listFiles(dir)
		err = cmp.Or(files.add(dir, maxNesting+1), err)
		if err == nil && len(files) == 0 {
			err = errors.New("it has no payload files")
		}
		if delete(c.gaps, dir); err != nil {
			c.gaps[dir] = err
		}
		homes := map[string]bool{dir: true} // the folders that may have an index
		for _, id := range slices.Sorted(maps.Keys(files)) {
			slices.Sort(files[id])
			files[id] = slices.Compact(files[id])
			for _, path := range files[id] {
				homes[filepath.Dir(filepath.Dir(path))] = true
				if fresh(path) {
					if err := cmp.Or(ctx.Err(), c.readFile(path)); err != nil {
						return changed, err
					}
				}
			}
		}
		for _, home := range slices.Sorted(maps.Keys(homes)) {
			entries, _ := os.ReadDir(home) // no index is needed
			for _, entry := range entries {
				name := entry.Name()
				if path := filepath.Join(home, name); strings.HasPrefix(name, "index") && strings.HasSuffix(name, ".db") && fresh(path) {
					if err := c.readIndex(ctx, path, files); err != nil {
						return changed, err
					}
				}
			}
		}
	}
	return changed, c.flush()
}

// readFile adds what a payload file says that it holds.
func (c *catalog) readFile(path string) error {
	f := openScan(path)
	defer f.Close()
	delete(c.gaps, path)
	found, gap := f.identify()
	add := func(entries []entry) (err error) {
		for _, e := range entries {
			err = cmp.Or(err, c.add(find{e, source{path, found.seed}, found.shards}))
		}
		return err
	}
	switch {
	case errors.Is(gap, fs.ErrNotExist): // a running node has compacted it
		return nil
	case errors.Is(gap, errNoDescription) && f.blank():
		return nil
	case errors.Is(gap, errNoDescription):
		gap = errors.New("it is damaged, or of format 1, which needs the index.db of its data directory")
	case gap != nil:
	case found.bare:
		var toc *contents
		if toc, gap = readContents(path); toc != nil {
			if !toc.complete || stampOf(path).size > toc.fileSize {
				gap = errors.New("its table of contents does not cover all of it")
			}
			if err := add(toc.entries); err != nil {
				return err
			}
		}
	default:
		var heard pieces
		for run, entries := range f.described(found.seed, nil) {
			heard = heard.with(run)
			if err := add(entries); err != nil {
				return err
			}
		}
		if gap = f.trouble; f.Short() {
			gap = errors.New("it is cut short")
		} else if len(heard) != 1 || heard[0].first != 0 || f.exceeds(heard) {
			gap = cmp.Or(gap, errors.New("part of it is damaged"))
		}
	}
	if gap != nil {
		c.gaps[path] = plain(gap)
	}
	return nil
}

// readIndex adds what can be read of an index. That is all that describes version
// 1 files, and it names the blobs of files that are missing or damaged.
func (c *catalog) readIndex(ctx context.Context, path string, files listing) error {
	file, err := os.Open(path)
	if err != nil {
		return nil //nolint:nilerr // the files that needed it are gaps
	}
	defer file.Close()
	index, err := kv.Peek(file)
	if err != nil {
		return nil //nolint:nilerr // likewise
	}
	meta, _ := readMeta(index)
	network, damage := parseBinding(meta[string(keyNetwork)])
	if _, err := parseIdentity(path, nil, func(key []byte) []byte { return meta[string(key)] }); errors.Is(err, ErrNewerFormat) {
		c.gaps[path] = err
		return nil
	} else if damage != nil {
		return nil //nolint:nilerr // likewise
	}
	salted := func(id fileID) payload.Seed { return payload.SaltedSeed(meta[string(keySalt)], uint64(id)) }
	records, damage := readFileRecords(index, salted)
	home, current := filepath.Dir(path), filepath.Base(path) == indexName
	paths := func(id fileID) []string {
		return slices.DeleteFunc(slices.Clone(files[id]), func(path string) bool {
			rel, err := filepath.Rel(home, path)
			return err != nil || !filepath.IsLocal(rel)
		})
	}

	var blob Blob
	var failure error
	err = index.Scan(tableBlobs, func(key, value []byte) (err error) {
		if failure = cmp.Or(failure, ctx.Err()); failure != nil || len(key) <= idSize {
			return nil //nolint:nilerr // failure is returned below
		}
		if key[idSize] == tagBlob {
			blob, err = parseBlob(codec.BlobID(key), value)
		}
		if key[idSize] != tagExtent {
			return err
		}
		e, err := parseExtent(key, value)
		if err != nil || e.id != blob.ID || !(entry{e, blob.Size}).fits(network.shards) {
			return boltfile.Damagedf("an extent has no blob")
		}
		seed, places := salted(e.file), paths(e.file)
		if f, ok := records[e.file]; ok {
			seed = f.seed
		}
		if len(places) == 0 && current {
			places = []string{filepath.Join(home, payloadName, e.file.name())}
		}
		for _, path := range places {
			failure = cmp.Or(failure, c.add(find{entry{e, blob.Size}, source{path, seed}, network.shards}))
		}
		return nil
	})
	if failure != nil || err != nil || damage != nil {
		return failure
	}
	for id, f := range records {
		for _, path := range paths(id) {
			if current && stampOf(path).size <= f.size {
				delete(c.gaps, path) // whatever is lost in it is known by name
			}
		}
	}
	return nil
}

// settle records what has become of blobs: nil for one that was given.
func (c *catalog) settle(outcomes map[codec.BlobID]error) error {
	defer clear(outcomes)
	return c.db.Update(func(tx *kv.Tx) error {
		for id, why := range outcomes {
			var text []byte
			if why != nil {
				text = fmt.Append(nil, why)
			}
			tx.Put(tableOutcomes, id[:], text)
		}
		return nil
	})
}

// failures calls visit for each blob that was not given.
func (c *catalog) failures(visit func(codec.BlobID, error)) error {
	return c.db.View(func(tx *kv.Tx) error {
		for id, why := range tx.Scan(tableOutcomes, nil) {
			if len(why) > 0 {
				visit(codec.BlobID(id), errors.New(string(why)))
			}
		}
		return nil
	})
}

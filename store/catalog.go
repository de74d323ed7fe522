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
	tableExtents  kv.Table = "extents"  // root page, sliver size, shards written
	tableOutcomes kv.Table = "outcomes" // why it was not salvaged, or nothing if it was
)

// catalog is Salvage's list of the extents in some directories, by blob. It is on
// disk, so that memory does not grow with their number.
type catalog struct {
	db      *kv.DB
	sources []source
	numbers map[source]int  // the index of each in sources
	pending []sourcedExtent // added, and not yet in db

	seen map[string]stamp // the files as they were last read
	// gaps has the paths that may hold blobs which the catalog lacks, each with the reason.
	gaps map[string]error
}

// source is a payload file.
type source struct {
	path string
	seed payload.Seed
}

// sourcedExtent is an extent with all that it takes to read it without an index. In a catalog all
// its shards count as live: bytes that pass their checksums are right even if their node dropped
// them.
type sourcedExtent struct {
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
	if err := db.Update(func(tx *kv.Tx) error { tx.Create(tableExtents); tx.Create(tableOutcomes); return nil }); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return &catalog{db: db, numbers: map[source]int{}, seen: map[string]stamp{}, gaps: map[string]error{}}, nil
}

func (c *catalog) add(f sourcedExtent) error {
	if c.pending = append(c.pending, f); len(c.pending) < 8*maxListed {
		return nil
	}
	return c.flush()
}

func (c *catalog) flush() error {
	defer func() { c.pending = c.pending[:0] }()
	// Sorted keys are faster to insert: bbolt shifts a whole leaf for a key that is not its last.
	slices.SortStableFunc(c.pending, func(a, b sourcedExtent) int { return bytes.Compare(a.id[:], b.id[:]) })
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
			tx.Put(tableExtents, key, record{}.number(int64(f.at.Root)).number(f.unit).shards(f.written))
		}
		return nil
	})
}

// next returns the extents of the first blob from a key on that has not been salvaged yet, and the
// key to continue from. At the end of the catalog it returns no extents.
func (c *catalog) next(from []byte) (extents []sourcedExtent, after []byte, err error) {
	err = c.db.View(func(tx *kv.Tx) error {
		for key, value := range tx.ScanFrom(tableExtents, nil, from) {
			k, v := parser{rest: key}, parser{rest: value}
			var f sourcedExtent
			if f.id = k.id(); len(extents) > 0 && f.id != extents[0].id {
				break
			}
			if outcome := tx.Get(tableOutcomes, f.id[:]); outcome != nil && len(outcome) == 0 {
				continue
			}
			f.shards, f.blobSize, f.kind = int(k.fixed64()), int64(k.fixed64()), kind(k.fixed64())
			f.source, f.at.Offset = c.sources[k.fixed64()], int64(k.fixed64())
			f.at.Root, f.unit, f.written = v.uvarint(), v.number(maxNumber), v.shards()
			f.live = f.written
			extents, after = append(extents, f), append(f.id[:], 0xff)
		}
		return nil
	})
	return extents, after, err
}

// read adds the extents in the directories, and reports whether any file has changed since the last
// call.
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
		dataDirs := map[string]bool{dir: true} // the folders that may have an index
		for _, id := range slices.Sorted(maps.Keys(files)) {
			slices.Sort(files[id])
			files[id] = slices.Compact(files[id])
			for _, path := range files[id] {
				dataDirs[filepath.Dir(filepath.Dir(path))] = true
				if fresh(path) {
					if err := cmp.Or(ctx.Err(), c.readFile(path)); err != nil {
						return changed, err
					}
				}
			}
		}
		for _, dataDir := range slices.Sorted(maps.Keys(dataDirs)) {
			entries, _ := os.ReadDir(dataDir) // salvage can do without an index
			for _, entry := range entries {
				name := entry.Name()
				if path := filepath.Join(dataDir, name); strings.HasPrefix(name, "index") && strings.HasSuffix(name, ".db") && fresh(path) {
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
			err = cmp.Or(err, c.add(sourcedExtent{e, source{path, found.seed}, found.shards}))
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
	case found.version1:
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
		var intact pieces
		for run, entries := range f.described(found.seed, nil) {
			intact = intact.with(run)
			if err := add(entries); err != nil {
				return err
			}
		}
		if gap = f.readErr; f.Short() {
			gap = errors.New("it is cut short")
		} else if len(intact) != 1 || intact[0].first != 0 || f.hasRunOutside(intact) {
			gap = cmp.Or(gap, errors.New("part of it is damaged"))
		}
	}
	if gap != nil {
		c.gaps[path] = notIndexDamage(gap)
	}
	return nil
}

// readIndex adds the extents that can be read of an index. An index is the only description of a
// version 1 file without a table of contents, and it names the blobs of missing or damaged files.
func (c *catalog) readIndex(ctx context.Context, path string, files filePaths) error {
	file, err := os.Open(path)
	if err != nil {
		return nil //nolint:nilerr // readFile has put the files that need this index in gaps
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
	dataDir, current := filepath.Dir(path), filepath.Base(path) == indexName
	paths := func(id fileID) []string {
		return slices.DeleteFunc(slices.Clone(files[id]), func(path string) bool {
			rel, err := filepath.Rel(dataDir, path)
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
		seed, movedPaths := salted(e.file), paths(e.file)
		if f, ok := records[e.file]; ok {
			seed = f.seed
		}
		if len(movedPaths) == 0 && current {
			movedPaths = []string{filepath.Join(dataDir, payloadName, e.file.name())}
		}
		for _, path := range movedPaths {
			failure = cmp.Or(failure, c.add(sourcedExtent{entry{e, blob.Size}, source{path, seed}, network.shards}))
		}
		return nil
	})
	if failure != nil || err != nil || damage != nil {
		return failure
	}
	for id, f := range records {
		for _, path := range paths(id) {
			if current && endsWithin(path, f.size) {
				delete(c.gaps, path) // the index names every blob in this file
			}
		}
	}
	return nil
}

// putOutcomes records why each blob was not salvaged, or nil if it was, and clears the map.
func (c *catalog) putOutcomes(outcomes map[codec.BlobID]error) error {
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

// failures calls visit for each blob that was not salvaged.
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

package store

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/kv"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// maxVerified is the size up to which Open reads all of an index.
const maxVerified = 16 << 20

// diagnosis is the state of a data directory that no Store has open. examine fills it in.
type diagnosis struct {
	dir string
	// owner is the peer ID that the directory must belong to, or nil to accept any.
	owner *string
	// thorough asks to read the whole index even if it is larger than maxVerified.
	thorough bool

	indexed bool // there is an index with tables
	binding      // from the index or, failing that, from the payload
	files   filePaths
	// records has the index's record of each payload file, or is nil if any could not be read.
	records map[fileID]fileRecord
	// minorDamage is damage to the index that does not keep it from being opened.
	minorDamage error
	// rebuild is why the index has to be made anew, or nil.
	rebuild error
}

// examine reads the directory and changes nothing. It fails if the directory cannot be opened, not
// even with a rebuilt index.
func (d *diagnosis) examine() (err error) {
	damage := kv.Inspect(filepath.Join(d.dir, indexName), d.readIndex)
	if damage != nil && !errors.Is(damage, boltfile.ErrDamaged) {
		return damage
	}
	if _, err := os.Lstat(filepath.Join(d.dir, rebuildName)); err == nil && d.indexed {
		d.minorDamage = cmp.Or(d.minorDamage, boltfile.Damagedf("an earlier run has met damage in it"))
	}
	if d.files, err = listFiles(d.dir); err != nil && (damage != nil || !d.indexed) {
		return err
	}
	switch {
	case damage == nil && d.minorDamage != nil:
		// Keep a slightly damaged index as long as a rebuilt one would lack some payload files.
		if err != nil || !d.describesAll() {
			d.minorDamage = fmt.Errorf("%s is %w. It is used as it is until all payload files are there and those of format 1 have their tables of contents; "+
				"the start after that rebuilds it, and so does one that finds it renamed", filepath.Join(d.dir, indexName), notIndexDamage(d.minorDamage))
			return nil
		}
		damage = d.minorDamage
	case damage == nil && !d.indexed && len(d.files) > 0:
		damage = errors.New("missing or empty")
	case damage == nil:
		return nil
	}
	d.rebuild = fmt.Errorf("%s is %w", filepath.Join(d.dir, indexName), notIndexDamage(damage))
	if len(d.files) == 0 && d.records != nil && d.describesAll() {
		return nil // the store holds no bytes, so an empty index loses none
	}
	return d.readLabels()
}

// describesAll reports whether an index rebuilt from the payload folder would lose nothing. A
// missing file that has notes is no obstacle, since it is adopted when it returns, as long as some
// other file is there to name the network.
func (d *diagnosis) describesAll() bool {
	for _, f := range d.records {
		if f.live > 0 && (f.needsContents || len(d.files) == 0) {
			return false
		}
	}
	return true
}

func (d *diagnosis) readIndex(f *kv.File) error {
	d.indexed = true
	meta, damage := readMeta(f)
	version, err := parseIdentity(d.dir, d.owner, func(key []byte) []byte { return meta[string(key)] })
	if b, err := parseBinding(meta[string(keyNetwork)]); err == nil {
		d.binding = b
	}
	if err != nil && !errors.Is(err, boltfile.ErrDamaged) {
		return err
	}
	if damage != nil || err != nil {
		return cmp.Or(damage, err)
	}
	records, err := readFileRecords(f, nil)
	if err != nil {
		return err
	}
	d.records = records
	for _, table := range tables {
		if table == tableUnreadable && version == 1 || table != tableValues && !d.thorough && f.Size() > maxVerified {
			continue
		}
		if err := f.Scan(table, func(_, _ []byte) error { return nil }); errors.Is(err, boltfile.ErrDamaged) {
			d.minorDamage = err
		} else if err != nil {
			return err
		}
	}
	return nil
}

// readMeta returns what is intact of tableMeta.
func readMeta(f *kv.File) (map[string][]byte, error) {
	meta := map[string][]byte{}
	return meta, f.Scan(tableMeta, func(key, value []byte) error { meta[string(key)] = bytes.Clone(value); return nil })
}

// readFileRecords returns what is intact of tableFiles. salted is as for parseFile.
func readFileRecords(f *kv.File, salted func(fileID) payload.Seed) (map[fileID]fileRecord, error) {
	records := map[fileID]fileRecord{}
	return records, f.Scan(tableFiles, func(key, value []byte) error {
		p := parser{rest: key}
		id := fileID(p.fixed64())
		record, err := parseFile(id, value, salted)
		if err == nil {
			records[id] = record
		}
		return err
	})
}

// readLabels sets d.binding from the notes of the payload files, or says why it cannot. If the
// owner has files of several networks, it takes the one that the index names, or else the one with
// the most bytes.
func (d *diagnosis) readLabels() error {
	sizes := map[label]int64{}
	var otherOwner string
	var readErr error
	blank := true
	for _, id := range slices.Sorted(maps.Keys(d.files)) {
		for _, path := range d.files[id] {
			f := openScan(path)
			found, err := f.identify()
			blank = blank && f.blank()
			f.Close()
			switch {
			case errors.Is(err, ErrNewerFormat):
				return fmt.Errorf("%s: %w", path, err)
			case errors.Is(err, errNoDescription):
			case err != nil:
				readErr = notIndexDamage(err)
			case d.owner != nil && found.owner != *d.owner:
				otherOwner = found.owner
			case d.network == "" || found.binding == d.binding:
				sizes[found.label] += stampOf(path).size
			}
		}
	}
	folder := filepath.Join(d.dir, payloadName)
	switch {
	case len(sizes) > 0:
		d.binding = slices.MaxFunc(slices.Collect(maps.Keys(sizes)), func(a, b label) int {
			return cmp.Or(cmp.Compare(sizes[a], sizes[b]), cmp.Compare(a.network, b.network))
		}).binding
		return nil
	case readErr != nil:
		return fmt.Errorf("%w, and cannot be rebuilt until the payload files can be read: %w", d.rebuild, readErr)
	case otherOwner != "":
		return wrongOwner(d.dir, otherOwner, *d.owner)
	case blank && !d.indexed && stampOf(filepath.Join(d.dir, indexName)).size == 0:
		d.rebuild = nil // the files were created, and never written
		return nil
	case blank:
		return fmt.Errorf("%w: %w, and %s has no files to rebuild it from. If they are on a disk that is not mounted, or in another folder, put them back. "+
			"If this node held no blobs, give %s another name and start again", ErrDamagedIndex, d.rebuild, folder, indexName)
	}
	return fmt.Errorf("%w: %w, and cannot be rebuilt, because the files in %s are of format 1, which does not say what they hold, or are damaged. "+
		"Keep the directory as it is, and restore %s from a backup; `walrusd salvage` gives the blobs that what is left of it still names. "+
		"A node whose network has other members can also heal from them, with a new --data-dir and --join", ErrDamagedIndex, d.rebuild, folder, indexName)
}

// Inspect checks the data directory of a stopped node, and changes nothing. It
// reads all of the index, and looks for the payload files without reading them.
// It returns nil for a directory that is sound, or has no store yet. Otherwise
// the error says what is wrong and what the next start will do about it. It wraps
// ErrDamagedIndex, ErrNewerFormat or ErrLocked where those apply.
func Inspect(dir string) error {
	d := diagnosis{dir: dir, thorough: true}
	err := d.examine()
	switch {
	case errors.Is(err, kv.ErrLocked):
		return errLocked(dir)
	case err != nil:
		return err
	case d.rebuild != nil:
		next := diagnosis{dir: dir}
		if next.examine() == nil && next.rebuild == nil {
			return fmt.Errorf("%w: %w; once the node has met the damage, the start after that rebuilds the index. To have it done at the next start, create an empty file %s",
				ErrDamagedIndex, d.rebuild, filepath.Join(dir, rebuildName))
		}
		return fmt.Errorf("%w: %w; the next start rebuilds it from the payload files", ErrDamagedIndex, d.rebuild)
	case d.minorDamage != nil:
		return fmt.Errorf("%w: %w", ErrDamagedIndex, d.minorDamage)
	}
	var lacking []string
	var live int64
	for _, id := range slices.Sorted(maps.Keys(d.records)) {
		f := d.records[id]
		if f.live > 0 && !slices.ContainsFunc(d.files[id], func(path string) bool { return stampOf(path).size >= f.size }) {
			lacking, live = append(lacking, id.name()), live+f.live
		}
	}
	if len(lacking) == 0 {
		return nil
	}
	return fmt.Errorf("payload files are missing from %s, or cut short: %d with %d bytes of slivers, the first %s. If they are on a disk that is not mounted, or in another folder, put them back. "+
		"The node starts without them, heals what other nodes can give, and reads them again when they return", filepath.Join(dir, payloadName), len(lacking), live, lacking[0])
}

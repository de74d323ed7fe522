package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
	"github.com/walrusd/walrusd/store/internal/payload"
)

// label names the node and the network that a payload file belongs to.
type label struct {
	owner string
	binding
}

// entry is an extent with the size of its blob, as a note records it.
type entry struct {
	extent
	blobSize int64
}

// description is the text of a payload.Note. In the note of a run, the entries have no root page,
// and their offsets count from the end of the note.
type description struct {
	label
	// fileSize is 0 in the note of a run. In a table of contents it is the size that the index had
	// recorded for the payload file, and so says how much of the file is described.
	fileSize int64
	entries  []entry
}

func (d description) encode() []byte {
	r := record{}.number(formatVersion).text([]byte(d.owner)).text(d.binding.encode()).number(d.fileSize)
	for _, e := range d.entries {
		r = append(r, e.id[:]...).number(e.blobSize).number(int64(e.kind)).number(e.at.Offset).number(int64(e.at.Root))
		r = r.number(e.unit).shards(e.written).shards(e.written.Minus(e.live))
	}
	return r
}

var errNoDescription = errors.New("no description")

func parseDescription(text []byte) (d description, err error) {
	p := parser{rest: text}
	if version := p.number(maxNumber); version > formatVersion {
		return d, fmt.Errorf("%w: a payload file has version %d and this walrusd reads up to %d; upgrade walrusd", ErrNewerFormat, version, formatVersion)
	}
	d.owner = string(p.text())
	d.binding, err = parseBinding(p.text())
	d.fileSize = p.number(maxNumber)
	for p.more() && !p.bad {
		var e entry
		e.id, e.blobSize, e.kind = p.id(), p.number(maxNumber), kind(p.number(int64(kindMetadata)))
		e.at.Offset, e.at.Root, e.unit, e.written = p.number(maxOffset), p.uvarint(), p.number(maxNumber), p.shards()
		e.live = e.written.Minus(p.shards())
		p.bad = p.bad || !e.fits(d.shards)
		d.entries = append(d.entries, e)
	}
	if err != nil || p.bad || d.network == "" || d.shards < codec.MinShards {
		return description{}, errNoDescription
	}
	return d, nil
}

// fits reports whether the entry could be part of a blob on that many shards.
func (e entry) fits(shards int) bool {
	if e.kind == kindMetadata {
		return e.unit > 0 && e.unit <= maxMetadata && e.written == metadataShards
	}
	layout, err := codec.NewLayout(shards, e.blobSize)
	return err == nil && e.unit == int64(layout.SliverSize(codec.Axis(e.kind))) && e.written.Minus(codec.ShardRange(0, shards)).Empty()
}

// describeRun returns the text of the note for a run of drafts.
func (s *Store) describeRun(drafts []*draft) []byte {
	d := description{label: s.label(), entries: make([]entry, len(drafts))}
	var at payload.Address
	for i, draft := range drafts {
		e := draft.entry
		e.at, e.live = at, e.written
		d.entries[i], at = e, at.Plus(e.bytes(e.written))
	}
	return d.encode()
}

// scan is a payload file that is being read without the index.
type scan struct {
	*payload.Reader
	path string
	runs []payload.Run
	// readErr is a read that failed while runs was listed, so that runs may be incomplete.
	readErr error
}

// openScan lists a file's runs. The caller closes the result.
func openScan(path string) *scan {
	f := &scan{Reader: payload.Open(path, 0), path: path}
	f.runs, f.readErr = f.Runs()
	return f
}

// fileIdentity is what a payload file's notes say of the file as a whole.
type fileIdentity struct {
	label
	seed payload.Seed
	// version1 says that the runs have no notes, and that the identity is from a table of contents.
	version1 bool
}

// identify returns the file's identity. It fails with errNoDescription if no note is intact.
func (f *scan) identify() (fileIdentity, error) {
	notes, err := payload.ReadContents(contentsPath(f.path))
	if len(notes) > 0 && f.Matches(f.runs, notes[0].Seed) {
		d, err := parseDescription(notes[0].Text)
		return fileIdentity{d.label, notes[0].Seed, true}, err
	}
	for i, run := range f.runs {
		if note, ok := f.Note(run, func(seed payload.Seed) bool { return f.Matches(f.runs[i:], seed) }); ok {
			d, err := parseDescription(note.Text)
			return fileIdentity{d.label, note.Seed, false}, err
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return fileIdentity{}, cmp.Or(f.readErr, err, errNoDescription)
}

// blank reports whether the file was created and never written.
func (f *scan) blank() bool { return len(f.runs) == 0 && endsWithin(f.path, 4*boltfile.PageSize) }

// endsWithin reports whether a payload file has nothing but padding after its first size bytes.
func endsWithin(path string, size int64) bool {
	if stampOf(path).size <= size {
		return true
	}
	unpadded, err := payload.UnpaddedSize(path)
	return err == nil && unpadded <= size
}

// hasRunOutside reports whether one of the file's runs starts outside the pieces p.
func (f *scan) hasRunOutside(p pieces) bool {
	return slices.ContainsFunc(f.runs, func(run payload.Run) bool { return !p.has(run.First) })
}

// hasSeed reports whether the file was written with that seed, which is what identifies a file.
func (f *scan) hasSeed(seed payload.Seed) bool {
	if len(f.runs) == 0 {
		return false
	}
	_, noted := f.Note(f.runs[0], func(s payload.Seed) bool { return s == seed })
	return noted || f.Matches(f.runs, seed)
}

// described yields the pieces and the extents of each run that has an intact note. It skips the
// runs that start in known.
func (f *scan) described(seed payload.Seed, known pieces) iter.Seq2[pieceRange, []entry] {
	return func(yield func(pieceRange, []entry) bool) {
		var last pieceRange // f.runs lists a run whose branch page is lost several times
		for _, run := range f.runs {
			if known.has(run.First) || last.has(run.First) {
				continue
			}
			note, ok := f.Note(run, func(s payload.Seed) bool { return s == seed })
			if !ok {
				continue
			}
			d, err := parseDescription(note.Text)
			if err != nil {
				continue
			}
			for i := range d.entries {
				d.entries[i].at = note.Data(run).Plus(d.entries[i].at.Offset)
			}
			if last = (pieceRange{note.First, note.First + note.Count}); !yield(last, d.entries) {
				return
			}
		}
	}
}

// contents is a version 1 file's table of contents.
type contents struct {
	seed     payload.Seed
	fileSize int64
	entries  []entry
	complete bool
}

// readContents returns what is intact of the table of contents of a payload
// file, or nil if that is nothing.
func readContents(path string) (*contents, error) {
	notes, err := payload.ReadContents(contentsPath(path))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if len(notes) == 0 {
		return nil, err
	}
	c := &contents{seed: notes[0].Seed, complete: int64(len(notes)) == notes[0].Count}
	for _, note := range notes {
		d, err := parseDescription(note.Text)
		if err != nil {
			c.complete = false
			continue
		}
		c.fileSize, c.entries = d.fileSize, append(c.entries, d.entries...)
	}
	return c, err
}

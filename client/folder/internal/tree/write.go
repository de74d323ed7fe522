package tree

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/internal/disk"
)

// Want is a chunk that a file on disk still lacks.
type Want struct {
	Chunk *manifest.Chunk
	entry int
	at    int64
}

// Writer gives a tree back. Call Plan, then Put or Fail for each chunk wanted, and then Finish.
//
// A file is written under a hidden name, and gets its own only when it is whole. So whatever has its name is
// complete, and a later Writer takes up what an interrupted one has left.
type Writer struct {
	// Written counts the files written, and Present those that were there already.
	Written, Present int

	m         *manifest.Manifest
	cursor    cursor
	top       int
	tag       string
	overwrite bool
	report    Report
	states    []state
	// replaces has what Plan found in an entry's place, and may be overwritten. Nothing else ever is: on a file
	// system that ignores case, it may be another entry of this tree.
	replaces map[int]fs.FileInfo
	buffer   []byte
}

type state struct {
	lacking int32
	// begun says that a folder was made by this Writer, or that a file has its hidden name.
	begun bool
	// settled says that nothing more is to be done, since the entry is complete or has been reported.
	settled bool
}

// NewWriter prepares to write the entry top into dir: a folder's contents, or else the one file or link. tag
// tells this manifest's hidden files from others'.
func NewWriter(dir string, m *manifest.Manifest, top int, tag string, overwrite bool, report Report) (*Writer, error) {
	base, perm := int(m.Entries[top].Parent), fs.FileMode(0o777)
	if e := &m.Entries[top]; e.Kind == manifest.Dir {
		base, perm = top, fs.FileMode(e.Perm)|0o700
	}
	if err := os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o777); err != nil {
		return nil, err
	}
	if err := os.Mkdir(dir, perm); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, err
	}
	if info, err := os.Stat(dir); err == nil && !info.IsDir() {
		return nil, fmt.Errorf("%s is not a folder; name one to write into", dir)
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, err
	}
	return &Writer{
		m: m, cursor: cursor{m, []openFolder{{base, root}}}, top: top, tag: tag, overwrite: overwrite, report: report,
		states: make([]state, len(m.Entries)), replaces: map[int]fs.FileInfo{},
	}, nil
}

// Close closes the folders that are open.
func (w *Writer) Close() { w.cursor.closeFrom(0) }

func (w *Writer) hiddenName(index int) string { return fmt.Sprintf(".walrus-%s-%d.part", w.tag, index) }

// fail reports an entry, and gives up on it and all that it contains. It returns an error if going on is useless.
func (w *Writer) fail(index int, err error) error {
	if disk.IsFull(err) {
		return fmt.Errorf("cannot write %s: %w; make room, and the same command goes on from here", w.m.Path(index), cause(err))
	}
	if !w.states[index].settled {
		w.report(w.m.Path(index), cause(err))
	}
	for i := index; i < int(w.m.Entries[index].End); i++ {
		w.states[i].settled = true
	}
	return nil
}

// Plan makes the folders, and returns the chunks that are not on the disk yet, in the order of the tree.
func (w *Writer) Plan(ctx context.Context) (wants []Want, err error) {
	for i := w.top; i < int(w.m.Entries[w.top].End); i++ {
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		if i == w.cursor.open[0].index || w.states[i].settled {
			continue
		}
		lacking, err := w.plan(i)
		if err == nil {
			wants = append(wants, lacking...)
		} else if err := w.fail(i, err); err != nil {
			return nil, err
		}
	}
	return wants, nil
}

func (w *Writer) plan(index int) ([]Want, error) {
	e, s := &w.m.Entries[index], &w.states[index]
	if !filepath.IsLocal(e.Name) || filepath.Base(e.Name) != e.Name {
		return nil, errors.New("this system does not allow its name")
	}
	dir, err := w.cursor.dir(int(e.Parent))
	if err != nil {
		return nil, err
	}
	inNewFolder := w.states[e.Parent].begun
	var there fs.FileInfo
	if !inNewFolder {
		if there, err = dir.Lstat(e.Name); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	switch {
	case there == nil:
	case there.IsDir() && e.Kind == manifest.Dir:
		return nil, nil
	case there.IsDir():
		return nil, errors.New("a folder is there, and is never replaced; move it away")
	case w.isPresent(dir, e, there):
		if s.settled = true; e.Kind == manifest.File {
			w.Present++
		}
		return nil, nil
	case !w.overwrite:
		return nil, ErrExists
	case e.Kind == manifest.Dir:
		if err := dir.Remove(e.Name); err != nil {
			return nil, err
		}
	default:
		w.replaces[index] = there
	}
	switch e.Kind {
	case manifest.Dir:
		s.begun = true
		return nil, dir.Mkdir(e.Name, fs.FileMode(e.Perm)|0o700)
	case manifest.Link:
		return nil, nil
	}
	var partial *os.File
	if !inNewFolder && len(e.Chunks) > 1 {
		if partial, _, err = openFile(dir, w.hiddenName(index), os.O_RDWR); err == nil {
			defer partial.Close()
			s.begun = true
		}
	}
	wants := w.lacking(partial, e, index)
	if s.lacking = int32(len(wants)); len(wants) == 0 {
		return nil, w.write(index, nil, 0)
	}
	return wants, nil
}

// isPresent reports whether a file or link is already what e says. Without leave to overwrite, the contents are enough.
func (w *Writer) isPresent(dir *os.Root, e *manifest.Entry, there fs.FileInfo) bool {
	if e.Kind == manifest.Link {
		target, err := dir.Readlink(e.Name)
		return err == nil && target == e.Target
	}
	if e.Kind != manifest.File || there.Size() != e.Size ||
		w.overwrite && (!there.ModTime().Equal(e.ModTime()) || uint16(there.Mode()&0o100) != e.Perm&0o100) {
		return false
	}
	f, _, err := openFile(dir, e.Name, os.O_RDONLY)
	if err != nil {
		return false
	}
	defer f.Close()
	return len(w.lacking(f, e, 0)) == 0
}

// lacking returns the chunks of e that f does not hold. f may be nil.
func (w *Writer) lacking(f *os.File, e *manifest.Entry, index int) (wants []Want) {
	if f != nil && w.buffer == nil {
		w.buffer = make([]byte, manifest.MaxChunk)
	}
	var at int64
	for i := range e.Chunks {
		p, held := &e.Chunks[i], false
		if f != nil {
			_, err := f.ReadAt(w.buffer[:p.Length], at)
			held = err == nil && sha256.Sum256(w.buffer[:p.Length]) == p.Hash
		}
		if !held {
			wants = append(wants, Want{p, index, at})
		}
		at += int64(p.Length)
	}
	return wants
}

// Put writes a chunk, and names its file if that is then whole. It returns an error only if going on is useless.
func (w *Writer) Put(want Want, data []byte) error {
	if w.states[want.entry].settled {
		return nil
	}
	if sha256.Sum256(data) != want.Chunk.Hash {
		return w.fail(want.entry, errors.New("its pack does not hold what the manifest says"))
	}
	w.states[want.entry].lacking--
	if err := w.write(want.entry, data, want.at); err != nil {
		return w.fail(want.entry, err)
	}
	return nil
}

// Fail reports that a chunk cannot be had. What its file has so far stays under the hidden name.
func (w *Writer) Fail(want Want, err error) error { return w.fail(want.entry, err) }

func (w *Writer) write(index int, data []byte, at int64) error {
	e, s, hidden := &w.m.Entries[index], &w.states[index], w.hiddenName(index)
	dir, err := w.cursor.dir(int(e.Parent))
	if err != nil {
		return err
	}
	var f *os.File
	if s.begun {
		f, _, err = openFile(dir, hidden, os.O_WRONLY)
	} else {
		err = createAnew(dir, hidden, func() (err error) {
			f, err = dir.OpenFile(hidden, os.O_WRONLY|os.O_CREATE|os.O_EXCL|nonblock, fs.FileMode(e.Perm)|0o600)
			return err
		})
	}
	if err != nil {
		return err
	}
	s.begun = true
	if _, err = f.WriteAt(data, at); err == nil && s.lacking == 0 {
		err = complete(f, e)
	}
	if err = cmp.Or(err, f.Close()); err != nil || s.lacking > 0 {
		return err
	}
	// A file system that cannot keep the time still gets the bytes.
	timeErr := dir.Chtimes(hidden, time.Time{}, e.ModTime())
	if err = w.name(dir, index); err != nil {
		return err
	}
	if w.Written++; timeErr != nil {
		return fmt.Errorf("it is written, but without its time: %w", cause(timeErr))
	}
	s.settled = true
	return nil
}

// createAnew calls create, which fails if the hidden name is taken, and removes what an earlier run has left there.
func createAnew(dir *os.Root, hidden string, create func() error) error {
	err := create()
	if errors.Is(err, fs.ErrExist) {
		if err = dir.Remove(hidden); err == nil {
			err = create()
		}
	}
	return err
}

// complete cuts off what an earlier run's file may have too much, and takes back the permissions that writing needed.
func complete(f *os.File, e *manifest.Entry) error {
	if len(e.Chunks) > 1 {
		if err := f.Truncate(e.Size); err != nil {
			return err
		}
	}
	if e.Perm&0o600 != 0o600 {
		info, err := f.Stat()
		if err != nil {
			return err
		}
		_ = f.Chmod(info.Mode() & fs.FileMode(e.Perm)) // some file systems have no permissions
	}
	return syncFile(f)
}

// name moves an entry from its hidden name to its own.
func (w *Writer) name(dir *os.Root, index int) error {
	name, hidden := w.m.Entries[index].Name, w.hiddenName(index)
	there, err := dir.Lstat(name)
	if planned := w.replaces[index]; errors.Is(err, fs.ErrNotExist) || err == nil && planned != nil && os.SameFile(planned, there) {
		err = dir.Rename(hidden, name)
	} else if err == nil {
		err = ErrExists
	}
	if err != nil {
		_ = dir.Remove(hidden)
	}
	return err
}

// Finish makes the links, gives the folders their times, and syncs the disk.
func (w *Writer) Finish(ctx context.Context) error {
	// Going backwards reaches a folder after all that it contains.
	for i := int(w.m.Entries[w.top].End) - 1; i >= w.top; i-- {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if w.states[i].settled {
			continue
		}
		if err := w.finish(i); err != nil {
			if err := w.fail(i, err); err != nil {
				return err
			}
		}
	}
	return w.Sync()
}

// Sync puts what has been written on the disk.
func (w *Writer) Sync() error { return syncAll(w.cursor.open[0].root) }

func (w *Writer) finish(index int) error {
	e := &w.m.Entries[index]
	if e.Kind == manifest.Dir {
		dir, err := w.cursor.dir(index)
		if err != nil {
			return err
		}
		if err := dir.Chtimes(".", time.Time{}, e.ModTime()); w.states[index].begun {
			return err // a folder that was there already may be another user's
		}
		return nil
	}
	if e.Kind == manifest.File {
		return errors.New("some of its chunks were not fetched")
	}
	dir, err := w.cursor.dir(int(e.Parent))
	if err != nil {
		return err
	}
	hidden := w.hiddenName(index)
	if err := createAnew(dir, hidden, func() error { return dir.Symlink(e.Target, hidden) }); err != nil {
		return err
	}
	setLinkTime(dir, hidden, e.ModTime())
	return w.name(dir, index)
}

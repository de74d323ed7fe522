package tree

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
)

// Filter says what a scan passes over in silence.
type Filter struct {
	// Patterns are those of folder.StoreOptions.Exclude.
	Patterns []string
	// Dir, if set, is a folder.
	Dir fs.FileInfo
}

// Check returns an error if a pattern is malformed.
func (f Filter) Check() error {
	for _, pattern := range f.Patterns {
		if _, err := path.Match(pattern, ""); err != nil || strings.Trim(pattern, "/") == "" {
			return fmt.Errorf("%q is not a pattern such as *.tmp, build/ or docs/draft-?", pattern)
		}
	}
	return nil
}

func (f Filter) excludes(at string, isDir bool) bool {
	return slices.ContainsFunc(f.Patterns, func(pattern string) bool {
		pattern, onlyDirs := strings.CutSuffix(pattern, "/")
		subject := at
		if !strings.Contains(pattern, "/") {
			subject = path.Base(at)
		}
		matches, _ := path.Match(strings.TrimPrefix(strings.TrimPrefix(pattern, "./"), "/"), subject)
		return matches && (isDir || !onlyDirs)
	})
}

// Source is a tree that has been scanned, and whose files can be read.
type Source struct {
	// Manifest has the entries. The files have the size that the scan saw, and no chunks.
	Manifest *manifest.Manifest

	cursor cursor
	filter Filter
	report Report
	// archive has the files, in place of cursor, after ScanArchive.
	archive *archive
}

// Scan lists the tree under dir. It reports, and leaves out, what it cannot read and what cannot be stored.
func Scan(ctx context.Context, dir string, filter Filter, report Report) (*Source, error) {
	info, err := os.Stat(dir)
	if err != nil {
		return nil, cause(err)
	} else if !info.IsDir() {
		return nil, errors.New("it is not a folder")
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return nil, cause(err)
	}
	m := &manifest.Manifest{Entries: []manifest.Entry{{Kind: manifest.Dir}}}
	m.Entries[0].SetInfo(info)
	s := &Source{Manifest: m, cursor: cursor{m, []openFolder{{0, root}}}, filter: filter, report: report}
	names, err := readNames(root)
	if err == nil {
		err = s.scan(ctx, root, "", names, 1)
	}
	if err != nil {
		s.Close()
		return nil, cause(err)
	}
	m.Index()
	return s, nil
}

// Close closes the folders that are open.
func (s *Source) Close() { s.cursor.closeFrom(0) }

func readNames(dir *os.Root) ([]string, error) {
	f, err := dir.Open(".")
	if err != nil {
		return nil, err
	}
	defer f.Close()
	names, err := f.Readdirnames(0)
	slices.Sort(names)
	return slices.Compact(names), err // a folder that changes meanwhile can give a name twice
}

func (s *Source) scan(ctx context.Context, dir *os.Root, prefix string, names []string, depth uint16) error {
	for _, name := range names {
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		at := prefix + name
		info, err := dir.Lstat(name)
		if s.filter.excludes(at, err == nil && info.IsDir()) || err == nil && s.filter.Dir != nil && os.SameFile(info, s.filter.Dir) {
			continue
		}
		e := manifest.Entry{Name: name, Depth: depth}
		var inner *os.Root
		var innerNames []string
		switch {
		case err != nil:
		case info.Mode().IsRegular():
			e.Kind, e.Size = manifest.File, info.Size()
		case info.Mode()&fs.ModeSymlink != 0:
			e.Kind = manifest.Link
			e.Target, err = dir.Readlink(name)
		case info.IsDir():
			e.Kind = manifest.Dir
			if inner, err = descend(dir, name); err == nil {
				innerNames, err = readNames(inner)
			}
		case info.Mode()&fs.ModeIrregular != 0: // such as a file that Windows keeps in a cloud, whose owner expects it to be stored
			err = errors.New("it is of a kind that cannot be stored")
		default:
			err = ErrSpecial
		}
		if err == nil && (len(name) > manifest.MaxName || len(e.Target) > manifest.MaxTarget || depth > manifest.MaxDepth) {
			err = fmt.Errorf("a name has at most %d bytes, a link's target %d, and a path %d names", manifest.MaxName, manifest.MaxTarget, manifest.MaxDepth)
		}
		var fatal error
		if err != nil {
			s.report(at, cause(err))
		} else if len(s.Manifest.Entries) == manifest.MaxEntries {
			fatal = fmt.Errorf("it has over %d entries; store its subfolders one by one, or exclude some", manifest.MaxEntries)
		} else {
			e.SetInfo(info)
			s.Manifest.Entries = append(s.Manifest.Entries, e)
			if inner != nil {
				fatal = s.scan(ctx, inner, at+"/", innerNames, depth+1)
			}
		}
		if inner != nil {
			_ = inner.Close()
		}
		if fatal != nil {
			return fatal
		}
	}
	return nil
}

// Read passes a file to each, in chunks of len(buffer), and sets the entry's size, permissions and time to those
// of the bytes read. If the file cannot be read, or changes meanwhile, it reports that and returns false. The
// error is one of each.
func (s *Source) Read(index int, buffer []byte, each func(chunk []byte) error) (ok bool, err error) {
	e := &s.Manifest.Entries[index]
	if s.archive != nil {
		err = s.archive.read(index, e.Size, buffer, each)
		return err == nil, err
	}
	leaveOut := func(err error) (bool, error) {
		s.report(s.Manifest.Path(index), cause(err))
		return false, nil
	}
	f, before, err := s.open(e)
	if err != nil {
		return leaveOut(err)
	}
	defer f.Close()
	// Asking for one byte more than the size finds the end, and a file that grows does not hold the store up.
	var size int64
	for rest := io.LimitReader(f, before.Size()+1); err == nil; {
		var n int
		if n, err = io.ReadFull(rest, buffer); n > 0 {
			if err := each(buffer[:n]); err != nil {
				return false, err
			}
		}
		size += int64(n)
	}
	if !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF) {
		return leaveOut(err)
	}
	after, err := f.Stat()
	if err != nil {
		return leaveOut(err)
	}
	if size != before.Size() || size != after.Size() || !after.ModTime().Equal(before.ModTime()) || changeTime(after) != changeTime(before) {
		return leaveOut(ErrChanged)
	}
	e.SetInfo(before)
	e.Size = size
	return true, nil
}

// ReadAt fills buffer from a file, whatever it holds by now.
func (s *Source) ReadAt(index int, buffer []byte, offset int64) error {
	if s.archive != nil {
		return s.archive.readAt(index, buffer, offset)
	}
	f, _, err := s.open(&s.Manifest.Entries[index])
	if err != nil {
		return err
	}
	defer f.Close()
	_, err = f.ReadAt(buffer, offset)
	return err
}

func (s *Source) open(e *manifest.Entry) (*os.File, fs.FileInfo, error) {
	dir, err := s.cursor.dir(int(e.Parent))
	if err != nil {
		return nil, nil, err
	}
	return openFile(dir, e.Name, os.O_RDONLY)
}

package tree

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
)

// ErrBadArchive means that an archive is malformed, or describes no tree that can be stored.
var ErrBadArchive = errors.New("the archive cannot be stored as a folder")

// The bounds of an archive, which others may have written: its entries, and the bytes of their names and targets.
const (
	MaxArchiveEntries = 100_000
	maxArchiveText    = 8 << 20
)

const tarBlock = 512

// archive has the files of a Source that is not on the disk.
type archive struct {
	content io.ReaderAt
	// offsets says, for each of the manifest's entries, where its bytes begin.
	offsets []int64
}

func (a *archive) read(index int, size int64, buffer []byte, each func(chunk []byte) error) error {
	for done := int64(0); done < size; {
		chunk := buffer[:min(int64(len(buffer)), size-done)]
		if err := a.readAt(index, chunk, done); err != nil {
			return err
		}
		if err := each(chunk); err != nil {
			return err
		}
		done += int64(len(chunk))
	}
	return nil
}

func (a *archive) readAt(index int, buffer []byte, offset int64) error {
	if n, err := a.content.ReadAt(buffer, a.offsets[index]+offset); n < len(buffer) {
		return fmt.Errorf("read the archive: %w", err)
	}
	return nil
}

// member is an entry of an archive, with those within it.
type member struct {
	entry  manifest.Entry
	offset int64
	// listed says that the archive has a header for it. A folder needs none.
	listed bool
	within map[string]*member
}

// outline is the tree that an archive's headers have described so far.
type outline struct {
	top           member
	entries, text int
}

// ScanArchive is Scan for a tar archive, whose paths start within the folder. No path in it is ever given to the
// file system. A folder that has no header of its own gets the time of the newest thing in it.
func ScanArchive(ctx context.Context, content io.ReaderAt, size int64, filter Filter, report Report) (*Source, error) {
	var (
		o       = outline{top: *newFolderMember("", 0)}
		section = io.NewSectionReader(content, 0, size)
		headers = tar.NewReader(section)
		end     int64
	)
	for ctx.Err() == nil {
		header, err := headers.Next()
		offset, _ := section.Seek(0, io.SeekCurrent) // it cannot fail
		switch {
		case errors.Is(err, io.EOF) && offset-end >= 2*tarBlock:
			s := &Source{Manifest: new(manifest.Manifest), archive: &archive{content: content}, filter: filter, report: report}
			s.addMember(&o.top, "")
			s.Manifest.Index()
			return s, nil
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
			// Package tar takes an archive that stops between two files for complete.
			return nil, fmt.Errorf("%w: it is cut short, or is no tar archive", ErrBadArchive)
		case errors.As(err, new(*fs.PathError)):
			return nil, fmt.Errorf("read the archive: %w", err)
		case err != nil:
			return nil, fmt.Errorf("%w: it is damaged, compressed, or no tar archive (%w)", ErrBadArchive, err)
		}
		if err := o.add(header, offset); err != nil {
			return nil, fmt.Errorf("%w: %.200q: %w", ErrBadArchive, header.Name, err)
		}
		if end = offset; header.Typeflag == tar.TypeReg {
			end += header.Size
		}
	}
	return nil, context.Cause(ctx)
}

func newFolderMember(name string, depth uint16) *member {
	return &member{entry: manifest.Entry{Kind: manifest.Dir, Name: name, Depth: depth, Perm: 0o755}}
}

func (o *outline) add(header *tar.Header, offset int64) error {
	var e manifest.Entry
	switch header.Typeflag {
	case tar.TypeXGlobalHeader:
		return nil
	case tar.TypeDir:
		e.Kind = manifest.Dir
	case tar.TypeReg:
		e.Kind, e.Size = manifest.File, header.Size
	case tar.TypeSymlink:
		if e.Kind, e.Target = manifest.Link, strings.Clone(header.Linkname); e.Target == "" || len(e.Target) > manifest.MaxTarget {
			return fmt.Errorf("a link's target has 1 to %d bytes", manifest.MaxTarget)
		}
	case tar.TypeChar, tar.TypeBlock, tar.TypeFifo: // these have no Kind, and addMember reports them
	default:
		return errors.New("it is a hard link, a sparse file or of an unknown kind; make the archive with --hard-dereference and without --sparse")
	}
	for key := range header.PAXRecords {
		if strings.HasPrefix(key, "GNU.sparse.") {
			return errors.New("it is a sparse file; make the archive without --sparse")
		}
	}
	o.text += len(e.Target)
	m, err := o.reach(header.Name, header.ModTime)
	if err != nil {
		return err
	} else if m.listed || e.Kind != manifest.Dir && (m.within != nil || m == &o.top) {
		return errors.New("another entry has the same path")
	}
	e.Name, e.Depth = m.entry.Name, m.entry.Depth
	e.SetInfo(header.FileInfo())
	m.entry, m.offset, m.listed = e, offset, true
	return nil
}

// reach returns the member at a path. It makes those on the way that are missing, as folders.
func (o *outline) reach(path string, modified time.Time) (*member, error) {
	if strings.HasPrefix(path, "/") {
		return nil, errors.New("a path must start within the folder")
	}
	m := &o.top
	for name := range strings.SplitSeq(path, "/") {
		switch {
		case name == "" || name == ".":
			continue
		case name == "..":
			return nil, errors.New("a path must stay within the folder")
		case m.entry.Kind != manifest.Dir:
			return nil, errors.New("it lies within something that is no folder")
		case len(name) > manifest.MaxName || m.entry.Depth == manifest.MaxDepth:
			return nil, fmt.Errorf("a name has at most %d bytes, and a path %d names", manifest.MaxName, manifest.MaxDepth)
		}
		if !m.listed && modified.After(m.entry.ModTime()) {
			m.entry.Seconds, m.entry.Nanos = modified.Unix(), uint32(modified.Nanosecond())
		}
		if m.within == nil {
			m.within = map[string]*member{}
		}
		if m.within[name] == nil {
			name = strings.Clone(name) // so that it does not keep the whole header in memory
			m.within[name] = newFolderMember(name, m.entry.Depth+1)
			o.entries, o.text = o.entries+1, o.text+len(name)
		}
		m = m.within[name]
	}
	if o.entries > MaxArchiveEntries || o.text > maxArchiveText {
		return nil, fmt.Errorf("there are over %d entries, or %d bytes of names; store the subfolders one by one", MaxArchiveEntries, maxArchiveText)
	}
	return m, nil
}

// addMember appends m and what it contains to the manifest.
func (s *Source) addMember(m *member, prefix string) {
	s.Manifest.Entries, s.archive.offsets = append(s.Manifest.Entries, m.entry), append(s.archive.offsets, m.offset)
	for _, name := range slices.Sorted(maps.Keys(m.within)) {
		switch inner := m.within[name]; {
		case s.filter.excludes(prefix+name, inner.entry.Kind == manifest.Dir):
		case inner.entry.Kind == 0:
			s.report(prefix+name, ErrSpecial)
		default:
			s.addMember(inner, prefix+name+"/")
		}
	}
}

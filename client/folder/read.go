package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"slices"
	"time"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

// Folder is a version whose manifest has been read and checked. It is safe for concurrent use, and holds only memory.
//
// Its methods take paths with slashes, from the top of the folder, which is "" or ".". They follow no link. Names
// are the bytes that the file system had, which need not be UTF-8 and may be control characters.
type Folder struct {
	Summary

	packs    packReader
	manifest *manifest.Manifest
}

// Open reads a folder's manifest. An encrypted folder needs one of the identities: that of c's account is used only if
// it is among them. Open fails with ErrNotFolder, ErrNewerFormat, ErrEncrypted, or an error of client.Client.Read or
// client.Blob.Decrypt.
func Open(ctx context.Context, c *client.Client, id codec.BlobID, identities ...age.Identity) (*Folder, error) {
	return reader{c, identities}.folder(ctx, id)
}

// Open is the function Open, with the identity of c's account.
func (c *Client) Open(ctx context.Context, id codec.BlobID) (*Folder, error) {
	return c.own.folder(ctx, id)
}

// Entry is a file, a folder or a symbolic link.
type Entry struct {
	Path string
	// Mode has the permissions, and fs.ModeDir or fs.ModeSymlink.
	Mode    fs.FileMode
	ModTime time.Time
	// Size is that of a file, and Target that of a link.
	Size   int64
	Target string
}

func (f *Folder) entry(index int) Entry {
	e := &f.manifest.Entries[index]
	mode := fs.FileMode(e.Perm)
	switch e.Kind {
	case manifest.Dir:
		mode |= fs.ModeDir
	case manifest.Link:
		mode |= fs.ModeSymlink
	}
	return Entry{Path: f.manifest.Path(index), Mode: mode, ModTime: e.ModTime(), Size: e.Size, Target: e.Target}
}

func (f *Folder) find(path string) (int, error) {
	index, ok := f.manifest.Find(path)
	if !ok {
		return 0, fmt.Errorf("%.200q in the folder %s: %w", path, f.ID, fs.ErrNotExist)
	}
	return index, nil
}

// Stat returns the entry at a path, or fs.ErrNotExist.
func (f *Folder) Stat(path string) (Entry, error) {
	index, err := f.find(path)
	if err != nil {
		return Entry{}, err
	}
	return f.entry(index), nil
}

// List yields what the folder at path contains, in the byte order of the names; if deep is set, each subfolder is
// followed by what it contains. For a file or a link it yields that alone.
func (f *Folder) List(path string, deep bool) (iter.Seq[Entry], error) { return f.list(path, "", deep) }

// ListAfter is List, not deep, for the names that sort after that one.
func (f *Folder) ListAfter(path, name string) (iter.Seq[Entry], error) {
	return f.list(path, name, false)
}

func (f *Folder) list(path, after string, deep bool) (iter.Seq[Entry], error) {
	top, err := f.find(path)
	if err != nil {
		return nil, err
	}
	entries, first := f.manifest.Entries, top
	if entries[top].Kind == manifest.Dir {
		first++
	}
	for after != "" && first < int(entries[top].End) && entries[first].Name <= after {
		first = int(entries[first].End)
	}
	return func(yield func(Entry) bool) {
		for i := first; i < int(entries[top].End) && yield(f.entry(i)); {
			if deep {
				i++
			} else {
				i = int(entries[i].End)
			}
		}
	}, nil
}

// File is a regular file of a folder. It does not keep the Folder in memory.
type File struct {
	Entry
	// Packs are the blobs that hold its bytes, and PackSize the size of the largest.
	Packs    []codec.BlobID
	PackSize int64

	packs   packReader
	extents []extent
}

// maxExtents bounds the memory of a File and the requests of one read, whatever a manifest says. A file of 128 GiB has as many.
const maxExtents = 4096

// ErrScattered means that a file is in too many pieces for File. Extract has no such limit.
var ErrScattered = errors.New("the file is too large or too scattered to be read by ranges")

// extent is bytes of a file that lie together in a pack.
type extent struct {
	pack           manifest.Pack
	offset, length int64
}

// File returns the regular file at a path.
func (f *Folder) File(path string) (*File, error) {
	index, err := f.find(path)
	if err != nil {
		return nil, err
	}
	file := &File{Entry: f.entry(index), packs: f.packs}
	if !file.Mode.IsRegular() {
		return nil, fmt.Errorf("%.200q is a folder or a link, and not a file", path)
	}
	for _, p := range f.manifest.Entries[index].Chunks {
		next := extent{f.manifest.Packs[p.Pack], int64(p.Offset), int64(p.Length)}
		if n := len(file.extents) - 1; n >= 0 && file.extents[n].pack == next.pack && file.extents[n].offset+file.extents[n].length == next.offset {
			file.extents[n].length += next.length
			continue
		}
		if len(file.extents) == maxExtents {
			return nil, fmt.Errorf("%w: %.200q lies in more than %d places; `walrus read --recursive` gives it", ErrScattered, path, maxExtents)
		}
		file.extents, file.Packs, file.PackSize = append(file.extents, next), append(file.Packs, next.pack.ID), max(file.PackSize, next.pack.Size)
	}
	slices.SortFunc(file.Packs, func(a, b codec.BlobID) int { return bytes.Compare(a[:], b[:]) })
	file.Packs = slices.Compact(file.Packs)
	return file, nil
}

// ReadRange writes length bytes from offset to w. It fetches only the slivers that cover them, and checks each
// against its pack's ID. After an error w may have got the first part.
func (f *File) ReadRange(ctx context.Context, w io.Writer, offset, length int64) error {
	if offset < 0 || length < 0 || offset > f.Size || length > f.Size-offset {
		return fmt.Errorf("%w: %d bytes from offset %d were asked for, and the file has %d", client.ErrBadRange, length, offset, f.Size)
	}
	for _, r := range f.extents {
		skip := min(offset, r.length)
		take := min(length, r.length-skip)
		if offset, length = offset-skip, length-take; take == 0 {
			continue
		}
		if err := f.packs.read(ctx, r.pack, w, r.offset+skip, take); err != nil {
			return err
		}
	}
	return nil
}

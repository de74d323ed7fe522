// Package manifest is the stored format of a folder: the manifest, which lists the tree, and the packs, which hold
// the files' bytes. It does no I/O. Start with Manifest and Parse; docs/folders.md has the bytes.
package manifest

import (
	"crypto/sha256"
	"io/fs"
	"iter"
	"slices"
	"strings"
	"time"

	"github.com/walrusd/walrusd/codec"
)

// Version is the newest version of the format, and the one that is written.
const Version = 1

// The bounds of the format. Parse refuses what exceeds them.
const (
	MaxSize     = 256 << 20
	MaxEntries  = 2_000_000
	MaxDepth    = 512
	MaxName     = 1024
	MaxTarget   = 4096
	MaxPackSize = 64 << 20
	MaxChunk    = 4 << 20
	// MaxRecipient is the bytes of one recipient's text.
	MaxRecipient = 4096
)

// Kind says what an entry is.
type Kind uint8

// The kinds of entry.
const (
	Dir Kind = iota + 1
	File
	Link
)

// Hash is the SHA-256 of a chunk.
type Hash = [sha256.Size]byte

// Pack is a blob that holds chunks.
type Pack struct {
	ID   codec.BlobID
	Size int64
}

// Chunk is a stretch of a file's bytes, which lies within one pack. Pack is an index into Head.Packs.
type Chunk struct {
	Hash                 Hash
	Pack, Offset, Length uint32
}

// Entry is a folder, a file or a symbolic link.
type Entry struct {
	// Name is the file system's bytes. It is empty only for the top folder.
	Name string
	// Target is set for a link, and Chunks and Size for a file.
	Target string
	Chunks []Chunk
	Size   int64
	// Seconds and Nanos are the modification time, since 1970.
	Seconds int64
	Nanos   uint32
	// Parent is the index of the entry's folder, and End the index after all that the entry contains. Index sets them.
	Parent, End int32
	Perm, Depth uint16
	Kind        Kind
}

// ModTime returns the modification time.
func (e *Entry) ModTime() time.Time { return time.Unix(e.Seconds, int64(e.Nanos)) }

// SetInfo takes the permissions and the modification time from info.
func (e *Entry) SetInfo(info fs.FileInfo) {
	e.Perm, e.Seconds, e.Nanos = uint16(info.Mode().Perm()), info.ModTime().Unix(), uint32(info.ModTime().Nanosecond())
}

// Head is the start of a manifest. It is enough to list the folder and to know its packs.
type Head struct {
	// Nonce makes the ID of every version unlike any other, so that one that was deleted never comes back.
	Nonce   [16]byte
	Created time.Time
	Name    string
	// Files counts the regular files, and Size their bytes.
	Files int
	Size  int64
	Packs []Pack
	// Recipients are the public keys that the manifest and all its packs are encrypted to, in ascending order. A plain
	// folder has none. With them, a pack's Size is that of its age file, and a chunk's Offset is in the plain text.
	Recipients []string
}

// Manifest is one version of a folder.
type Manifest struct {
	Head
	// Entries begin with the top folder. Each folder is followed by what it contains, in the byte order of the names.
	Entries []Entry
}

// Index sets what follows from the entries: their Parent and End, and the totals.
func (m *Manifest) Index() {
	m.Files, m.Size = 0, 0
	var open []int32 // the entry at each depth, down to the last one seen
	closeTo := func(depth, end int) {
		for _, i := range open[depth:] {
			m.Entries[i].End = int32(end)
		}
		open = open[:depth]
	}
	for i := range m.Entries {
		e := &m.Entries[i]
		if closeTo(int(e.Depth), i); e.Depth > 0 {
			e.Parent = open[e.Depth-1]
		}
		if open = append(open, int32(i)); e.Kind == File {
			m.Files, m.Size = m.Files+1, m.Size+e.Size
		}
	}
	closeTo(0, len(m.Entries))
}

// Children yields the indexes of the entries directly within dir.
func (m *Manifest) Children(dir int) iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := dir + 1; i < int(m.Entries[dir].End); i = int(m.Entries[i].End) {
			if !yield(i) {
				return
			}
		}
	}
}

// Find returns the index of the entry at a path with slashes. It follows no link.
func (m *Manifest) Find(path string) (index int, ok bool) {
names:
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." {
			continue
		}
		for child := range m.Children(index) {
			if m.Entries[child].Name == name {
				index = child
				continue names
			}
		}
		return 0, false
	}
	return index, true
}

// Path returns the path of an entry, with slashes. That of the top folder is ".".
func (m *Manifest) Path(index int) string {
	if index == 0 {
		return "."
	}
	var names []string
	for ; index != 0; index = int(m.Entries[index].Parent) {
		names = append(names, m.Entries[index].Name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

// SameTree reports whether two manifests have the same name and entries. It does not compare their lists of packs.
func (m *Manifest) SameTree(other *Manifest) bool {
	return m.Name == other.Name && slices.EqualFunc(m.Entries, other.Entries, func(a, b Entry) bool {
		return a.Name == b.Name && a.Kind == b.Kind && a.Depth == b.Depth && a.Perm == b.Perm && a.Target == b.Target &&
			a.Seconds == b.Seconds && a.Nanos == b.Nanos && slices.Equal(a.Chunks, b.Chunks)
	})
}

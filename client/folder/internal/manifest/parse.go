package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/walrusd/walrusd/client/internal/agefile"
	"github.com/walrusd/walrusd/codec"
)

var (
	// ErrNotManifest means that the bytes are not a manifest, or break the format's rules.
	ErrNotManifest = errors.New("not a folder")
	// ErrNewer means that the manifest has a later version than Version.
	ErrNewer = errors.New("the folder was stored by a newer walrus")
)

// HeadSize returns how many bytes ParseHead needs, from the first PrefixSize bytes of a blob of that size. Here
// and below, the plain text stands for an encrypted blob.
func HeadSize(prefix []byte, blobSize int64) (int64, error) {
	plain := MayBeManifest(blobSize) && bytes.HasPrefix(prefix, []byte(manifestMagic))
	if len(prefix) < PrefixSize || !plain && !ForEncryption(prefix) {
		return 0, ErrNotManifest
	}
	version, size := be.Uint32(prefix[len(manifestMagic):]), int64(be.Uint32(prefix[PrefixSize-4:]))
	switch {
	case version > Version:
		return 0, fmt.Errorf("%w: its manifest has version %d, and this program reads up to %d; upgrade it", ErrNewer, version, Version)
	case version == 0, blobSize > MaxSize, size < int64(PrefixSize), size > blobSize:
		return 0, fmt.Errorf("%w: the manifest has a bad version or size", ErrNotManifest)
	}
	return size, nil
}

// ForEncryption reports whether these bytes begin the plain text of an encrypted manifest.
func ForEncryption(prefix []byte) bool { return bytes.HasPrefix(prefix, []byte(encryptedMagic)) }

// ParseHead reads the head from the first bytes of a blob of that size.
func ParseHead(b []byte, blobSize int64) (*Head, error) {
	size, err := HeadSize(b, blobSize)
	if err != nil {
		return nil, err
	}
	r := &reader{rest: b[PrefixSize:min(size, int64(len(b)))]}
	h := &Head{Nonce: [16]byte(r.take(16))}
	seconds, nanos := r.time()
	h.Created, h.Name = time.Unix(seconds, int64(nanos)), r.text(MaxName)
	files := r.uint32()
	h.Files, h.Size = int(files), int64(be.Uint64(r.take(8)))
	r.require(files <= MaxEntries && h.Size >= 0, "totals out of range")
	h.Packs = make([]Pack, r.count(packBytes))
	listed := map[codec.BlobID]bool{}
	for i := 0; i < len(h.Packs) && r.err == nil; i++ {
		pack := Pack{ID: codec.BlobID(r.take(32)), Size: int64(r.uint32())}
		r.require(pack.Size <= MaxPackSize && MayBePack(pack.Size), "a pack of an impossible size")
		r.require(!listed[pack.ID], "a pack twice")
		h.Packs[i], listed[pack.ID] = pack, true
	}
	if ForEncryption(b) {
		h.Recipients = r.recipients()
	}
	if r.require(len(r.rest) == 0 && size <= int64(len(b)), "a head of the wrong size"); r.err != nil {
		return nil, r.err
	}
	return h, nil
}

// Parse reads a manifest that anyone may have written. What it allocates is a small multiple of len(b). In the
// result every name is one step down, every parent is a folder, no two entries have one path, and every chunk
// lies within its pack.
func Parse(b []byte) (*Manifest, error) {
	head, err := ParseHead(b, int64(len(b)))
	if err != nil {
		return nil, err
	}
	r := &reader{rest: b[be.Uint32(b[PrefixSize-4:]):]}
	count := r.count(entryBytes)
	if r.require(count >= 1 && count <= MaxEntries, "no entries, or too many"); r.err != nil {
		return nil, r.err
	}
	m := &Manifest{Head: *head, Entries: make([]Entry, count)}
	var open []*Entry // the entry at each depth, down to the last one read
	for i := range m.Entries {
		e := &m.Entries[i]
		r.entry(e, m.Packs)
		switch depth := int(e.Depth); {
		case i == 0:
			r.require(e.Kind == Dir && depth == 0 && e.Name == "", "no top folder")
		case depth == 0 || depth > min(len(open), MaxDepth) || open[depth-1].Kind != Dir:
			r.require(false, "an entry that is in no folder")
		default:
			r.require(e.Name != "" && e.Name != "." && e.Name != ".." && !strings.ContainsAny(e.Name, "/\x00"), "a forbidden name")
			r.require(depth == len(open) || open[depth].Name < e.Name, "names that are repeated or out of order")
		}
		if r.err != nil {
			return nil, r.err
		}
		open = append(open[:e.Depth], e)
	}
	m.Index()
	r.require(m.Files == head.Files && m.Size == head.Size, "wrong totals")
	padded := len(r.rest) <= MaxPadding || ForEncryption(b) && len(r.rest) <= MaxEncryptedPadding
	if r.require(padded && bytes.Count(r.rest, []byte{0}) == len(r.rest), "bytes after its entries"); r.err != nil {
		return nil, r.err
	}
	return m, nil
}

// reader takes fields from the front of rest. After the first error it gives zeros.
type reader struct {
	rest []byte
	err  error
}

func (r *reader) require(ok bool, otherwise string) {
	if !ok && r.err == nil {
		r.err, r.rest = fmt.Errorf("%w: the manifest has %s", ErrNotManifest, otherwise), nil
	}
}

func (r *reader) take(n int) (b []byte) {
	if r.require(n <= len(r.rest), "an early end"); r.err != nil {
		return make([]byte, n)
	}
	b, r.rest = r.rest[:n], r.rest[n:]
	return b
}

func (r *reader) uint16() uint16 { return be.Uint16(r.take(2)) }
func (r *reader) uint32() uint32 { return be.Uint32(r.take(4)) }

// count reads the length of a list, which must fit in what is left.
func (r *reader) count(each int) int {
	n := r.uint32()
	if r.require(int64(n) <= int64(len(r.rest)/each), "a list that is longer than itself"); r.err != nil {
		return 0
	}
	return int(n)
}

func (r *reader) text(most int) string {
	n := int(r.uint16())
	r.require(n <= most, "a name that is too long")
	return string(r.take(n))
}

func (r *reader) time() (seconds int64, nanos uint32) {
	seconds, nanos = int64(be.Uint64(r.take(8))), r.uint32()
	r.require(nanos < 1e9, "a bad time")
	return seconds, nanos
}

func (r *reader) recipients() (keys []string) {
	count := r.count(2)
	r.require(count >= 1 && count <= agefile.MaxRecipients, "no recipients, or too many")
	for len(keys) < count && r.err == nil {
		key := r.text(MaxRecipient)
		r.require(key != "" && (keys == nil || keys[len(keys)-1] < key), "recipients that are repeated or out of order")
		keys = append(keys, key)
	}
	return keys
}

func (r *reader) entry(e *Entry, packs []Pack) {
	e.Kind, e.Depth, e.Perm = Kind(r.take(1)[0]), r.uint16(), r.uint16()
	e.Seconds, e.Nanos = r.time()
	e.Name = r.text(MaxName)
	r.require(e.Perm <= 0o777, "bad permissions")
	switch e.Kind {
	case Dir:
	case Link:
		e.Target = r.text(MaxTarget)
		r.require(e.Target != "" && !strings.Contains(e.Target, "\x00"), "a link with a bad target")
	case File:
		e.Chunks = make([]Chunk, r.count(chunkBytes))
		for i := 0; i < len(e.Chunks) && r.err == nil; i++ {
			p := Chunk{Hash: Hash(r.take(32)), Pack: r.uint32(), Offset: r.uint32(), Length: r.uint32()}
			r.require(p.Length >= 1 && p.Length <= MaxChunk && int64(p.Pack) < int64(len(packs)) &&
				p.Offset >= uint32(PackHeaderSize) && int64(p.Offset)+int64(p.Length) <= packs[p.Pack].Size, "a chunk outside its pack")
			e.Chunks[i], e.Size = p, e.Size+int64(p.Length)
		}
	default:
		r.require(false, "an entry of an unknown kind")
	}
}

package payload

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// A note on disk is the magic, then four numbers (its whole length, Seed, First
// and Count), the text, a CRC-32C of all that, and the length again, so that it
// can be found from either end. Numbers are big-endian and have 4 bytes.
const (
	noteMagic = "walrusd\x00"
	noteHead  = len(noteMagic) + 16
	noteTail  = 8
	maxNote   = 64 << 20
)

// Note is a text that says what a run holds, with a checksum of its own. It
// starts the run and, if the run has several pieces, also ends it.
type Note struct {
	// Seed is that of the file's pieces. A blob's bytes can imitate a note, but their writer cannot
	// know the seed.
	Seed Seed
	// First and Count are the run's pieces. In a table of contents they are the
	// note's number, and how many notes there are.
	First, Count int64
	Text         []byte
}

func (n Note) size() int64 { return int64(noteHead + len(n.Text) + noteTail) }

// Data returns the address of what follows the note at the start of a run.
func (n Note) Data(run Run) Address { return Address{run.Root, n.First*PieceSize + n.size()} }

func (n Note) encode() []byte {
	b := append(make([]byte, 0, n.size()), noteMagic...)
	for _, number := range []int64{n.size(), int64(n.Seed), n.First, n.Count} {
		b = binary.BigEndian.AppendUint32(b, uint32(number))
	}
	b = append(b, n.Text...)
	b = binary.BigEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
	return binary.BigEndian.AppendUint32(b, uint32(n.size()))
}

// noteSize returns the length of the note that b starts with, or 0.
func noteSize(b []byte) int64 {
	if len(b) < noteHead || !bytes.HasPrefix(b, []byte(noteMagic)) {
		return 0
	}
	size := int64(binary.BigEndian.Uint32(b[len(noteMagic):]))
	if size < int64(noteHead+noteTail) || size > maxNote {
		return 0
	}
	return size
}

// parseNote reads the note that b starts with.
func parseNote(b []byte) (Note, bool) {
	size := noteSize(b)
	if size == 0 || size > int64(len(b)) {
		return Note{}, false
	}
	body := b[:size-noteTail]
	if binary.BigEndian.Uint32(b[len(body):]) != crc32.Checksum(body, castagnoli) {
		return Note{}, false
	}
	number := func(i int) int64 { return int64(binary.BigEndian.Uint32(b[len(noteMagic)+4*i:])) }
	return Note{Seed(number(1)), number(2), number(3), body[noteHead:]}, true
}

// Note returns a run's note: the copy at its start or, failing that, the one at its end. A copy
// counts only if it is intact and accept returns true for its seed.
func (r *Reader) Note(run Run, accept func(Seed) bool) (Note, bool) {
	if n, ok := r.noteAt(run.start()); ok && accept(n.Seed) {
		return n, true
	}
	if at, ok := r.closingNote(run); ok {
		if n, ok := r.noteAt(at); ok && accept(n.Seed) {
			return n, true
		}
	}
	return Note{}, false
}

func (r *Reader) noteAt(at Address) (Note, bool) {
	return parseNote(r.unchecked(at, noteSize(r.unchecked(at, int64(noteHead)))))
}

// closingNote returns where the note at the end of a run would start.
func (r *Reader) closingNote(run Run) (Address, bool) {
	last, ok := r.lastPiece(run)
	if !ok {
		return Address{}, false
	}
	end := Address{run.Root, last * PieceSize}
	_, size, err := r.locate(end)
	if end = end.Plus(size); err != nil || end.Offset < 4 {
		return Address{}, false
	}
	length := r.unchecked(end.Plus(-4), 4)
	if length == nil {
		return Address{}, false
	}
	at := end.Plus(-int64(binary.BigEndian.Uint32(length)))
	return at, at.Offset >= 0
}

// unchecked returns n bytes of a run whatever their pieces' checksums say, or nil.
func (r *Reader) unchecked(at Address, n int64) (b []byte) {
	for n > 0 {
		skip := at.Offset % PieceSize
		take := min(n, PieceSize-skip)
		offset, size, err := r.locate(at)
		if err != nil || size < skip+take {
			return nil
		}
		b = append(b, make([]byte, take)...)
		if boltfile.ReadAt(r.src, b[int64(len(b))-take:], offset+keySize+skip) != nil {
			return nil
		}
		at, n = at.Plus(take), n-take
	}
	return b
}

// WriteContents durably makes or replaces a table of contents: a file of notes
// about a payload file whose runs have none. It holds each note twice, in
// different pages.
func WriteContents(path string, seed Seed, texts [][]byte) error {
	var b []byte
	for i, text := range texts {
		b = append(b, Note{seed, int64(i), int64(len(texts)), text}.encode()...)
	}
	padding := make([]byte, boltfile.PageSize-len(b)%boltfile.PageSize)
	temp := path + unfinished
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(slices.Concat(b, padding, b))
	if err = errors.Join(err, f.Sync(), f.Close()); err == nil {
		err = disk.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return disk.SyncDir(filepath.Dir(path))
}

const (
	unfinished  = ".new"
	maxContents = 1 << 30
)

// ReadContents returns the intact notes of a table of contents, in order.
func ReadContents(path string) ([]Note, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	b := make([]byte, min(info.Size(), maxContents))
	var failure error
	for at := 0; at < len(b); at += boltfile.PageSize {
		if _, err := f.ReadAt(b[at:min(at+boltfile.PageSize, len(b))], int64(at)); err != nil {
			failure = err // the second copy of these notes may be intact
		}
	}
	notes := parseContents(b)
	if len(notes) > 0 && int64(len(notes)) == notes[0].Count {
		failure = nil
	}
	return notes, failure
}

func parseContents(b []byte) (notes []Note) {
	found := map[int64]Note{}
	for i := bytes.Index(b, []byte(noteMagic)); i >= 0; i = bytes.Index(b, []byte(noteMagic)) {
		if n, ok := parseNote(b[i:]); ok {
			found[n.First], b = n, b[int64(i)+n.size():]
		} else {
			b = b[i+1:]
		}
	}
	for _, number := range slices.Sorted(maps.Keys(found)) {
		notes = append(notes, found[number])
	}
	return notes
}

// RemoveContents deletes a table of contents, if there is one.
func RemoveContents(path string) error {
	for _, name := range []string{path + unfinished, path} {
		if err := os.Remove(name); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return nil
}

// Package payload reads and writes the files that hold slivers and metadata.
//
// A payload file is a bbolt file that only grows. Each commit adds one run: a top-level bucket
// whose values are the committed bytes, cut into pieces. A later commit never touches a run's
// pages, so the bucket's root page is a stable address, and reading needs neither a map nor the
// file's meta pages. A run carries a [Note] that says what is in it. Start with [Writer.Append] and
// [Reader.Read].
package payload

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"os"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/internal/boltmap"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

const (
	// PieceSize makes a leaf of two, three or four pieces fill its pages.
	PieceSize = 64<<10 - 32

	keySize = 8 // piece number, checksum

	// minRun is enough that bbolt gives the bucket a page of its own.
	minRun = boltfile.PageSize / 4

	// A run of minEvicted bytes or more is evicted from the page cache once it is synced: few of
	// its slivers are ever read, and the next run then reuses its memory. The last keptTail bytes
	// stay cached, since the next commit reads the pages there.
	minEvicted, keptTail = 4 << 20, 32 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Seed is the random start value of a file's checksums, so that another file's pieces fail them.
type Seed uint32

// NewSeed returns a seed for a new file.
func NewSeed() Seed {
	var b [4]byte
	rand.Read(b[:])
	return Seed(binary.BigEndian.Uint32(b[:]))
}

// SaltedSeed returns the seed of a version 1 file, whose index has the salt.
func SaltedSeed(salt []byte, file uint64) Seed {
	return Seed(crc32.Update(crc32.Checksum(salt, castagnoli), castagnoli, binary.BigEndian.AppendUint64(nil, file)))
}

func (s Seed) sum(number, piece []byte) uint32 {
	return crc32.Update(crc32.Update(uint32(s), castagnoli, number), castagnoli, piece)
}

func (s Seed) passes(key, piece []byte) bool {
	return binary.BigEndian.Uint32(key[4:]) == s.sum(key[:4], piece)
}

// Address locates a byte in a file.
type Address struct {
	Root   uint64 // the root page of its run
	Offset int64  // piece number × PieceSize + offset in the piece
}

// Plus returns the address n bytes further on in the same run.
func (a Address) Plus(n int64) Address { return Address{a.Root, a.Offset + n} }

var piecePool = sync.Pool{New: func() any { return new([PieceSize]byte) }}

// Writer appends to a file that it created. It is not safe for concurrent use,
// and after an error it is only good for Close.
type Writer struct {
	db     *boltmap.DB
	info   os.FileInfo
	seed   Seed
	pieces uint32 // the next piece's number
	tx     int64  // the last transaction
	size   int64
	bytes  int64 // the sum of all parts appended
	stuck  bool  // bbolt panicked, perhaps holding its locks
}

// Create makes a file that is expected to grow to about limit bytes. The
// caller syncs the directory.
func Create(path string, seed Seed, limit int64) (*Writer, error) {
	w := &Writer{seed: seed, tx: 1}
	var err error
	w.db, err = boltmap.Create(path, bolt.Options{
		Timeout:         time.Second,
		PageSize:        boltfile.PageSize,
		NoGrowSync:      true, // the file grows by its writes, whose sync covers the size: see docs/storage.md
		NoStatistics:    true,
		InitialMmapSize: int(limit + limit/8), // remapping copies all pending values
	})
	if err != nil {
		return nil, err
	}
	if w.info, err = w.db.File.Stat(); err == nil {
		w.size, err = w.committed()
	}
	if err != nil {
		return nil, errors.Join(err, w.db.Close())
	}
	return w, nil
}

// committed returns where the pages of the last commit end.
func (w *Writer) committed() (size int64, err error) {
	err = w.db.View(func(tx *bolt.Tx) error { size = tx.Size(); return nil })
	return size, err
}

// Size returns the size of the file, without the padding that Close cuts off.
func (w *Writer) Size() int64 { return w.size }

// Appended returns the sum of the sizes of all parts appended.
func (w *Writer) Appended() int64 { return w.bytes }

// Check returns an error if the file was deleted, replaced, cut short or overwritten.
func (w *Writer) Check() error {
	if err := w.checkPath(); err != nil {
		return err
	}
	return boltfile.CheckAppendPath(w.db.File, w.tx)
}

// checkPath returns an error unless the file's path still leads to all of it.
func (w *Writer) checkPath() error {
	info, err := os.Stat(w.db.File.Name())
	if err != nil {
		return err
	}
	if !os.SameFile(info, w.info) || info.Size() < w.size {
		return boltfile.Damagedf("the file was replaced or cut short")
	}
	return nil
}

// Pieces returns how many pieces all runs have.
func (w *Writer) Pieces() int64 { return int64(w.pieces) }

// Append durably adds the concatenation of parts as one run, with a note of that
// text, and returns the address of the first part.
func (w *Writer) Append(text []byte, parts [][]byte) (Address, error) {
	var size int64
	for _, part := range parts {
		size += int64(len(part))
	}
	note := Note{Seed: w.seed, First: int64(w.pieces), Count: 1, Text: text}
	if note.size()+size > PieceSize {
		note.Count = (2*note.size() + size + PieceSize - 1) / PieceSize
	}
	encoded := note.encode()
	if parts = append([][]byte{encoded}, parts...); note.Count > 1 {
		parts = append(parts, encoded)
	}
	pieces, release := cut(parts)
	defer release()
	at := note.Data(Run{})
	var end int64
	err := boltfile.Guard(func() error {
		return w.db.Commit(func() (err error) {
			if at.Root, err = w.commit(pieces); err == nil {
				end, err = w.committed()
			}
			return err
		})
	})
	if err != nil {
		w.stuck = errors.Is(err, boltfile.ErrDamaged)
		if disk.IsFull(err) {
			_ = w.db.File.Truncate(w.size) // if this fails, compaction frees the bytes
		}
		return Address{}, err
	}
	if end-w.size >= minEvicted {
		disk.Evict(w.db.File, w.size, end-keptTail)
	}
	w.size = end
	w.pieces += uint32(len(pieces))
	w.bytes += size
	return at, nil
}

func (w *Writer) commit(pieces [][]byte) (root uint64, err error) {
	tx, err := w.db.Begin(true)
	if err != nil {
		return 0, err
	}
	tx.Cursor().Bucket().FillPercent = 1
	run, err := tx.CreateBucket(binary.BigEndian.AppendUint32(nil, w.pieces))
	if err != nil {
		return 0, errors.Join(err, tx.Rollback())
	}
	run.FillPercent = 1
	key := make([]byte, keySize)
	for i, piece := range pieces {
		binary.BigEndian.PutUint32(key, w.pieces+uint32(i))
		binary.BigEndian.PutUint32(key[4:], w.seed.sum(key[:4], piece))
		if err := run.Put(key, piece); err != nil {
			return 0, errors.Join(err, tx.Rollback())
		}
	}
	w.tx = int64(tx.ID())
	if err := tx.Commit(); err != nil {
		return 0, err
	}
	if run.Root() == 0 {
		return 0, errors.New("bbolt gave the run no page of its own")
	}
	return uint64(run.Root()), nil
}

// cut divides the concatenation of parts into pieces. Only those that span two
// parts are copied; release frees the copies.
func cut(parts [][]byte) (pieces [][]byte, release func()) {
	var buffers []*[PieceSize]byte
	var open []byte
	for _, part := range parts {
		for len(part) > 0 {
			if open == nil && len(part) >= PieceSize {
				pieces, part = append(pieces, part[:PieceSize]), part[PieceSize:]
				continue
			}
			if open == nil {
				buffer := piecePool.Get().(*[PieceSize]byte)
				buffers, open = append(buffers, buffer), buffer[:0]
			}
			n := min(len(part), PieceSize-len(open))
			open, part = append(open, part[:n]...), part[n:]
			if len(open) == PieceSize {
				pieces, open = append(pieces, open), nil
			}
		}
	}
	if len(pieces) == 0 && len(open) < minRun {
		open = append(open, make([]byte, minRun-len(open))...)
	}
	if open != nil {
		pieces = append(pieces, open)
	}
	return pieces, func() {
		for _, buffer := range buffers {
			piecePool.Put(buffer)
		}
	}
}

// Close ends the writing of the file.
func (w *Writer) Close() error {
	if w.stuck {
		return w.db.File.Close() // leak the memory map, since db.Close could wait for ever
	}
	if err := w.db.Close(); err != nil || !boltmap.Pads || w.checkPath() != nil {
		return err
	}
	return Trim(w.db.File.Name(), w.size)
}

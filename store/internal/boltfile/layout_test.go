package boltfile

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"
)

// TestBoltLayout has bbolt write a file with every kind of page, and checks after each commit that
// this package reads the same from it as bbolt does. If it fails after an upgrade of bbolt, do not
// just adapt the parser: it must also go on reading the files that are on operators' disks.
func TestBoltLayout(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file.db")
	db, err := bolt.Open(path, 0o600, &bolt.Options{PageSize: PageSize, NoSync: true})
	must(t, err)
	defer db.Close()
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()

	for _, commit := range []struct {
		name   string
		change func(*bolt.Tx) error
	}{
		{"an inline bucket", fill(1, 3, 10)},
		{"a bucket of one leaf", fill(1, 20, 100)},
		{"two levels of branches", fill(1, 2000, 1000)},
		{"leaves with overflow pages", fill(1, 9, 16*PageSize)},
		{"a branch in the root tree", fill(300, 1, 100)},
		{"a long free list", func(tx *bolt.Tx) error { return tx.DeleteBucket(number(3)) }},
	} {
		t.Run(commit.name, func(t *testing.T) {
			must(t, db.Update(commit.change))
			must(t, db.View(func(tx *bolt.Tx) error { compare(t, tx, file); return nil }))
		})
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func number(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

// fill returns a change that adds buckets, which are numbered from 1 throughout the file.
func fill(buckets, records, valueSize int) func(*bolt.Tx) error {
	return func(tx *bolt.Tx) error {
		for range buckets {
			n := uint64(1)
			if last, _ := tx.Cursor().Last(); last != nil {
				n += binary.BigEndian.Uint64(last)
			}
			b, err := tx.CreateBucket(number(n))
			for i := 0; i < records && err == nil; i++ {
				err = b.Put(number(uint64(i)), bytes.Repeat([]byte{byte(i + 1)}, valueSize))
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

func compare(t *testing.T, tx *bolt.Tx, file *os.File) {
	info, err := file.Stat()
	must(t, err)
	var version [4]byte
	must(t, ReadAt(file, version[:], headerSize+4))
	if v := native.Uint32(version[:]); v != 2 {
		t.Fatalf("bbolt writes version %d of its format, and this package reads version 2", v)
	}
	f, err := Open(file, info.Size())
	must(t, err)
	if f.Tx != int64(tx.ID()) || f.Size != tx.Size() || f.Doubtful {
		t.Fatalf("the meta pages read as %+v, and bbolt has transaction %d with %d bytes", f, tx.ID(), tx.Size())
	}
	must(t, CheckAppendPath(file, int64(tx.ID())))

	buckets, err := f.Buckets()
	must(t, err)
	must(t, tx.ForEach(func(name []byte, b *bolt.Bucket) error {
		if len(buckets) == 0 || !bytes.Equal(buckets[0].Name, name) || buckets[0].Root != uint64(b.Root()) {
			t.Fatalf("Buckets lacks bucket %x with root %d", name, b.Root())
		}
		var want, walked [][]byte
		must(t, b.ForEach(func(key, value []byte) error { want = append(want, slices.Concat(key, value)); return nil }))
		must(t, f.Walk(buckets[0], func(key, value []byte) { walked = append(walked, slices.Concat(key, value)) }))
		if !slices.EqualFunc(walked, want, bytes.Equal) {
			t.Errorf("Walk and bbolt disagree about bucket %x", name)
		}
		if root := buckets[0].Root; root != 0 && !slices.EqualFunc(readPages(t, tx, file, root), want, bytes.Equal) {
			t.Errorf("Page and bbolt disagree about bucket %x", name)
		}
		buckets = buckets[1:]
		return nil
	}))
	if len(buckets) > 0 {
		t.Errorf("Buckets has %d buckets that bbolt has not", len(buckets))
	}
}

// readPages returns each key and value below a page, through the methods of Page alone.
func readPages(t *testing.T, tx *bolt.Tx, file *os.File, id uint64) (records [][]byte) {
	var p Page
	must(t, p.Load(file, id))
	want, err := tx.Page(int(id))
	must(t, err)
	if p.Leaf() != (want.Type == "leaf") || p.Len() != want.Count || p.Overflow() != int64(want.OverflowCount) {
		t.Fatalf("page %d reads as leaf %t, %d elements and overflow %d, and bbolt has %+v", id, p.Leaf(), p.Len(), p.Overflow(), want)
	}
	for i := range p.Len() {
		if p.Leaf() {
			offset, keySize, valueSize := p.Entry(i)
			record := make([]byte, keySize+valueSize)
			must(t, ReadAt(file, record, offset))
			records = append(records, record)
			continue
		}
		key, child := p.Child(i)
		below := readPages(t, tx, file, child)
		if !bytes.Equal(key, below[0][:8]) {
			t.Fatalf("child %d of page %d has key %x, and starts with %x", i, id, key, below[0][:8])
		}
		records = append(records, below...)
	}
	return records
}

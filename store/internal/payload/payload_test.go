package payload

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

const testSeed Seed = 7

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

type testRun struct {
	at   Address
	data []byte
}

func testText(run int) []byte { return bytes.Repeat([]byte{byte(run)}, 100) }

// writeFile makes a file with a run for each list of part sizes.
func writeFile(t testing.TB, sizes ...[]int) (path string, runs []testRun) {
	path = filepath.Join(t.TempDir(), "file.db")
	w, err := Create(path, testSeed, 1<<20)
	must(t, err)
	random := rand.NewChaCha8([32]byte{})
	for _, run := range sizes {
		parts := make([][]byte, len(run))
		for i, size := range run {
			parts[i] = make([]byte, size)
			_, _ = random.Read(parts[i])
		}
		must(t, w.Check())
		at, err := w.Append(testText(len(runs)), parts)
		must(t, err)
		runs = append(runs, testRun{at, slices.Concat(parts...)})
	}
	must(t, w.Close())
	return path, runs
}

func TestReaderAgreesWithBolt(t *testing.T) {
	sizes := [][]int{
		{1}, {minRun - 1}, {minRun}, {PieceSize - 1, 1}, {PieceSize + 1}, {4 * PieceSize},
		{5, 3 * PieceSize, 7, PieceSize}, {400 * PieceSize}, // two levels of branches
	}
	path, runs := writeFile(t, append(sizes, slices.Repeat([][]int{{10}}, 250)...)...) // splits the root
	r := Open(path, testSeed)
	defer r.Close()
	for i, run := range runs {
		for _, skip := range []int{0, len(run.data) / 2, len(run.data) - 1} {
			got := make([]byte, len(run.data)-skip)
			must(t, r.Read(got, run.at.Plus(int64(skip)), int64(len(got))))
			if !bytes.Equal(got, run.data[skip:]) {
				t.Fatalf("run %d reads wrong from byte %d", i, skip)
			}
		}
	}

	db, err := bolt.Open(path, 0, &bolt.Options{ReadOnly: true})
	must(t, err)
	defer db.Close()
	must(t, db.View(func(tx *bolt.Tx) error {
		for err := range tx.Check() {
			t.Error(err)
		}
		return tx.ForEach(func(name []byte, b *bolt.Bucket) error {
			var data []byte
			err := b.ForEach(func(_, piece []byte) error { data = append(data, piece...); return nil })
			if uint64(b.Root()) != runs[0].at.Root || !bytes.HasPrefix(data[runs[0].at.Offset%PieceSize:], runs[0].data) {
				t.Errorf("bbolt disagrees about run %x", name)
			}
			runs = runs[1:]
			return err
		})
	}))
	if len(runs) > 0 {
		t.Errorf("bbolt misses %d runs", len(runs))
	}
}

func TestCheckNoticesDamagedAppendPath(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file.db")
	w, err := Create(path, testSeed, 1<<20)
	must(t, err)
	defer w.Close()
	at, err := w.Append(nil, [][]byte{{1}})
	must(t, err)
	// The run's root is followed by the root of the file and the free list.
	for _, page := range []int64{int64(at.Root) + 1, int64(at.Root) + 2} {
		overflowTop := page*boltfile.PageSize + 15
		_, err = w.db.File.WriteAt([]byte{0x80}, overflowTop)
		must(t, err)
		if err := w.Check(); !errors.Is(err, boltfile.ErrDamaged) {
			t.Errorf("page %d claims terabytes, and Check returned %v", page, err)
		}
		_, err = w.db.File.WriteAt([]byte{0}, overflowTop)
		must(t, err)
		must(t, w.Check())
	}
}

func TestAppendToTruncatedFileFails(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file.db")
	w, err := Create(path, testSeed, 1<<20)
	must(t, err)
	if err := os.Truncate(path, 0); err != nil {
		must(t, w.Close())
		t.Skip("this system does not truncate mapped files")
	}
	if _, err := w.Append(nil, [][]byte{{1}}); !errors.Is(err, boltfile.ErrDamaged) {
		t.Errorf("Append returned %v", err)
	}
	must(t, w.Close())
}

// FuzzReader overwrites part of a page and cuts the file short. A read then
// gives the right bytes or says that they are damaged.
func FuzzReader(f *testing.F) {
	path, runs := writeFile(f, []int{100}, []int{5*PieceSize + 1}, []int{PieceSize + 1})
	sound, err := os.ReadFile(path)
	must(f, err)
	for _, run := range runs {
		for _, offset := range []uint16{0, 8, 10, 16, 20, 24, 28} {
			f.Add(uint8(run.at.Root), offset, []byte{byte(run.at.Root)}, uint16(0))
		}
	}
	f.Add(uint8(0), uint16(0), []byte{}, uint16(60_000))
	f.Fuzz(func(t *testing.T, page uint8, offset uint16, patch []byte, cut uint16) {
		image := bytes.Clone(sound)
		copy(image[(int(page)*boltfile.PageSize+int(offset))%len(image):], patch)
		r := &Reader{src: bytes.NewReader(image[:len(image)-int(cut)]), seed: testSeed}
		for _, run := range runs {
			got := make([]byte, len(run.data))
			err := r.Read(got, run.at, int64(len(got)))
			if err == nil && !bytes.Equal(got, run.data) || err != nil && !errors.Is(err, boltfile.ErrDamaged) {
				t.Fatalf("wrong bytes, or an error that is not damage: %v", err)
			}
		}
		found, err := r.Runs()
		must(t, err)
		r.Matches(found, testSeed)
		for _, run := range found {
			note, ok := r.Note(run, func(seed Seed) bool { return seed == testSeed })
			if ok && !bytes.Equal(note.Text, testText(int(note.Text[0]))) {
				t.Fatalf("a wrong note: %+v", note)
			}
		}
		parseContents(image)
		if err := boltfile.CheckAppendPath(r.src, int64(1+len(runs))); err != nil && !errors.Is(err, boltfile.ErrDamaged) {
			t.Fatal(err)
		}
	})
}

package quilt

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/codec"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func section(data []byte) *io.SectionReader {
	return io.NewSectionReader(bytes.NewReader(data), 0, int64(len(data)))
}

func contentOf(f File) []byte {
	return must(io.ReadAll(io.NewSectionReader(f.Content, 0, f.Content.Size())))
}

func bytesOf(q *Quilt) []byte {
	data := make([]byte, q.Layout().Size())
	must(q.ReadAt(data, 0))
	return data
}

func keystream(seed string, size int) []byte {
	key, data := sha256.Sum256([]byte(seed)), make([]byte, size)
	cipher.NewCTR(must(aes.NewCipher(key[:])), make([]byte, aes.BlockSize)).XORKeyStream(data, data)
	return data
}

// vector is a quilt as the official SDK encodes it. Its files are in no order.
type vector struct {
	Name       string
	Shards     int
	SymbolSize int          `json:"symbol_size"`
	SHA256     string       `json:"quilt_sha256"`
	ID         codec.BlobID `json:"quilt_id"`
	Files      []vectorFile
}

type vectorFile struct {
	Identifier, Seed string
	Size             int
	Tags             map[string]string
	PatchID          PatchID `json:"patch_id,omitzero"`
}

// check writes the vector's files, compares, and reads them back. It returns the quilt.
func (v vector) check(t *testing.T) *Quilt {
	t.Helper()
	var files []File
	for _, f := range v.Files {
		files = append(files, File{f.Identifier, f.Tags, section(keystream(f.Seed, f.Size))})
	}
	q := must(New(v.Shards, files))
	data := bytesOf(q)
	if sum := fmt.Sprintf("%x", sha256.Sum256(data)); sum != v.SHA256 {
		t.Fatalf("%s: the quilt has symbol size %d and hash %s, want %s", v.Name, q.Layout().SymbolSize(), sum, v.SHA256)
	}
	columns := Columns(q.Layout(), bytes.NewReader(data))
	index := must(ReadIndex(q.Layout(), columns))
	if len(index) != len(files) || fmt.Sprint(index) != fmt.Sprint(q.Patches()) {
		t.Fatalf("%s: the index reads as %v, and was written as %v", v.Name, index, q.Patches())
	}
	for i, f := range v.Files {
		entry := index[slices.IndexFunc(index, func(p Patch) bool { return p.Identifier == f.Identifier })]
		read := must(ReadPatch(q.Layout(), columns, f.PatchID.Span))
		if entry.ID(v.ID) != f.PatchID || !maps.Equal(entry.Tags, f.Tags) ||
			read.Identifier != f.Identifier || !maps.Equal(read.Tags, f.Tags) || !bytes.Equal(contentOf(read), contentOf(files[i])) {
			t.Errorf("%s: %+v is listed as %+v, and reads as %+v", v.Name, f, entry, read)
		}
	}
	return q
}

func TestVectors(t *testing.T) {
	file := must(os.ReadFile("testdata/quilts.jsonl"))
	for line := range bytes.Lines(file) {
		var v vector
		if err := json.Unmarshal(line, &v); err != nil {
			t.Fatal(err)
		}
		if testing.Short() && v.Shards > 100 {
			continue
		}
		q := v.check(t)
		meta := must(codec.ComputeMetadata(t.Context(), q, q.Layout(), codec.Options{}))
		if meta.ID() != v.ID || q.Layout().SymbolSize() != v.SymbolSize {
			t.Errorf("%s: ID %s and symbol size %d, want %s and %d", v.Name, meta.ID(), q.Layout().SymbolSize(), v.ID, v.SymbolSize)
		}
		if id := v.Files[0].PatchID.String(); !bytes.Contains(line, []byte(`"`+id+`"`)) {
			t.Errorf("%s: a patch ID prints as %s", v.Name, id)
		}
	}
}

func sample() *Quilt {
	return must(New(10, []File{
		{"a", map[string]string{"aa": "x", "z": "y"}, section(keystream("a", 70))}, {"b", nil, section(nil)}, {"c", nil, section(keystream("c", 9))},
	}))
}

func TestEveryRangeReadsAsTheWhole(t *testing.T) {
	q, random := sample(), rand.New(rand.NewPCG(1, 2))
	whole := bytesOf(q)
	for off := range len(whole) + 1 {
		part := bytes.Repeat([]byte{0xAA}, random.IntN(len(whole)))
		n, err := q.ReadAt(part, int64(off))
		if want := whole[off:min(off+len(part), len(whole))]; !bytes.Equal(part[:n], want) || errors.Is(err, io.EOF) != (n < len(part)) {
			t.Fatalf("%d bytes from %d read as %x (%v), want %x", len(part), off, part[:n], err, want)
		}
	}
}

type zeros struct{}

func (zeros) ReadAt(p []byte, _ int64) (int, error) { clear(p); return len(p), nil }

func sized(identifier string, size int64) File {
	return File{Identifier: identifier, Content: io.NewSectionReader(zeros{}, 0, size)}
}

func TestMemoryDoesNotGrowWithTheFiles(t *testing.T) {
	var before, after runtime.MemStats
	part := make([]byte, 1<<20)
	runtime.ReadMemStats(&before)
	q := must(New(1000, []File{sized("a", 4<<30-100), sized("b", 3<<30)}))
	must(q.ReadAt(part, q.Layout().Size()/2))
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 1<<20 || q.Layout().Size() < 7<<30-100 {
		t.Errorf("a quilt of %d bytes took %d of memory", q.Layout().Size(), used)
	}
}

func TestBadFilesAreRefused(t *testing.T) {
	long := strings.Repeat("x", maxIdentifier)
	var wordy []File
	for i := range MaxIndexSize/maxIdentifier + 1 {
		wordy = append(wordy, sized(fmt.Sprintf("%03d", i)+long[3:], 0))
	}
	for want, files := range map[string][]File{
		"no files":            nil,
		"at most 666":         make([]File, 667),
		"two files":           {sized("a", 1), sized("b", 1), sized("a", 2)},
		"is empty":            {sized("", 1)},
		"65532 bytes":         {sized(long+"x", 1)},
		"\\xff\" is not":      {sized("\xff", 1)},
		"control":             {sized("a\u0085b", 1)},
		"white space":         {sized("a\u3000", 1)},
		"no Content":          {{Identifier: "a"}},
		"the tag \"k\"":       {{"a", map[string]string{"k": "\xff"}, section(nil)}},
		"the tags of":         {{"a", map[string]string{"k": long}, section(nil)}},
		"under 4 GiB":         {sized("a", 4<<30-4)},
		"do not fit":          {sized("a", 4e9), sized("b", 4e9), sized("c", 4e9), sized("d", 4e9)},
		"identifiers and tag": wordy,
	} {
		if _, err := New(1000, files); !errors.Is(err, ErrBadFiles) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	short := must(New(10, []File{{Identifier: "a", Content: io.NewSectionReader(strings.NewReader("abc"), 0, 9)}}))
	if _, err := short.ReadAt(make([]byte, short.Layout().Size()), 0); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("a file that shrank gave %v", err)
	}
}

// The official implementations differ on these, or fail.
func TestEdgesOfTheFormat(t *testing.T) {
	if first := must(New(10, []File{sized("\U00010000", 1), sized("\uE000", 1)})).Patches()[0].Identifier; first != "\uE000" {
		t.Errorf("%+q sorts first, as in UTF-16", first)
	}
	// These lengths put the ends of the index and of an empty last file's header on, and next to, the ends of columns.
	for length := 1; length < 70; length++ {
		name := strings.Repeat("z", length)
		q := must(New(7, []File{{"a", nil, section([]byte("one"))}, sized(name, 0)}))
		index := must(ReadIndex(q.Layout(), Columns(q.Layout(), q)))
		first, last := must(ReadPatch(q.Layout(), Columns(q.Layout(), q), index[0].Span)), must(ReadPatch(q.Layout(), Columns(q.Layout(), q), index[1].Span))
		if string(contentOf(first)) != "one" || last.Identifier != name || last.Content.Size() != 0 {
			t.Errorf("with an identifier of %d bytes, read %+v and %+v", length, first, last)
		}
	}
}

func columnsOf(q *Quilt) []byte {
	return must(io.ReadAll(io.NewSectionReader(Columns(q.Layout(), q), 0, q.Layout().Size())))
}

func TestMalformedQuiltsAreRefused(t *testing.T) {
	q := sample()
	layout, span := q.Layout(), q.Patches()[0].Span
	patch := int(span.Start) * int(columnSize(layout))
	for want, change := range map[string]struct {
		at    int
		bytes string
	}{
		"version 2,":           {0, "\x02"},
		"does not fit its":     {1, "\xff\xff\xff\xff"},
		"left over":            {5, "\x02"},
		"to 8 of 7":            {6, "\x08"},
		"to 1 of 7":            {6, "\x01"},
		"\\xff\" is not UTF-8": {9, "\xff"},
		"is repeated":          {15, "\x01z\x02"},
		"version 0 with":       {patch, "\x00"},
		"do not fit them":      {patch + 1, "\xff\xff\xff\xff"},
		"mask 3":               {patch + 5, "\x03"},
		"header is longer":     {patch + 6, "\xff\xff"},
		"control character":    {patch + 9, "\n"},
		"its tags":             {patch + 12, "\x7f"},
	} {
		columns := columnsOf(q)
		copy(columns[change.at:], change.bytes)
		_, err := ReadIndex(layout, bytes.NewReader(columns))
		if change.at >= patch {
			_, err = ReadPatch(layout, bytes.NewReader(columns), span)
		}
		if !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	if _, err := ReadIndex(must(codec.NewLayout(10, layout.Size()-1)), Columns(layout, q)); !errors.Is(err, ErrMalformed) {
		t.Errorf("a blob that does not fill its matrix gave %v", err)
	}
	huge := strings.NewReader("\x01\x01\x00\x40\x00")
	if _, err := ReadIndex(must(codec.NewLayout(1000, codec.MaxBlobSize(1000))), huge); !errors.Is(err, ErrMalformed) {
		t.Errorf("an index over the limit gave %v", err)
	}

	unsorted := bytes.ReplaceAll(columnsOf(q), []byte("\x01z\x01y\x02aa\x01x"), []byte("\x02aa\x01x\x01z\x01y"))
	if index, err := ReadIndex(layout, bytes.NewReader(unsorted)); err != nil || bytes.Equal(unsorted, columnsOf(q)) || len(index[0].Tags) != 2 {
		t.Errorf("tags in another order gave %v, %v", index, err)
	}
}

func TestBadPatchIDs(t *testing.T) {
	id := strings.Repeat("A", 43)
	for _, text := range []string{"", id, id + "BAQACA!", id + "CAQACAA", id + "BAAACAA", id + "BAgACAA", id + "BAQAC\n\n"} {
		if parsed, err := ParsePatchID(text); err == nil {
			t.Errorf("%q was taken for %+v", text, parsed)
		}
	}
	if parsed := must(ParsePatchID(id + "BAQACAA")); parsed.Span != (Span{1, 2}) {
		t.Errorf("got %+v", parsed)
	}
}

// FuzzRead checks that any columns give ErrMalformed, or patches that lie within their spans and can be written again.
func FuzzRead(f *testing.F) {
	f.Add(columnsOf(sample()), uint16(1), uint16(5))
	f.Add([]byte("\x01\xff\xff\xff\xff"), uint16(6), uint16(65535))
	f.Fuzz(func(t *testing.T, data []byte, start, end uint16) {
		layout := must(codec.NewLayout(10, int64(len(data)%100_000)))
		size := columnSize(layout)
		columns := append(slices.Clone(data), make([]byte, 7*size)...)[:7*size]
		layout = must(codec.NewLayout(10, 7*size))
		index, err := ReadIndex(layout, bytes.NewReader(columns))
		if err != nil && !errors.Is(err, ErrMalformed) {
			t.Fatal(err)
		}
		for _, patch := range append(index, Patch{Span: Span{start, end}}) {
			// Reading past the span would give another error than ErrMalformed.
			file, err := ReadPatch(layout, io.NewSectionReader(bytes.NewReader(columns), 0, int64(patch.End)*size), patch.Span)
			if errors.Is(err, ErrMalformed) {
				continue
			} else if err != nil {
				t.Fatal(err)
			}
			if _, err := encodePatchHeader(file); err != nil || int64(len(contentOf(file))) != file.Content.Size() {
				t.Fatalf("%+v was read from %v (%v)", file, patch.Span, err)
			}
		}
	})
}

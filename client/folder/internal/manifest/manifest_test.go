package manifest

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"os"
	"path"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/codec"
)

func samplePack() []byte {
	return EndPack(append(BeginPack(nil, [16]byte{1, 2, 3}), "I am the walrus\n"...))
}

func sample() *Manifest {
	chunk := func(at int, text string) Chunk {
		return Chunk{Hash: sha256.Sum256([]byte(text)), Offset: uint32(PackHeaderSize + at), Length: uint32(len(text))}
	}
	m := &Manifest{
		Head: Head{Nonce: [16]byte{9}, Created: time.Unix(1_800_000_000, 5), Name: "poems", Packs: []Pack{{codec.BlobID{7}, int64(len(samplePack()))}}},
		Entries: []Entry{
			{Kind: Dir, Perm: 0o755, Seconds: 1_700_000_000, Nanos: 999_999_999},
			{Kind: Dir, Depth: 1, Name: "a", Perm: 0o700, Seconds: -1},
			{Kind: File, Depth: 2, Name: "empty", Perm: 0o644, Chunks: []Chunk{}},
			{Kind: File, Depth: 2, Name: "\xff", Perm: 0o755, Size: 16, Chunks: []Chunk{chunk(0, "I am "), chunk(5, "the walrus\n")}},
			{Kind: Link, Depth: 1, Name: "b", Perm: 0o777, Target: "../elsewhere"},
			{Kind: Dir, Depth: 1, Name: "c"},
		},
	}
	m.Index()
	return m
}

// The files in testdata/v1 are never changed.
func TestVersion1IsPinned(t *testing.T) {
	pinned, err := os.ReadFile("testdata/v1/manifest")
	pack, packErr := os.ReadFile("testdata/v1/pack")
	if err := errors.Join(err, packErr); err != nil {
		t.Fatal(err)
	}
	if got, err := Parse(pinned); err != nil || !reflect.DeepEqual(got, sample()) {
		t.Errorf("got %+v, %v", got, err)
	}
	if !bytes.Equal(sample().Encode(), pinned) || !bytes.Equal(samplePack(), pack) || !IsPack(pack) || !MayBePack(int64(len(pack))) {
		t.Error("the bytes written have changed")
	}
}

func TestParseRefuses(t *testing.T) {
	for name, spoil := range map[string]func(m *Manifest){
		"no entries":          func(m *Manifest) { m.Entries = nil },
		"a named top":         func(m *Manifest) { m.Entries[0].Name = "x" },
		"a second top":        func(m *Manifest) { m.Entries[5].Depth = 0 },
		"a missing level":     func(m *Manifest) { m.Entries[5].Depth = 3 },
		"a child of a link":   func(m *Manifest) { m.Entries[5].Depth = 2 },
		"dot dot":             func(m *Manifest) { m.Entries[1].Name = ".." },
		"dot":                 func(m *Manifest) { m.Entries[1].Name = "." },
		"no name":             func(m *Manifest) { m.Entries[1].Name = "" },
		"a slash":             func(m *Manifest) { m.Entries[5].Name = "c/../../x" },
		"a zero byte":         func(m *Manifest) { m.Entries[5].Name = "c\x00" },
		"a long name":         func(m *Manifest) { m.Entries[5].Name = strings.Repeat("c", MaxName+1) },
		"a link's name again": func(m *Manifest) { m.Entries[5].Name = "b" },
		"disorder":            func(m *Manifest) { m.Entries[5].Name = "a" },
		"setuid":              func(m *Manifest) { m.Entries[3].Perm = 0o4755 },
		"an unknown kind":     func(m *Manifest) { m.Entries[5].Kind = 4 },
		"no target":           func(m *Manifest) { m.Entries[4].Target = "" },
		"an unknown pack":     func(m *Manifest) { m.Entries[3].Chunks[0].Pack = 1 },
		"a wrapping offset":   func(m *Manifest) { m.Entries[3].Chunks[0].Offset = 1<<32 - 1 },
		"a huge pack":         func(m *Manifest) { m.Packs[0].Size += modulus * MaxPackSize / 1000 },
		"a pack twice":        func(m *Manifest) { m.Packs = append(m.Packs, m.Packs[0]) },
		"a false size":        func(m *Manifest) { m.Size-- },
		"too deep": func(m *Manifest) {
			for depth := uint16(2); depth <= MaxDepth+1; depth++ {
				m.Entries = append(m.Entries, Entry{Kind: Dir, Depth: depth, Name: "d"})
			}
		},
	} {
		m := sample()
		spoil(m)
		if _, err := Parse(m.Encode()); !errors.Is(err, ErrNotManifest) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(bytes.TrimRight(sample().Encode(), "\x00"))
	f.Add(encryptedSample().Encode())
	f.Add([]byte(manifestMagic + "\x00\x00\x00\x02"))
	f.Fuzz(func(t *testing.T, data []byte) {
		data = pad(bytes.Clone(data), manifestMark)
		m, err := Parse(data)
		if err != nil {
			if !errors.Is(err, ErrNotManifest) && !errors.Is(err, ErrNewer) {
				t.Fatal(err)
			}
			return
		}
		// The padding of an encrypted manifest depends on its age header.
		if again := m.Encode(); !bytes.HasPrefix(data, again) || len(m.Recipients) == 0 && len(again) != len(data) {
			t.Fatal("two manifests mean the same")
		}
		for i, e := range m.Entries {
			at := m.Path(i)
			if found, ok := m.Find(at); !ok || found != i || path.Clean("/"+at) != "/"+at && i > 0 || m.Entries[e.Parent].Kind != Dir {
				t.Fatalf("entry %d has the path %q", i, at)
			}
			for _, c := range e.Chunks {
				if int64(c.Offset)+int64(c.Length) > m.Packs[c.Pack].Size {
					t.Fatalf("%+v is outside its pack", c)
				}
			}
		}
	})
}

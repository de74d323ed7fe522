package codec

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"testing"
)

// The files in testdata are outputs of the official encoder.

func TestVectors(t *testing.T) {
	file, err := os.ReadFile("testdata/codec.jsonl")
	must(t, err)
	for line := range bytes.Lines(file) {
		var v struct {
			Shards, Size int
			Seed, Root   string
			SymbolSize   int    `json:"symbol_size"`
			ID           BlobID `json:"blob_id"`
			Primary      string `json:"primary_sha256"`
			Secondary    string `json:"secondary_sha256"`
		}
		must(t, json.Unmarshal(line, &v))
		t.Run(v.Seed, func(t *testing.T) {
			if testing.Short() && v.Size > 5<<20 {
				t.Skip("large")
			}
			src, l := bytes.NewReader(keystream(v.Seed, v.Size)), layoutOf(t, v.Shards, v.Size)
			e, err := Encode(t.Context(), src, l, Options{TempDir: t.TempDir()})
			must(t, err)
			defer e.Close()
			m := e.Metadata()
			if m.ID() != v.ID || fmt.Sprintf("%x", m.Root()) != v.Root || l.SymbolSize() != v.SymbolSize {
				t.Errorf("ID %s, root %x, symbol size %d; want %+v", m.ID(), m.Root(), l.SymbolSize(), v)
			}
			indexes := firstIndexes(v.Shards)
			for axis, want := range []string{v.Primary, v.Secondary} {
				sum := sha256.New()
				must(t, e.WriteSlivers(sum, Axis(axis), indexes))
				if got := hex.EncodeToString(sum.Sum(nil)); got != want {
					t.Errorf("%v slivers hash to %s, want %s", Axis(axis), got, want)
				}
				slices.Reverse(indexes)
			}
		})
	}
}

func TestWorkedExample(t *testing.T) {
	file, err := os.ReadFile("testdata/worked-example.json")
	must(t, err)
	var v struct {
		Shards int
		Blob   string `json:"blob_hex"`
		ID     BlobID `json:"blob_id"`
		Pairs  []map[string]string
	}
	must(t, json.Unmarshal(file, &v))
	blob, err := hex.DecodeString(v.Blob)
	must(t, err)
	f := newFixture(t, v.Shards, blob, Options{})
	if f.ID() != v.ID {
		t.Errorf("ID %s, want %s", f.ID(), v.ID)
	}
	roots := ""
	for i, pair := range v.Pairs {
		for axis, index := range map[Axis]int{Primary: i, Secondary: v.Shards - 1 - i} {
			sliver := f.pick(axis, SliverIndex(index))
			root, err := SliverRoots(f.layout, axis, sliver)
			must(t, err)
			if hex.EncodeToString(sliver) != pair[axis.String()] || hex.EncodeToString(root[0][:]) != pair[axis.String()+"_root"] {
				t.Errorf("pair %d: %v sliver %x with root %x, want %v", i, axis, sliver, root, pair)
			}
		}
		roots += pair["primary_root"] + pair["secondary_root"]
	}
	if got := hex.EncodeToString(f.Bytes()); got != roots {
		t.Errorf("metadata %s, want %s", got, roots)
	}
}

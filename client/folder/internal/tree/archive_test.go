package tree

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/client/folder/internal/manifest"
)

func tarOf(t testing.TB, headers ...tar.Header) []byte {
	var out bytes.Buffer
	w := tar.NewWriter(&out)
	for _, header := range headers {
		if err := w.WriteHeader(&header); err != nil {
			t.Fatal(err)
		}
		_, _ = w.Write(make([]byte, header.Size))
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return out.Bytes()
}

func TestBadArchivesAreRefusedWhole(t *testing.T) {
	whole := tarOf(t, tar.Header{Name: "a", Size: 600}, tar.Header{Name: "b", Size: 1})
	var many []tar.Header
	for i := range MaxArchiveEntries/400 + 1 {
		many = append(many, tar.Header{Name: fmt.Sprint(i, strings.Repeat("/d", 399))})
	}
	for name, data := range map[string][]byte{
		"no bytes":           nil,
		"no archive":         bytes.Repeat([]byte("walrus"), 500),
		"cut within a file":  whole[:1000],
		"cut between files":  whole[:3*tarBlock],
		"cut before its end": whole[:len(whole)-tarBlock],
		"a path upwards":     tarOf(t, tar.Header{Name: "a/../../b"}),
		"an absolute path":   tarOf(t, tar.Header{Name: "/b"}),
		"a path twice":       tarOf(t, tar.Header{Name: "a"}, tar.Header{Name: "./a"}),
		"a file as the top":  tarOf(t, tar.Header{Name: "."}),
		"a file as a folder": tarOf(t, tar.Header{Name: "a/b"}, tar.Header{Name: "a"}),
		"through a link":     tarOf(t, tar.Header{Name: "a", Typeflag: tar.TypeSymlink, Linkname: ".."}, tar.Header{Name: "a/b"}),
		"a link to nothing":  tarOf(t, tar.Header{Name: "a", Typeflag: tar.TypeSymlink}),
		"a hard link":        tarOf(t, tar.Header{Name: "a"}, tar.Header{Name: "b", Typeflag: tar.TypeLink, Linkname: "a"}),
		"a long name":        tarOf(t, tar.Header{Name: strings.Repeat("n", manifest.MaxName+1)}),
		"too deep":           tarOf(t, tar.Header{Name: strings.Repeat("d/", manifest.MaxDepth) + "f"}),
		"too many entries":   tarOf(t, many...),
	} {
		if _, err := ScanArchive(t.Context(), bytes.NewReader(data), int64(len(data)), Filter{}, nil); !errors.Is(err, ErrBadArchive) {
			t.Errorf("%s gave %v", name, err)
		}
	}
}

func TestArchiveNeedsNoHeadersForFolders(t *testing.T) {
	data := tarOf(t,
		tar.Header{Name: "d/new", ModTime: time.Unix(9, 0)}, tar.Header{Name: "d/old", ModTime: time.Unix(5, 0)},
		tar.Header{Name: "d/x.tmp"}, tar.Header{Name: "pipe", Typeflag: tar.TypeFifo})
	var got []string
	source, err := ScanArchive(t.Context(), bytes.NewReader(data), int64(len(data)), Filter{Patterns: []string{"*.tmp"}}, func(path string, err error) {
		got = append(got, fmt.Sprint(path, " ", errors.Is(err, ErrSpecial)))
	})
	if err != nil {
		t.Fatal(err)
	}
	for i, e := range source.Manifest.Entries {
		got = append(got, fmt.Sprint(source.Manifest.Path(i), " ", e.Seconds))
	}
	if want := []string{"pipe true", ". 9", "d 9", "d/new 9", "d/old 5"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func FuzzScanArchive(f *testing.F) {
	f.Add(tarOf(f, tar.Header{Name: "d/é", Size: 3}, tar.Header{Name: "d/", Typeflag: tar.TypeDir}, tar.Header{Name: "l", Typeflag: tar.TypeSymlink, Linkname: "d"}))
	f.Fuzz(func(t *testing.T, data []byte) {
		source, err := ScanArchive(t.Context(), bytes.NewReader(data), int64(len(data)), Filter{}, func(string, error) {})
		if err != nil {
			if !errors.Is(err, ErrBadArchive) {
				t.Fatal(err)
			}
			return
		}
		defer source.Close()
		for i := range source.Manifest.Entries {
			if ok, err := source.Read(i, make([]byte, 100), func([]byte) error { return nil }); !ok {
				t.Fatalf("%q cannot be read: %v", source.Manifest.Path(i), err)
			}
			source.Manifest.Entries[i].Size = 0 // since it has no chunks
		}
		source.Manifest.Index()
		if _, err := manifest.Parse(source.Manifest.Encode()); err != nil {
			t.Fatal(err)
		}
	})
}

package journal

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/codec"
)

func TestOpen(t *testing.T) {
	last := string(frame([]byte(`{"last":"` + codec.BlobID{1}.String() + `"}`)))
	first := string(frame([]byte(`{"version":1}`)))
	for name, c := range map[string]struct {
		text    string
		records int
	}{
		"empty":          {"", 0},
		"whole":          {first + last + last, 2},
		"cut short":      {first + last + last[:20], 1},
		"a damaged line": {first + last + strings.Replace(last, "AQ", "AA", 1) + last, 0},
	} {
		dir := t.TempDir()
		if err := os.WriteFile(filepath.Join(dir, "j"), []byte(c.text), 0o600); err != nil {
			t.Fatal(err)
		}
		for added := range 2 {
			j, err := Open(dir, "j")
			if err != nil || len(j.Records) != c.records+added || c.records > 0 && *j.Records[0].Last != (codec.BlobID{1}) {
				t.Fatalf("%s: got %+v, %v", name, j, err)
			}
			if _, err := Open(dir, "j"); err == nil {
				t.Error("it was opened twice")
			}
			if err := j.Add(Record{Unsealed: true}); err != nil {
				t.Fatal(err)
			}
			j.Close()
		}
	}
}

func TestUnwritableDirectoryGivesAJournalInMemory(t *testing.T) {
	j, err := Open(filepath.Join(os.DevNull, "dir"), "j")
	if err != nil {
		t.Fatal(err)
	}
	defer j.Close()
	if err := j.Add(Record{Unsealed: true}); err != nil || len(j.Records) != 1 {
		t.Errorf("got %+v, %v", j.Records, err)
	}
}

func TestNewerJournalIsLeftAlone(t *testing.T) {
	dir, text := t.TempDir(), frame([]byte(`{"version":2}`))
	if err := os.WriteFile(filepath.Join(dir, "j"), text, 0o600); err != nil {
		t.Fatal(err)
	}
	_, err := Open(dir, "j")
	if after, _ := os.ReadFile(filepath.Join(dir, "j")); err == nil || string(after) != string(text) {
		t.Errorf("got %v, and the file has %q", err, after)
	}
}

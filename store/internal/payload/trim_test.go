package payload

import (
	"bytes"
	"os"
	"slices"
	"testing"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

func TestTrimCutsOnlyPadding(t *testing.T) {
	const page = boltfile.PageSize
	path, _ := writeFile(t, []int{100}, []int{2 * PieceSize})
	sound, err := os.ReadFile(path)
	must(t, err)
	padding := make([]byte, 300*page)
	blankEnd := slices.Concat(sound[:len(sound)-page], padding)
	lostMeta := slices.Concat(padding[:page], sound[page:], padding)
	for name, c := range map[string]struct {
		file       []byte
		keep, want int
	}{
		"no padding":                 {sound, 0, len(sound)},
		"padding":                    {slices.Concat(sound, padding), 0, len(sound)},
		"pages of an unfinished run": {slices.Concat(sound, padding, []byte{1}, padding[1:]), 0, len(sound) + len(padding) + page},
		"a larger size on record":    {slices.Concat(sound, padding), len(sound) + page, len(sound) + page},
		"a commit's page is blank":   {blankEnd, 0, len(sound)},
		"cut short":                  {sound[:len(sound)-page], 0, len(sound) - page},
		"a lost meta page":           {lostMeta, 0, len(lostMeta)},
	} {
		must(t, os.WriteFile(path, c.file, 0o600))
		must(t, Trim(path, int64(c.keep)))
		if got, _ := os.ReadFile(path); !bytes.Equal(got, c.file[:c.want]) {
			t.Errorf("%s: %d bytes are left, want %d", name, len(got), c.want)
		}
	}
}

package folder_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
)

var seeds = flag.Uint64("seeds", 2, "run this many random histories")

var oddNames = []string{
	"a", "A", "b.txt", "é", "e\u0301", "\xff\xfe", "with space ", "-rf", "...", "new\nline", `back\slash`, "<b>&", "%41", strings.Repeat("n", 250),
}

// edit makes one random change to a tree.
func edit(r *rand.Rand, top string) {
	paths := slices.Sorted(maps.Keys(snapshot(top)))
	path := filepath.Join(top, paths[r.IntN(len(paths))])
	info := must(os.Lstat(path))
	fresh := filepath.Join(path, oddNames[r.IntN(len(oddNames))])
	if !info.IsDir() {
		fresh = filepath.Join(filepath.Dir(path), filepath.Base(fresh))
	}
	_, err := os.Lstat(fresh)
	free := errors.Is(err, os.ErrNotExist) && len(fresh) < 2000
	switch choice := r.IntN(10); {
	case choice < 4 && free:
		sizes := []int{0, 1, r.IntN(5000), r.IntN(onePack / 2), r.IntN(onePack * 3 / 2)}
		check(os.WriteFile(fresh, noise(r.Uint64N(20), sizes[r.IntN(len(sizes))]), []os.FileMode{0o644, 0o755, 0o400}[r.IntN(3)]))
	case choice < 6 && free:
		check(os.Mkdir(fresh, 0o755))
	case choice == 6 && free:
		check(os.Symlink([]string{"..", "/nowhere", "a", "\xff"}[r.IntN(4)], fresh))
	case choice == 7 && free && !info.IsDir():
		check(os.Rename(path, fresh))
	case choice == 8 && path != top:
		check(os.RemoveAll(path))
	case info.Mode().IsRegular() && info.Size() > 0: // a change that neither the size nor the time shows
		data := must(os.ReadFile(path))
		data[r.IntN(len(data))]++
		check(os.Chmod(path, 0o600))
		check(os.WriteFile(path, data, 0))
		check(os.Chmod(path, info.Mode()))
		check(os.Chtimes(path, time.Time{}, info.ModTime()))
	case info.Mode().Type() != os.ModeSymlink:
		check(os.Chtimes(path, time.Time{}, time.Unix(r.Int64N(2e9)-1e8, r.Int64N(1e9))))
	}
}

func TestNoHistoryHarmsARemainingVersion(t *testing.T) {
	steps := 30
	if testing.Short() {
		steps = 8
	}
	for seed := range *seeds {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) {
			w, r, dir := newWorld(t), rand.New(rand.NewPCG(seed, 0)), t.TempDir()
			var ids []codec.BlobID
			trees := map[codec.BlobID]map[string]string{}
			for range 25 {
				edit(r, dir)
			}
			for range steps {
				if choice := r.IntN(8); choice < 4 || len(ids) == 0 {
					for range r.IntN(6) {
						edit(r, dir)
					}
					options := []folder.StoreOptions{kept, forEpochs(1 + r.Uint32N(20))}[r.IntN(2)]
					// Odd seeds mostly encrypt, and even ones mostly do not.
					options.Encrypt = (seed%2 == 1) == (r.IntN(5) > 0)
					machine := w.folders
					if choice == 0 {
						machine = folder.New(w.blobs, "")
					}
					id := must(machine.Store(w.ctx, dir, options)).ID
					if trees[id] == nil {
						ids = append(ids, id)
					}
					trees[id] = snapshot(dir)
					w.gives(id, trees[id])
				} else {
					i := r.IntN(len(ids))
					switch id := ids[i]; choice {
					case 4:
						must(w.folders.Extend(w.ctx, id, min(3, client.MaxExtension(must(w.ledger.State(w.ctx)), w.object(id)))))
					case 5:
						must([]func() (any, error){
							func() (any, error) { return w.folders.Keep(w.ctx, id) },
							func() (any, error) { return w.folders.StopKeeping(w.ctx, id) },
						}[r.IntN(2)]())
					default:
						must(w.folders.Delete(w.ctx, id))
						ids = slices.Delete(ids, i, i+1)
						delete(trees, id)
					}
				}
				w.checkLifetimes()
			}
			for _, id := range ids {
				w.gives(id, trees[id])
			}
			w.deleteAll()
		})
	}
}

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/store/internal/disk"
)

// Rebuilding puts the damaged index out of the way and makes an empty one, bound
// to the network that the payload files name. That is merely an index which is
// behind its files, so the survey of every start fills it, and goes on where a
// crash left off.

// askForRebuild leaves word for the next start that the index is damaged.
func (s *Store) askForRebuild() error {
	f, err := os.OpenFile(filepath.Join(s.dir, rebuildName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// retireIndex makes way for a new index, and keeps the old one.
func (s *Store) retireIndex(why error) error {
	path, kept := filepath.Join(s.dir, indexName), ""
	if stampOf(path).size > 0 {
		for n := 1; ; n++ {
			kept = filepath.Join(s.dir, fmt.Sprintf("index-damaged-%d.db", n))
			if _, err := os.Lstat(kept); err != nil {
				break
			}
		}
		if err := os.Rename(path, kept); err != nil {
			return err
		}
		kept = " The damaged file is kept as " + kept + "."
	}
	log.Warnf("%v; rebuilding it from the payload files.%s", why, kept)
	if err := failpoint.Hit(s.dir, failIndexRetired); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(s.dir, rebuildName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return disk.SyncDir(s.dir)
}

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
)

// To rebuild the index, Open renames the damaged one and makes an empty one, bound to the network
// that the payload files name. reconcileFolder, which runs at every start, then fills it as it
// would any index that is behind its files. A rebuild that a crash interrupts thus resumes by
// itself.

// askForRebuild creates the marker file that makes the next start rebuild the index.
func (s *Store) askForRebuild() error {
	f, err := os.OpenFile(filepath.Join(s.dir, rebuildName), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	return f.Close()
}

// renameDamagedIndex moves the index to index-damaged-N.db, and removes askForRebuild's marker.
func (s *Store) renameDamagedIndex(why error) error {
	path, kept := filepath.Join(s.dir, indexName), ""
	if stampOf(path).size > 0 {
		for n := 1; ; n++ {
			kept = filepath.Join(s.dir, fmt.Sprintf("index-damaged-%d.db", n))
			if _, err := os.Lstat(kept); err != nil {
				break
			}
		}
		if err := disk.Rename(path, kept); err != nil {
			return err
		}
		kept = " The damaged file is kept as " + kept + "."
	}
	log.Warnf("%v; rebuilding it from the payload files.%s", why, kept)
	if err := failpoint.Hit(s.dir, failIndexRenamed); err != nil {
		return err
	}
	if err := os.Remove(filepath.Join(s.dir, rebuildName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return disk.SyncDir(s.dir)
}

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/store/internal/disk"
)

// fileID numbers payload files from 1. An index uses no number twice, but a name
// proves nothing: a file is known by the seed of its checksums.
type fileID uint64

func (f fileID) name() string { return fmt.Sprintf("%010d.db", uint64(f)) }

func parseFileName(name string) (fileID, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, ".db"), 10, 62)
	return fileID(n), err == nil && n > 0 && fileID(n).name() == name
}

// contentsPath returns where a version 1 file has its table of contents.
func contentsPath(path string) string { return strings.TrimSuffix(path, ".db") + ".toc" }

// maxNesting is how deep in the payload folder files are looked for. Moving the
// folder back puts it inside the one that the node has made meanwhile.
const maxNesting = 3

// listing is the paths that bear each file's name, the usual one first.
type listing map[fileID][]string

// listFiles returns the payload files of a data directory.
func listFiles(dir string) (listing, error) {
	files := listing{}
	err := files.add(filepath.Join(dir, payloadName), maxNesting)
	_ = files.add(filepath.Join(dir, linksName), 0) // it only ever adds ways to a file
	return files, err
}

func (l listing) add(folder string, nesting int) error {
	entries, err := os.ReadDir(folder)
	for _, entry := range entries {
		if id, ok := parseFileName(entry.Name()); ok && !entry.IsDir() {
			l[id] = append(l[id], filepath.Join(folder, entry.Name()))
		}
	}
	for _, entry := range entries {
		if entry.IsDir() && nesting > 0 {
			_ = l.add(filepath.Join(folder, entry.Name()), nesting-1) // lost+found is closed to the node
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (s *Store) payloadDir() string { return filepath.Join(s.dir, payloadName) }

// home returns where a file is created.
func (s *Store) home(id fileID) string { return filepath.Join(s.dir, payloadName, id.name()) }

// path returns where a file was last found.
func (s *Store) path(id fileID) string {
	if path, ok := s.places.Load(id); ok {
		return path.(string)
	}
	return s.home(id)
}

func (s *Store) place(id fileID, path string) {
	if path == s.home(id) {
		s.places.Delete(id)
	} else {
		s.places.Store(id, path)
	}
}

// find is path, but looks for a file that is no longer there.
func (s *Store) find(id fileID) string {
	if _, err := os.Stat(s.path(id)); errors.Is(err, fs.ErrNotExist) {
		if files, _ := listFiles(s.dir); len(files[id]) > 0 {
			s.place(id, files[id][0])
		}
	}
	return s.path(id)
}

// away reports whether the payload folder looks unmounted or moved: live files
// are missing, and there are none but those written since.
func (s *Store) away(t *Tx, files listing) (away bool) {
	for _, id := range t.fileIDs(tableFiles) {
		if paths := files[id]; len(paths) > 0 && paths[len(paths)-1] != s.linkPath(id) {
			return false
		} else if f, _ := t.file(id); len(paths) == 0 && f.live > 0 {
			away = true
		}
	}
	return away
}

func (s *Store) linkPath(id fileID) string { return filepath.Join(s.dir, linksName, id.name()) }

// link gives a file that is written while the payload folder is away a second
// name outside it, so that mounting the disk over the folder does not hide it.
// That fails if the folder is another file system, and then nothing will.
func (s *Store) link(id fileID) {
	folder := filepath.Join(s.dir, linksName)
	err := disk.MakeDir(folder)
	if err == nil {
		err = errors.Join(os.Link(s.home(id), s.linkPath(id)), disk.SyncDir(folder))
	}
	if err != nil {
		log.Infow("cannot give a payload file a second name", "file", s.home(id), "err", err)
	}
	log.Warnf("the files that were in %s are missing, and new data is being written there. If they are on a disk that is not mounted, or in another folder, put them back: old and new are then both read", s.payloadDir())
}

package store

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/walrusd/walrusd/internal/disk"
)

// fileID numbers payload files from 1. An index uses no number twice, but a file copied from
// elsewhere can have the same name, so a file is identified by the seed of its checksums.
type fileID uint64

func (f fileID) name() string { return fmt.Sprintf("%010d.db", uint64(f)) }

func parseFileName(name string) (fileID, bool) {
	n, err := strconv.ParseUint(strings.TrimSuffix(name, ".db"), 10, 62)
	return fileID(n), err == nil && n > 0 && fileID(n).name() == name
}

// contentsPath returns where a version 1 file has its table of contents.
func contentsPath(path string) string { return strings.TrimSuffix(path, ".db") + ".toc" }

// maxNesting is how many levels below the payload folder are searched for files. An operator who
// moves the folder back may put it inside the new one that the node has made meanwhile.
const maxNesting = 3

// filePaths has, for each payload file's name, the paths that were found with it, shallowest first.
type filePaths map[fileID][]string

// listFiles returns the payload files of a data directory.
func listFiles(dir string) (filePaths, error) {
	files := filePaths{}
	err := files.add(filepath.Join(dir, payloadName), maxNesting)
	_ = files.add(filepath.Join(dir, linksName), 0) // optional: it has only second names, from linkOutside
	return files, err
}

func (l filePaths) add(folder string, nesting int) error {
	entries, err := os.ReadDir(folder)
	for _, entry := range entries {
		if id, ok := parseFileName(entry.Name()); ok && !entry.IsDir() {
			l[id] = append(l[id], filepath.Join(folder, entry.Name()))
		}
	}
	for _, entry := range entries {
		if entry.IsDir() && nesting > 0 {
			_ = l.add(filepath.Join(folder, entry.Name()), nesting-1) // skip folders that cannot be read, such as lost+found
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (s *Store) payloadDir() string { return filepath.Join(s.dir, payloadName) }

// defaultPath returns where a file is created.
func (s *Store) defaultPath(id fileID) string { return filepath.Join(s.dir, payloadName, id.name()) }

// path returns where a file was last found.
func (s *Store) path(id fileID) string {
	if path, ok := s.movedPaths.Load(id); ok {
		return path.(string)
	}
	return s.defaultPath(id)
}

func (s *Store) setPath(id fileID, path string) {
	if path == s.defaultPath(id) {
		s.movedPaths.Delete(id)
	} else {
		s.movedPaths.Store(id, path)
	}
}

// findPath is like path, but searches the payload folder again if the file is no longer there.
func (s *Store) findPath(id fileID) string {
	if _, err := os.Stat(s.path(id)); errors.Is(err, fs.ErrNotExist) {
		if files, _ := listFiles(s.dir); len(files[id]) > 0 {
			s.setPath(id, files[id][0])
		}
	}
	return s.path(id)
}

// folderMissing reports whether the payload folder looks unmounted or moved: files with live bytes
// are missing, and the only files present are those that linkOutside has linked since.
func (s *Store) folderMissing(t *Tx, files filePaths) (missing bool) {
	for _, id := range t.fileIDs(tableFiles) {
		if paths := files[id]; len(paths) > 0 && paths[len(paths)-1] != s.linkPath(id) {
			return false
		} else if f, _ := t.file(id); len(paths) == 0 && f.live > 0 {
			missing = true
		}
	}
	return missing
}

func (s *Store) linkPath(id fileID) string { return filepath.Join(s.dir, linksName, id.name()) }

// linkOutside gives a file that is created while the payload folder is missing a second name
// outside the folder, so that mounting the disk over the folder does not hide the file. Linking
// fails if the folder is on another file system, but then its disk is mounted already.
func (s *Store) linkOutside(id fileID) {
	folder := filepath.Join(s.dir, linksName)
	err := disk.MakeDir(folder)
	if err == nil {
		err = errors.Join(os.Link(s.defaultPath(id), s.linkPath(id)), disk.SyncDir(folder))
	}
	if err != nil {
		log.Infow("cannot give a payload file a second name", "file", s.defaultPath(id), "err", err)
	}
	log.Warnf("the files that were in %s are missing, and new data is being written there. If they are on a disk that is not mounted, or in another folder, put them back: old and new are then both read", s.payloadDir())
}

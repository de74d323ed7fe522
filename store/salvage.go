package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/disk"
)

// salvageRounds bounds how often Salvage looks again for what it lacks, in
// directories that a running node is changing.
const salvageRounds = 3

// Salvaged is one result of Salvage.
type Salvaged struct {
	// Path, unless empty, is a file or directory that could not be read in full, and may hold blobs
	// whose IDs are unknown. Otherwise the result is about the blob ID.
	Path string
	ID   codec.BlobID
	// Size is set for a blob that was salvaged.
	Size int64
	// Err is nil for a blob that was salvaged, and otherwise says what went wrong.
	Err error
}

// Salvage writes each blob that can be decoded from the directories together to the folder out,
// named by its ID and checked against it. Each directory is a data directory or a payload folder.
// They need no index, except for files of format 1, and are only read; their nodes may be running.
// A file appears in out whole or not at all, and one that is there is checked and never replaced.
//
// Salvage calls report for each blob as it is salvaged, and at the end for each failure. An error
// means that it stopped early.
func Salvage(ctx context.Context, dirs []string, out string, report func(Salvaged)) (err error) {
	if dirs, err = checkSalvage(dirs, out); err != nil {
		return err
	}
	if err := disk.MakeDir(filepath.Clean(out)); err != nil {
		return fmt.Errorf("cannot create %s: %w", out, err)
	}
	temp, err := os.MkdirTemp(out, ".salvage-")
	if err != nil {
		return fmt.Errorf("cannot write to %s: %w", out, err)
	}
	defer func() { err = errors.Join(err, os.RemoveAll(temp), disk.SyncDir(out)) }()
	c, err := openCatalog(filepath.Join(temp, "catalog"))
	if err != nil {
		return err
	}
	defer c.db.Close()

	s := salvager{out: out, codec: codec.Options{TempDir: temp}, report: report}
	for range salvageRounds {
		if changed, err := c.read(ctx, dirs); err != nil {
			return err
		} else if !changed {
			break
		}
		if err := s.salvageAll(ctx, c); err != nil {
			return err
		}
	}
	for _, path := range slices.Sorted(maps.Keys(c.gaps)) {
		report(Salvaged{Path: path, Err: c.gaps[path]})
	}
	return c.failures(func(id codec.BlobID, why error) { report(Salvaged{ID: id, Err: why}) })
}

// checkSalvage checks Salvage's arguments, and returns the directories as absolute paths.
func checkSalvage(dirs []string, out string) (absolute []string, err error) {
	if len(dirs) == 0 || out == "" {
		return nil, errors.New("salvaging needs a directory to read and a folder to write to")
	}
	for _, dir := range dirs {
		info, err := os.Stat(dir)
		if err != nil {
			return nil, err
		}
		if !info.IsDir() {
			return nil, fmt.Errorf("%s is not a directory; name a data directory or its payload folder", dir)
		}
		if within(out, info) {
			return nil, fmt.Errorf("%s is inside %s, which salvaging must not change; write to a folder outside it", out, dir)
		}
		if dir, err = filepath.Abs(dir); err != nil {
			return nil, err
		}
		absolute = append(absolute, dir)
	}
	return absolute, nil
}

// within reports whether a path, which need not exist, is dir or lies below it.
func within(path string, dir fs.FileInfo) bool {
	for path, _ = filepath.Abs(path); ; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		if info, err := os.Stat(path); err == nil && os.SameFile(info, dir) {
			return true
		}
		if path == filepath.Dir(path) {
			return false
		}
	}
}

type salvager struct {
	out    string
	codec  codec.Options
	report func(Salvaged)
}

// salvageAll tries each blob of the catalog that has not been salvaged yet.
func (s salvager) salvageAll(ctx context.Context, c *catalog) error {
	outcomes := map[codec.BlobID]error{}
	for from := []byte(nil); ; {
		extents, next, err := c.next(from)
		if err != nil {
			return err
		}
		if len(extents) == 0 || len(outcomes) == maxListed {
			if err := c.putOutcomes(outcomes); err != nil || len(extents) == 0 {
				return err
			}
		}
		id := extents[0].id
		size, err := s.salvageBlob(ctx, extents)
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case disk.IsFull(err):
			return fmt.Errorf("%w: free some space in %s and salvage again; the blobs in it are kept: %w", ErrDiskFull, s.out, err)
		case err == nil:
			s.report(Salvaged{ID: id, Size: size})
		}
		outcomes[id], from = err, next
	}
}

// salvageBlob writes one blob. Its extents agree on its size and the shard count, unless a node was
// told wrong ones. Each group of extents that agree is then tried in turn.
func (s salvager) salvageBlob(ctx context.Context, extents []sourcedExtent) (size int64, err error) {
	for len(extents) > 0 {
		first := extents[0]
		n := slices.IndexFunc(extents, func(f sourcedExtent) bool { return f.shards != first.shards || f.blobSize != first.blobSize })
		if n < 0 {
			n = len(extents)
		}
		d := localDecoder{id: first.id, extents: extents[:n], options: s.codec}
		if d.layout, err = codec.NewLayout(first.shards, first.blobSize); err == nil {
			path := filepath.Join(s.out, first.id.String())
			if _, err = os.Lstat(path); err == nil {
				err = d.compare(ctx, path)
			} else {
				err = d.decode(ctx, func(blob *io.SectionReader) error { return s.write(path, blob) })
			}
		}
		if err == nil {
			return first.blobSize, nil
		}
		extents = extents[n:]
	}
	return 0, err
}

// write creates a file, whole or not at all, and does not replace one that exists.
func (s salvager) write(path string, blob io.Reader) error {
	f, err := os.CreateTemp(s.codec.TempDir, "blob")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	_, err = io.Copy(f, blob)
	if err = errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err = os.Link(f.Name(), path); err == nil {
		return nil
	}
	if _, missing := os.Lstat(path); errors.Is(missing, fs.ErrNotExist) {
		return disk.Rename(f.Name(), path) // some file systems have no hard links
	}
	return err
}

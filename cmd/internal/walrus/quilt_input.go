package walrus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/spill"
)

// quiltSource is a file to put into a quilt, and the JSON of --blobs.
type quiltSource struct {
	Path string `json:"path"`
	// Identifier is nil for the path's base name.
	Identifier *string           `json:"identifier"`
	Tags       map[string]string `json:"tags"`
}

func (s quiltSource) identifier() string {
	if s.Identifier != nil {
		return *s.Identifier
	}
	return filepath.Base(s.Path)
}

func parseQuiltSources(texts []string) ([]quiltSource, error) {
	sources := make([]quiltSource, len(texts))
	for i, text := range texts {
		err := json.Unmarshal([]byte(text), &sources[i])
		if err == nil && sources[i].Path == "" {
			err = errors.New("it has no path")
		}
		if err != nil {
			return nil, cli.Usagef(`--blobs %.100q is not JSON such as {"path": "a.txt", "identifier": "a", "tags": {"key": "value"}}: %v`, text, err)
		}
	}
	return sources, nil
}

// quiltWalker lists the files at and below paths, through symbolic links.
type quiltWalker struct {
	most    int
	sources []quiltSource
	// entered has the folders that have been listed. Each is listed once, so links that loop end.
	entered []fs.FileInfo
}

func (w *quiltWalker) walk(ctx context.Context, path string, named bool) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	info, err := os.Stat(path)
	switch {
	case named && path == stdinName:
		return cli.Usagef(`standard input has no name; give it one, as in --blobs '{"path": "-", "identifier": "NAME"}'`)
	case err != nil:
		return fmt.Errorf("cannot store %s: %w", path, errors.Unwrap(err))
	case info.IsDir():
		if slices.ContainsFunc(w.entered, func(other fs.FileInfo) bool { return os.SameFile(info, other) }) {
			return nil
		}
		w.entered = append(w.entered, info)
		entries, err := os.ReadDir(path)
		for i := 0; i < len(entries) && err == nil; i++ {
			// Not filepath.Join, which would resolve a ".." after a link wrongly.
			err = w.walk(ctx, strings.TrimSuffix(path, string(filepath.Separator))+string(filepath.Separator)+entries[i].Name(), false)
		}
		return err
	case !named && !info.Mode().IsRegular():
		cli.Warnf("skipping %s, which is no regular file", path)
	case len(w.sources) == w.most:
		return fmt.Errorf("there are more than the %d files that a quilt holds on this network; make several quilts", w.most)
	default:
		w.sources = append(w.sources, quiltSource{Path: path})
	}
	return nil
}

// quiltInput is a quilt over open files.
type quiltInput struct {
	*quilt.Quilt
	// small has the contents of the small files, end to end, so that hundreds of them do not fill the memory.
	small *spill.Buffer
	large map[string]*input
}

func openQuiltInput(ctx context.Context, sources []quiltSource, shards int) (_ *quiltInput, err error) {
	in := &quiltInput{small: spill.NewBuffer(tempDir(), 4*streamMemory), large: map[string]*input{}}
	defer func() {
		if err != nil {
			in.close()
		}
	}()
	files, paths, contents := make([]quilt.File, len(sources)), map[string]string{}, map[string]*io.SectionReader{}
	for i, source := range sources {
		identifier := source.identifier()
		if other, taken := paths[identifier]; taken {
			return nil, fmt.Errorf("%s and %s would both be called %q in the quilt; give them other identifiers with --blobs", other, source.Path, identifier)
		}
		if paths[identifier] = source.Path; contents[source.Path] == nil {
			if contents[source.Path], err = in.open(ctx, source.Path, shards); err != nil {
				return nil, fmt.Errorf("cannot store %s: %w", source.Path, err)
			}
		}
		files[i] = quilt.File{Identifier: identifier, Tags: source.Tags, Content: contents[source.Path]}
	}
	in.Quilt, err = quilt.New(shards, files)
	return in, err
}

func (in *quiltInput) open(ctx context.Context, path string, shards int) (*io.SectionReader, error) {
	file, err := openInput(ctx, path, shards)
	if err != nil {
		return nil, err
	}
	if file.Size() > streamMemory {
		in.large[path] = file
		return file.SectionReader, nil
	}
	defer file.Close()
	start := in.small.Size()
	size, err := io.Copy(in.small, file)
	return io.NewSectionReader(in.small, start, size), err
}

// checkUnchanged fails if a file has been written to since it was opened.
func (in *quiltInput) checkUnchanged() error {
	for path, file := range in.large {
		if file.changed() {
			return fmt.Errorf("%s changed while it was read, so the quilt may not have what it holds; store it again once it is complete", path)
		}
	}
	return nil
}

func (in *quiltInput) close() {
	_ = in.small.Close()
	for _, file := range in.large {
		_ = file.Close()
	}
}

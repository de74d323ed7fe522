package folder

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/folder/internal/tree"
)

// ExtractOptions say what to give back, and how. The zero value gives everything, and overwrites nothing.
type ExtractOptions struct {
	// Path chooses a subfolder, whose contents go into the directory, or one file or link, which goes there under its name.
	Path string
	// Overwrite replaces files and links that differ. A folder is never replaced, and nothing else is removed.
	Overwrite bool
	// Progress follows the whole, as client.Downloading.
	Progress client.Progress
}

// ExtractResult says what Extract did.
type ExtractResult struct {
	// Written counts the files written, and Present those that were there already with the right contents.
	Written, Present int
	// Fetched is the bytes of files that came from the network.
	Fetched int64
	// Failed are the entries that were not given back. What such a folder contains is not listed as well.
	Failed []Problem
	// Unlisted counts further failures, once the paths in Failed have grown too long in all.
	Unlisted int
}

// maxFailedPaths bounds the bytes of the paths in ExtractResult.Failed. A small manifest can have very many long ones.
const maxFailedPaths = 16 << 20

// Extract writes the folder into dir, which it creates if need be. It writes nothing outside dir, and nothing
// through a link below it. A file has its name only once it is whole and verified, and after an interruption the
// same call fetches only what is missing.
//
// If some entries fail, it writes the others, and returns the result with ErrIncomplete.
func (f *Folder) Extract(ctx context.Context, dir string, options ExtractOptions) (*ExtractResult, error) {
	top, err := f.find(options.Path)
	if err != nil {
		return nil, err
	}
	result, listed := new(ExtractResult), 0
	w, err := tree.NewWriter(dir, f.manifest, top, fmt.Sprintf("%x", f.ID[:8]), options.Overwrite, func(path string, err error) {
		if listed += len(path); listed > maxFailedPaths {
			result.Unlisted++
		} else {
			result.Failed = append(result.Failed, Problem{path, err})
		}
	})
	if err != nil {
		return nil, err
	}
	defer w.Close()
	wants, err := w.Plan(ctx)
	if err == nil {
		result.Fetched, err = f.fetch(ctx, w, wants, options.Progress)
	}
	if err == nil {
		err = w.Finish(ctx)
	}
	if err != nil {
		// The files that have their names by now are whole, and may have replaced others.
		return nil, errors.Join(err, w.Sync())
	}
	if result.Written, result.Present = w.Written, w.Present; len(result.Failed) > 0 {
		err = fmt.Errorf("the copy is %w: %d of its entries failed", ErrIncomplete, len(result.Failed)+result.Unlisted)
	}
	return result, err
}

// span is the part of a pack that covers some wanted chunks. It is one range, because each range read decodes the
// whole pack while a node is down.
type span struct {
	wants      []tree.Want
	start, end uint32
	data       []byte
	err        error
}

// fetch gives w the chunks, pack by pack. It fetches one pack while it writes the last.
func (f *Folder) fetch(ctx context.Context, w *tree.Writer, wants []tree.Want, progress client.Progress) (done int64, err error) {
	spans, total := make([]span, len(f.manifest.Packs)), int64(0)
	for _, want := range wants {
		p, s := want.Chunk, &spans[want.Chunk.Pack]
		if s.wants == nil {
			s.start = manifest.MaxPackSize
		}
		s.wants, s.start, s.end = append(s.wants, want), min(s.start, p.Offset), max(s.end, p.Offset+p.Length)
		total += int64(p.Length)
	}
	ctx, cancel := context.WithCancel(ctx)
	fetched := make(chan span)
	defer func() {
		cancel()
		for open := true; open; { // until the goroutine has ended
			_, open = <-fetched
		}
	}()
	go func() {
		defer close(fetched)
		var buffers [2]bytes.Buffer // fetched has no room, so once a span is taken the one before it is done with
		turn := 0
		for i, s := range spans {
			if len(s.wants) == 0 || ctx.Err() != nil {
				continue
			}
			buffer := &buffers[turn]
			buffer.Reset()
			buffer.Grow(int(s.end - s.start))
			s.err = f.packs.read(ctx, f.manifest.Packs[i], buffer, int64(s.start), int64(s.end-s.start))
			s.data, turn = buffer.Bytes(), 1-turn
			fetched <- s
		}
	}()
	// If the network is down every pack fails, and each may take long to. A pack that is gone fails at once.
	const maxShortages = 8
	shortages := 0
	for s := range fetched {
		if s.err == nil {
			shortages = 0
		} else if errors.As(s.err, new(*client.ShortageError)) {
			if shortages++; shortages == maxShortages {
				return done, fmt.Errorf("%d packs in a row cannot be read; the same command goes on from here, and single files or subfolders may still be read: %w", shortages, s.err)
			}
		}
		for _, want := range s.wants {
			if ctx.Err() != nil {
				return done, context.Cause(ctx)
			}
			if s.err != nil {
				err = w.Fail(want, s.err)
			} else {
				err = w.Put(want, s.data[want.Chunk.Offset-s.start:][:want.Chunk.Length])
				done += int64(want.Chunk.Length)
			}
			if err != nil {
				return done, err
			}
			if progress != nil {
				progress(client.Downloading, done, total)
			}
		}
	}
	return done, context.Cause(ctx)
}

package walrus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/term"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/progress"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	stdinName = "-"
	// streamMemory is how much of a pipe is kept in memory.
	streamMemory = 4 << 20
)

// input is a file's bytes, which can be read at any offset.
type input struct {
	*io.SectionReader
	io.Closer
	// changed reports whether the file has been written to since it was opened.
	changed func() bool
}

// openInput opens a file, or standard input for "-". Pipes and small files are copied, since encoding seeks.
func openInput(ctx context.Context, path string, shards int) (*input, error) {
	// Opening and reading a pipe block until it has a writer, and a signal must be able to end that.
	return cli.Await(ctx, func() (*input, error) {
		f, inPlace, err := openFile(path)
		if err != nil || inPlace != nil {
			return inPlace, err
		}
		defer f.Close()
		return copyInput(f, shards)
	})
}

// openFile opens a file, or standard input for "-". If it can be read in place, it also returns that input.
func openFile(path string) (f *os.File, inPlace *input, err error) {
	if f = os.Stdin; path != stdinName {
		if f, err = os.Open(path); err != nil {
			return nil, nil, errors.Unwrap(err)
		}
	}
	info, err := f.Stat()
	if err == nil && info.IsDir() {
		err = errors.New("it is a directory; `walrus store --recursive` stores a folder")
	}
	if err != nil {
		return nil, nil, errors.Join(err, f.Close())
	}
	// Only a large file is read in place: a small one may report a false size, as under /proc and /sys.
	if offset, err := f.Seek(0, io.SeekCurrent); err == nil && info.Mode().IsRegular() && info.Size()-offset > streamMemory {
		return f, &input{io.NewSectionReader(f, offset, info.Size()-offset), f, func() bool {
			now, err := f.Stat()
			return err == nil && (now.Size() != info.Size() || !now.ModTime().Equal(info.ModTime()))
		}}, nil
	}
	if term.IsTerminal(int(f.Fd())) {
		cli.Warnf("reading from the terminal; end with Ctrl-D")
	}
	return f, nil, nil
}

func copyInput(f *os.File, shards int) (*input, error) {
	buffer, limit := spill.NewBuffer(tempDir(), streamMemory), codec.MaxBlobSize(shards)
	size, err := io.Copy(buffer, io.LimitReader(f, limit+1))
	if size > limit {
		err = fmt.Errorf("blob too large: %d shards hold at most %d bytes; split it, or use a network with more shards", shards, limit)
	}
	if err != nil {
		return nil, errors.Join(err, buffer.Close())
	}
	return &input{io.NewSectionReader(buffer, 0, size), buffer, func() bool { return false }}, nil
}

// computeMetadata encodes a file to get its blob ID and layout.
func computeMetadata(ctx context.Context, path string, shards int) (*codec.Metadata, error) {
	if _, err := codec.NewLayout(shards, 0); err != nil {
		return nil, err
	}
	in, err := openInput(ctx, path, shards)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	defer in.Close()
	layout, err := codec.NewLayout(shards, in.Size())
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	bar := progress.Start(path)
	defer bar.Stop()
	meta, err := codec.ComputeMetadata(ctx, in, layout, codec.Options{
		TempDir: tempDir(), Memory: codecMemory, Progress: func(done, total int64) { bar.Update(client.Encoding, done, total) },
	})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return meta, nil
}

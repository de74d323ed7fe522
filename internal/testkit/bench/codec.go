package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/cpu"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/interop/wasm"
)

type operation int

const (
	blobID operation = iota
	encode
	decode
)

type work struct {
	operation operation
	size      int64
}

var codecRows = []struct {
	name     string
	ours     work
	baseline work
	target   string
}{
	{"Blob ID, 1 KiB", work{blobID, kib}, work{blobID, kib}, "16×"},
	{"Blob ID, 1 MiB", work{blobID, mib}, work{blobID, mib}, "16×"},
	{"Blob ID, 128 MiB", work{blobID, 128 * mib}, work{blobID, 128 * mib}, "28×"},
	{"Encode, 128 MiB", work{encode, 128 * mib}, work{encode, 128 * mib}, "20×"},
	{"Decode 128 MiB from random slivers and re-encode, against the wasm's blob ID", work{decode, 128 * mib}, work{blobID, 128 * mib}, "12×"},
}

// official returns the wasm package's best time of two.
func (b *bench) official(w work) (time.Duration, error) {
	if took, ok := b.wasm[w]; ok {
		return took, nil
	}
	layout, err := codec.NewLayout(shards, w.size)
	if err != nil {
		return 0, err
	}
	official, err := wasm.Start()
	if err != nil {
		return 0, err
	}
	defer official.Close()
	var times [2]time.Duration
	for i := range times {
		if w.operation == blobID {
			_, times[i], err = official.BlobID(shards, sample(b.dir, w.size))
		} else {
			_, times[i], err = official.Encode(layout, sample(b.dir, w.size))
		}
		if err != nil {
			return 0, err
		}
	}
	b.wasm[w] = slices.Min(times[:])
	return b.wasm[w], nil
}

// codec runs each code path in a process of its own, since the path is chosen at start.
func (b *bench) codec() error {
	type path struct{ name, tags, simd string }
	var paths []path
	if cpu.X86.HasAVX512F {
		paths = append(paths, path{"AVX-512", "", ""})
	}
	if cpu.X86.HasAVX2 {
		paths = append(paths, path{"AVX2", "", "avx2"})
	}
	paths = append(paths, path{"Libraries' assembly only", "", "none"}, path{"Pure Go", "purego,noasm", ""})

	columns, times := []string{"Work", "Official wasm"}, make([][]time.Duration, len(paths))
	for i, p := range paths {
		binary := filepath.Join(b.dir, "bench")
		if err := goBuild("-tags", p.tags, "-o", binary, module+"/internal/testkit/bench"); err != nil {
			return err
		}
		child := exec.Command(binary, "-codec", b.dir)
		child.Env, child.Stderr = append(os.Environ(), "WALRUS_SIMD="+p.simd), os.Stderr
		output, err := child.Output()
		if err = errors.Join(err, json.Unmarshal(output, &times[i])); err != nil {
			return err
		}
		columns = append(columns, p.name)
	}
	header(append(columns, "Target")...)
	for i, r := range codecRows {
		official, err := b.official(r.baseline)
		if err != nil {
			return err
		}
		cells := []string{r.name, ms(official)}
		for _, ours := range times {
			cells = append(cells, fmt.Sprintf("%s (%s)", ms(ours[i]), ratio(official, ours[i])))
		}
		row(append(cells, r.target)...)
	}
	return nil
}

func printCodecTimes(dir string) error {
	codec.Warm()
	var times []time.Duration
	for _, r := range codecRows {
		data, err := os.ReadFile(sample(dir, r.ours.size))
		if err != nil {
			return err
		}
		took, err := median(5, func() (time.Duration, error) { return timeCodec(r.ours.operation, data, codec.Options{TempDir: dir}) })
		if err != nil {
			return err
		}
		times = append(times, took)
	}
	return json.NewEncoder(os.Stdout).Encode(times)
}

// sink reads what it is given, as a socket would.
type sink struct{ buf [64 << 10]byte }

func (s *sink) Write(p []byte) (int, error) {
	for part := range slices.Chunk(p, len(s.buf)) {
		copy(s.buf[:], part)
	}
	return len(p), nil
}

func timeCodec(op operation, data []byte, options codec.Options) (time.Duration, error) {
	ctx := context.Background()
	layout, err := codec.NewLayout(shards, int64(len(data)))
	if err != nil {
		return 0, err
	}
	if op == blobID {
		return timed(func() error {
			_, err := codec.ComputeMetadata(ctx, bytes.NewReader(data), layout, options)
			return err
		})
	}

	began := time.Now()
	encoded, err := codec.Encode(ctx, bytes.NewReader(data), layout, options)
	if err != nil {
		return 0, err
	}
	defer encoded.Close()
	indexes := make([]codec.SliverIndex, shards)
	for i := range indexes {
		indexes[i] = codec.SliverIndex(i)
	}
	if op == encode {
		// As the wasm does, it hands out every sliver.
		err := errors.Join(encoded.WriteSlivers(&sink{}, codec.Primary, indexes), encoded.WriteSlivers(&sink{}, codec.Secondary, indexes))
		return time.Since(began), err
	}

	rand.Shuffle(shards, func(i, j int) { indexes[i], indexes[j] = indexes[j], indexes[i] })
	indexes = indexes[:codec.SliversNeeded(shards, codec.Primary)]
	var slivers bytes.Buffer
	if err := encoded.WriteSlivers(&slivers, codec.Primary, indexes); err != nil {
		return 0, err
	}
	return timed(func() error {
		decoder := codec.NewDecoder(encoded.Metadata(), codec.Primary, options)
		defer decoder.Close()
		if _, err := decoder.Add(indexes, slivers.Bytes()); err != nil {
			return err
		}
		blob, err := decoder.Decode(ctx)
		if err == nil {
			_, err = io.Copy(&sink{}, blob)
		}
		return err
	})
}

package main

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// encryption stores the same files with and without --encrypt, taking turns.
func (b *bench) encryption() error {
	tree, err := b.manyFiles(30_000)
	if err != nil {
		return err
	}
	defer os.RemoveAll(tree)
	huge := sample(b.dir, gib)
	defer os.Remove(huge)
	if err := writeRandom(huge, gib); err != nil {
		return err
	}
	header("On a devnet of 4 nodes", "Store", "With `--encrypt`", "Ratio", "Target", "Read", "With `--decrypt`", "Memory, encrypted: store; read")
	for _, work := range []struct {
		name, path string
		rounds     int
		flags      []string
	}{
		{"1 KiB", sample(b.dir, kib), 9, nil},
		{"128 MiB", sample(b.dir, 128*mib), 5, nil},
		{"1 GiB", huge, 3, nil},
		{"A folder of 30,000 files of 4 KiB", tree, 3, []string{"--recursive"}},
	} {
		runs, err := inTurns(work.rounds, b.storeAndRead(work.path, work.flags, work.flags),
			b.storeAndRead(work.path, append(slices.Clip(work.flags), "--encrypt"), append(slices.Clip(work.flags), "--decrypt")))
		if err != nil {
			return err
		}
		plain, encrypted := runs[0], runs[1]
		row(work.name, ms(plain.store), ms(encrypted.store), fmt.Sprintf("%.2f×", encrypted.store.Seconds()/plain.store.Seconds()), "at most 1.2×",
			ms(plain.read), ms(encrypted.read), fmt.Sprintf("%d MiB; %d MiB", encrypted.storeMemory/mib, encrypted.readMemory/mib))
	}
	return nil
}

// storeAndRead stores a file or a folder on a new devnet, and checks that it comes back.
func (b *bench) storeAndRead(path string, storeFlags, readFlags []string) func() (folderRun, error) {
	return func() (run folderRun, err error) {
		out := filepath.Join(b.dir, "back")
		defer os.RemoveAll(out)
		err = b.withDaemon(func(d *daemon) error {
			store, result, storeErr := d.store(append([]string{path}, storeFlags...)...)
			if err := errors.Join(storeErr, d.settle()); err != nil {
				return err
			}
			read, err := d.walrus(append([]string{"read", result.BlobStoreResult.NewlyCreated.BlobObject.BlobID, "--out", out}, readFlags...)...)
			run = folderRun{store: store.took, read: read.took, storeMemory: store.memory, readMemory: read.memory}
			return errors.Join(err, tool("diff", "-r", path, out))
		}, "devnet", "--nodes", "4")
		return run, err
	}
}

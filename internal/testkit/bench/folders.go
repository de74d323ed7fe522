package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/walrusd/walrusd/protocols"
)

// folderRun is one round of one way to store a folder and get it back.
type folderRun struct {
	store, again, read time.Duration
	// held is what the store has added to the disk, and uploadedAgain what the second one sent.
	held, uploadedAgain     int64
	storeMemory, readMemory int64
}

// inTurns runs each way rounds times, taking turns, and returns the median times and the largest sizes.
func inTurns(rounds int, ways ...func() (folderRun, error)) ([]folderRun, error) {
	results, times := make([]folderRun, len(ways)), make([][3][]time.Duration, len(ways))
	for range rounds {
		for i, way := range ways {
			run, err := way()
			if err != nil {
				return nil, err
			}
			t, r := &times[i], results[i]
			t[0], t[1], t[2] = append(t[0], run.store), append(t[1], run.again), append(t[2], run.read)
			results[i] = folderRun{
				middle(t[0]), middle(t[1]), middle(t[2]), max(r.held, run.held), max(r.uploadedAgain, run.uploadedAgain),
				max(r.storeMemory, run.storeMemory), max(r.readMemory, run.readMemory),
			}
		}
	}
	return results, nil
}

func tool(name string, args ...string) error {
	command := exec.Command(name, args...)
	command.Env = append(os.Environ(), "RESTIC_PASSWORD=bench")
	if output, err := command.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %.2000s", name, err, output)
	}
	return nil
}

// fileBytes counts the regular files under dir, and their bytes.
func fileBytes(dir string) (files int, size int64, err error) {
	err = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			files, size = files+1, size+info.Size()
		}
		return err
	})
	return files, size, err
}

// stored is what the benchmarks need of the JSON of a store.
type stored struct {
	BlobStoreResult struct {
		NewlyCreated struct{ BlobObject struct{ BlobID string } }
	}
	Folder struct{ UploadedBytes int64 }
}

func (s stored) id() string { return s.BlobStoreResult.NewlyCreated.BlobObject.BlobID }

// store runs `walrus store` once the disk has no other writes pending.
func (d *daemon) store(args ...string) (outcome, stored, error) {
	if err := tool("sync"); err != nil {
		return outcome{}, stored{}, err
	}
	return d.storeNow(args...)
}

func (d *daemon) storeNow(args ...string) (outcome, stored, error) {
	var results [1]stored
	o, err := d.walrus(append([]string{"store", "--json"}, args...)...)
	if err == nil {
		err = json.Unmarshal(o.output, &results)
	}
	return o, results[0], err
}

// settle waits until the founder lacks nothing.
func (d *daemon) settle() error {
	return errors.Join(d.await("get every blob", func(h protocols.Health) bool { return h.MissingBlobs == 0 }), tool("sync"))
}

// viaWalrus stores source twice on a new devnet, and has read write it into a new directory, which must then equal tree.
func (b *bench) viaWalrus(tree string, source []string, read func(d *daemon, id, out string) (outcome, error)) (run folderRun, err error) {
	out := filepath.Join(b.dir, "tree")
	defer os.RemoveAll(out)
	err = b.withDaemon(func(d *daemon) error {
		before, beforeErr := d.diskUse()
		first, result, storeErr := d.store(source...)
		if err := errors.Join(beforeErr, storeErr, d.settle()); err != nil {
			return err
		}
		after, afterErr := d.diskUse()
		second, again, againErr := d.store(source...)
		if err := errors.Join(afterErr, againErr, os.Mkdir(out, 0o755), d.settle()); err != nil {
			return err
		}
		back, err := read(d, result.id(), out)
		run = folderRun{first.took, second.took, back.took, after - before, again.Folder.UploadedBytes, max(first.memory, second.memory), back.memory}
		return errors.Join(err, tool("diff", "-r", "--no-dereference", tree, out))
	}, "devnet", "--nodes", "4")
	return run, err
}

func (b *bench) asFolder(tree string) func() (folderRun, error) {
	return func() (folderRun, error) {
		return b.viaWalrus(tree, []string{"--recursive", tree}, func(d *daemon, id, out string) (outcome, error) {
			return d.walrus("read", "--recursive", id, "--out", out)
		})
	}
}

func (b *bench) asTar(tree, archive string) func() (folderRun, error) {
	return func() (folderRun, error) {
		return b.viaWalrus(tree, []string{archive}, func(d *daemon, id, out string) (outcome, error) {
			defer os.Remove(out + ".tar")
			o, readErr := d.walrus("read", id, "--out", out+".tar")
			unpacking, err := timed(func() error { return tool("tar", "xf", out+".tar", "-C", out) })
			o.took += unpacking
			return o, errors.Join(readErr, err)
		})
	}
}

func (b *bench) withRestic(tree string) func() (folderRun, error) {
	return func() (run folderRun, err error) {
		dir := filepath.Join(b.dir, "restic")
		defer os.RemoveAll(dir)
		restic := func(args ...string) (took time.Duration) {
			if err == nil {
				err = tool("sync")
			}
			if err == nil {
				took, err = timed(func() error {
					return tool("restic", append(args, "--repo", dir+"/repo", "--cache-dir", dir+"/cache")...)
				})
			}
			return took
		}
		restic("init")
		run.store, run.again, run.read = restic("backup", tree), restic("backup", tree), restic("restore", "latest", "--target", dir+"/out")
		if err == nil {
			_, run.held, err = fileBytes(dir + "/repo")
		}
		return run, err
	}
}

func (b *bench) folders() error {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return err
	}
	tree, err := filepath.EvalSymlinks(filepath.Join(strings.TrimSpace(string(root)), "src"))
	if err != nil {
		return err
	}
	archive := filepath.Join(b.dir, "src.tar")
	defer os.Remove(archive)
	files, size, err := fileBytes(tree)
	if err := errors.Join(err, tool("tar", "cf", archive, "--mode", "u+w", "-C", tree, ".")); err != nil {
		return err
	}
	ways := []func() (folderRun, error){b.asFolder(tree), b.asTar(tree, archive)}
	if _, err := exec.LookPath("restic"); err == nil {
		ways = append(ways, b.withRestic(tree))
	}
	runs, err := inTurns(3, ways...)
	if err != nil {
		return err
	}
	restic := func(cell func(folderRun) string) string {
		if len(runs) < 3 {
			return "not installed"
		}
		return cell(runs[2])
	}
	held := func(r folderRun) string { return fmt.Sprintf("%.2f×", float64(r.held)/float64(size)) }
	folder, tar := runs[0], runs[1]
	header(fmt.Sprintf("Go's `src`: %d files, %d MiB", files, size/mib), "As a folder", "Its tar file as one blob", "Ratio", "Target", "restic")
	row("Store", ms(folder.store), ms(tar.store), ratio(folder.store, tar.store), "at most 2×", restic(func(r folderRun) string { return ms(r.store) }))
	row("Read, and unpack", ms(folder.read), ms(tar.read), ratio(folder.read, tar.read), "at most 2×", restic(func(r folderRun) string { return ms(r.read) }))
	row("Store again, unchanged", fmt.Sprintf("%s, %d bytes uploaded", ms(folder.again), folder.uploadedAgain), ms(tar.again), "", "no upload",
		restic(func(r folderRun) string { return ms(r.again) }))
	row("Disk taken, over the files' size", held(folder), held(tar), "", "at most 5×", restic(held))
	return nil
}

// manyFiles makes a tree of files of 4 KiB, a hundred to a folder.
func (b *bench) manyFiles(count int) (string, error) {
	tree, random, data := filepath.Join(b.dir, fmt.Sprint("files-", count)), randomBytes(), make([]byte, 4*kib)
	for i := range count {
		dir := filepath.Join(tree, fmt.Sprint(i/100))
		_, _ = random.Read(data)
		if err := errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(filepath.Join(dir, fmt.Sprint("file-", i)), data, 0o644)); err != nil {
			return "", err
		}
	}
	return tree, nil
}

func (b *bench) files() error {
	small, smallErr := b.manyFiles(10_000)
	large, largeErr := b.manyFiles(100_000)
	if err := errors.Join(smallErr, largeErr); err != nil {
		return err
	}
	runs, err := inTurns(3, b.asFolder(small), b.asFolder(large))
	if err != nil {
		return err
	}
	few, many := runs[0], runs[1]
	inMiB := func(size int64) string { return fmt.Sprintf("%d MiB", size/mib) }
	header("Files of 4 KiB", "10,000", "100,000", "Ratio", "Target")
	row("Store", ms(few.store), ms(many.store), ratio(many.store, few.store), "at most 11×")
	row("Store again, unchanged", ms(few.again), ms(many.again), ratio(many.again, few.again), "at most 11×")
	row("Read", ms(few.read), ms(many.read), ratio(many.read, few.read), "at most 11×")
	row("Memory of `walrus store`", inMiB(few.storeMemory), inMiB(many.storeMemory), "", "512 MiB")
	row("Memory of `walrus read`", inMiB(few.readMemory), inMiB(many.readMemory), "", "512 MiB")
	return errors.Join(os.RemoveAll(small), os.RemoveAll(large))
}

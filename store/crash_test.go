package store

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/internal/failpoint"
)

var errInjected = errors.New("injected failure")

var writePoints = []failpoint.Name{
	failIndexCommit, failPayloadCreate, failPayloadDirSync, failPayloadCommit,
	failPayloadSynced, failPayloadOpen, failPayloadRemove, failPayloadRemoved,
}

var smallFiles = Options{FileSize: 256 << 10}

// TestFailureAtEachPoint fails each passage of each point in turn. At the same
// moment it copies the directory, which is what a crash there would leave.
func TestFailureAtEachPoint(t *testing.T) {
	blobs := blobRange(0, 5, 15_000) // three to a file
	for _, point := range writePoints {
		t.Run(string(point), func(t *testing.T) {
			t.Parallel()
			for n, reached := 1, true; reached; n++ {
				r := newRig(t, smallFiles)
				image := t.TempDir()
				var kept, keptAtCrash []testBlob
				fail := failpoint.Nth(n, errInjected)
				reached = false
				disarm := failpoint.Arm(r.dir, point, func() error {
					err := fail()
					if err != nil {
						reached, keptAtCrash = true, kept
						must(t, os.CopyFS(image, os.DirFS(r.dir)))
					}
					return err
				})
				failures := 0
				step := func(do func() error) {
					if err := do(); errors.Is(err, errInjected) {
						failures++
						must(t, r.Check())
						must(t, do())
					} else {
						must(t, err)
					}
				}
				for _, b := range blobs {
					step(func() error { return r.Update(b.register) })
					step(func() error { return r.Write(b.writes(allShards)) })
					kept = append(kept, b)
				}
				for range 2 {
					gone := kept[0]
					kept = kept[1:]
					step(func() error { return r.Update(gone.unregister) })
				}
				step(func() error { _, err := r.Reclaim(ctx); return err })
				step(func() error { _, _, err := r.Scrub(ctx, 1); return err })
				disarm()
				if reached != (failures == 1) || n == 1 && !reached {
					t.Fatalf("passage %d: reached %t, and %d calls failed", n, reached, failures)
				}
				r.wantWhole(kept...)
				r.wantExactFileBytes()
				if reached {
					wantSurvivors(newRigIn(t, image, testShards, smallFiles), keptAtCrash)
				}
			}
		})
	}
}

// wantSurvivors checks a store after a crash, and then that it can be emptied.
func wantSurvivors(r *rig, blobs []testBlob) {
	r.t.Helper()
	r.wantExactFileBytes()
	must(r.t, r.Check())
	r.wantWhole(blobs...)
	r.put(newBlob(-1, 100))
	r.reclaim()
	r.wantWhole(blobs...)
	same(r.t, "damaged slivers", r.usage().Damaged, 0)
	must(r.t, r.Update(func(tx *Tx) error { _, err := tx.Expire(UnknownEnd, 1<<30); return err }))
	r.reclaim()
	same(r.t, "payload bytes left", treeSize(r.t, r.payloadDir()), 0)
}

// A commit whose sync failed may or may not outlast a reboot, so the store
// answers nothing more until it is opened again.
func TestFailedIndexSyncConfirmsNothing(t *testing.T) {
	confirmed, refused := blobRange(0, 3, 15_000), newBlob(3, 15_000)
	for n := 1; ; n++ {
		r := newRig(t, smallFiles)
		r.put(confirmed...)
		must(t, r.Update(refused.register))
		disarm := failpoint.Arm(r.dir, failIndexSync, failpoint.Nth(n, errInjected))
		err := r.Write(refused.writes(allShards))
		disarm()
		viewErr := r.View(func(*Tx) error { return nil })
		if n > 1 && err == nil && viewErr == nil {
			return // the write has fewer commits
		}
		wantError(t, err, errInjected, "restart the node")
		wantError(t, viewErr, errInjected)
		wantError(t, r.Update(confirmed[0].unregister), errInjected)
		r.reopen()
		r.wantWhole(confirmed...)
		r.put(refused)
		wantSurvivors(r, append(confirmed, refused))
	}
}

// failOnce arms a point to fail its first passage, and returns a directory that
// then gets what a crash at that moment would leave.
func failOnce(t *testing.T, r *rig, point failpoint.Name) (image string, reached *atomic.Bool) {
	dir := r.dir
	image, reached = t.TempDir(), new(atomic.Bool)
	t.Cleanup(failpoint.Arm(dir, point, func() error {
		if reached.Swap(true) {
			return nil
		}
		if err := os.CopyFS(image, os.DirFS(dir)); err != nil {
			t.Error(err)
		}
		return errInjected
	}))
	return image, reached
}

func TestFailedHollowingLosesNothing(t *testing.T) {
	r := newRig(t, Options{})
	kept, dead := newBlob(0, 10_000), newBlob(1, 300_000)
	r.put(kept, dead)
	must(t, r.Update(dead.unregister))
	image, reached := failOnce(t, r, failPayloadPunch)
	// Until the ballast is back there is no room to compact.
	r.ballast.drop()
	makeRoom := failpoint.Arm(r.dir, failBallast, func() error { return errInjected })
	defer makeRoom()
	same(t, "bytes freed", r.reclaim(), 0)
	same(t, "reached", reached.Load(), true)
	r.wantWhole(kept)
	r.reclaim() // hollows
	r.wantWhole(kept)
	makeRoom()
	wantSurvivors(r, []testBlob{kept})
	wantSurvivors(newRigIn(t, image, testShards, Options{}), []testBlob{kept})
}

func TestLargeWriteIsAllOrNothing(t *testing.T) {
	b := newBlob(0, 200_000) // four runs, on two lanes
	for _, point := range writePoints[:5] {
		for n := range 4 {
			r := newRig(t, smallFiles)
			must(t, r.Update(b.register))
			disarm := failpoint.Arm(r.dir, point, failpoint.Nth(n+1, errInjected))
			wantError(t, r.Write(b.writes(allShards)), errInjected)
			disarm()
			same(t, "holding", r.holding(b), Holding{})
			r.wantExactFileBytes()
			r.reclaim()
			same(t, "payload bytes left", treeSize(t, r.payloadDir()), 0)
			r.put(b)
			r.wantWhole(b)
		}
	}
}

func TestOrphansCountAsDead(t *testing.T) {
	r := newRig(t, Options{})
	kept, orphan := newBlob(0, 10_000), newBlob(1, 300_000)
	r.put(kept)
	must(t, r.Update(orphan.register))
	defer failpoint.Arm(r.dir, failIndexCommit, failpoint.Nth(1, errInjected))()
	if err := r.Write(orphan.writes(allShards)); !errors.Is(err, errInjected) {
		t.Fatalf("Write returned %v", err)
	}
	same(t, "holding", r.holding(orphan), Holding{})
	if freed := r.reclaim(); freed < orphan.bytes(allShards) {
		t.Errorf("freed %d bytes of %d", freed, orphan.bytes(allShards))
	}
	r.wantWhole(kept)
}

const (
	childDirVariable   = "STORE_TEST_CHILD_DIR"
	childFirstVariable = "STORE_TEST_CHILD_FIRST"
	childBlobSize      = 30_000

	// emulatorVariable names the program that runs the test's binary, if the kernel cannot. Wine
	// starts its programs' children itself.
	emulatorVariable = "WALRUS_TEST_EMULATOR"
)

// writeUntilKilled stores blobs, deletes two in three, compacts, and prints the
// numbers of those that it keeps.
func writeUntilKilled(dir string) {
	check := func(err error) {
		if err != nil {
			fmt.Println(err)
			os.Exit(1)
		}
	}
	first, err := strconv.Atoi(os.Getenv(childFirstVariable))
	check(err)
	s, err := Open(dir, Options{FileSize: 1 << 20})
	check(err)
	check(s.Bind("testnet", testShards))
	var next atomic.Int64
	for range 3 {
		go func() {
			for {
				n := first + int(next.Add(1))
				b := newBlob(n, childBlobSize)
				check(s.Update(b.register))
				check(s.Write(b.writes(allShards)))
				if n%3 == 0 {
					fmt.Println(n)
					continue
				}
				check(s.Update(b.unregister))
				_, err := s.Reclaim(ctx)
				check(err)
			}
		}()
	}
	_, _ = io.Copy(io.Discard, os.Stdin) // until the test's process is gone, however slow the disk
	check(errors.New("nobody killed the child"))
}

func TestKillLosesNothingAcknowledged(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	var acknowledged []testBlob
	for round := range 6 {
		args := []string{os.Args[0]}
		if emulator := os.Getenv(emulatorVariable); emulator != "" && runtime.GOOS != "windows" {
			args = []string{emulator, os.Args[0]}
		}
		child := exec.CommandContext(t.Context(), args[0], args[1:]...)
		child.Env = append(os.Environ(), childDirVariable+"="+dir, fmt.Sprint(childFirstVariable, "=", round*100_000))
		child.Stderr = os.Stderr
		_, err := child.StdinPipe()
		must(t, err)
		out, err := child.StdoutPipe()
		must(t, err)
		must(t, child.Start())
		for lines, seen := bufio.NewScanner(out), 0; lines.Scan(); seen++ {
			n, err := strconv.Atoi(lines.Text())
			if err != nil {
				t.Fatalf("the child says: %s", lines.Text())
			}
			acknowledged = append(acknowledged, newBlob(n, childBlobSize))
			if seen == 3+round {
				_, err := Open(dir, Options{})
				wantError(t, err, ErrLocked, dir)
				must(t, child.Process.Kill())
			}
		}
		if err := child.Wait(); err == nil || len(acknowledged) <= 4*round {
			t.Fatalf("the child ended by itself: %v", err)
		}
	}
	wantSurvivors(newRigIn(t, dir, testShards, Options{}), acknowledged)
}

func wantError(t reporter, err, target error, mentions ...string) {
	t.Helper()
	if err == nil || target != nil && !errors.Is(err, target) {
		t.Fatalf("got error %v, want %v", err, target)
	}
	for _, text := range mentions {
		if !strings.Contains(err.Error(), text) {
			t.Fatalf("error %q does not mention %q", err, text)
		}
	}
}

// gate arms a point so that its first passage waits for open, and counts passages.
type gate struct {
	reached  chan struct{}
	open     func()
	passages atomic.Int64
}

func newGate(t *testing.T, r *rig, point failpoint.Name) *gate {
	opened := make(chan struct{})
	g := &gate{reached: make(chan struct{}), open: sync.OnceFunc(func() { close(opened) })}
	t.Cleanup(failpoint.Arm(r.dir, point, func() error {
		if g.passages.Add(1) == 1 {
			close(g.reached)
			<-opened
		}
		return nil
	}))
	t.Cleanup(g.open)
	return g
}

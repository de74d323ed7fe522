package kv

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/walrusd/walrusd/store/internal/boltfile"
)

const table Table = "t"

func openTest(t *testing.T) (db *DB, commits *int) {
	commits = new(int)
	db, err := Open(filepath.Join(t.TempDir(), "db"), Hooks{
		BeforeCommit: func() error { *commits++; return nil },
		AfterCommit:  func() error { return nil },
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = db.Close() })
	if err := db.Update(func(tx *Tx) error { tx.Create(table); return nil }); err != nil {
		t.Fatal(err)
	}
	*commits = 0
	return db, commits
}

func TestGroupSurvivesFailingMembers(t *testing.T) {
	db, commits := openTest(t)
	errOwn := errors.New("own")
	var runs int
	var updates sync.WaitGroup
	member := func(i int) {
		defer func() {
			if cause := recover(); (cause != nil) != (i%3 == 2) {
				t.Errorf("member %d panicked with %v", i, cause)
			}
		}()
		err := db.Update(func(tx *Tx) error {
			runs++
			tx.Put(table, fmt.Append(nil, i), nil)
			if i%3 == 2 {
				panic("own")
			}
			return []error{nil, errOwn}[i%3]
		})
		if errors.Is(err, errOwn) != (i%3 == 1) || err != nil && i%3 == 0 {
			t.Errorf("member %d got %v", i, err)
		}
	}
	err := db.Update(func(tx *Tx) error {
		tx.Put(table, []byte("first"), nil)
		for i := range 9 {
			updates.Go(func() { member(i) })
		}
		for db.waiting.Load() < 9 {
			runtime.Gosched()
		}
		return nil
	})
	updates.Wait()
	var keys []string
	err = errors.Join(err, db.View(func(tx *Tx) error {
		for key := range tx.Scan(table, nil) {
			keys = append(keys, string(key))
		}
		return nil
	}))
	if want := []string{"0", "3", "6", "first"}; err != nil || !slices.Equal(keys, want) || runs != 9 || *commits != 1 {
		t.Errorf("%d runs and %d commits left %q: %v", runs, *commits, keys, err)
	}
}

func TestViewWaitsForTheSync(t *testing.T) {
	db, _ := openTest(t)
	var id int
	_ = db.View(func(tx *Tx) error { id = tx.bolt.ID(); return nil })
	db.setSyncing(&id)
	var viewer sync.WaitGroup
	viewer.Go(func() {
		_ = db.View(func(*Tx) error {
			db.mu.Lock()
			defer db.mu.Unlock()
			if db.syncing != nil {
				t.Error("a view saw a commit that was not synced")
			}
			return nil
		})
	})
	for stacks := make([]byte, 1<<16); !t.Failed(); runtime.Gosched() {
		if strings.Contains(string(stacks[:runtime.Stack(stacks, true)]), "sync.(*Cond).Wait") {
			break
		}
	}
	db.setSyncing(nil)
	viewer.Wait()
}

func TestDamageWhileOpenIsAnError(t *testing.T) {
	for name, damage := range map[string]func(*os.File) error{
		"emptied":   func(f *os.File) error { return f.Truncate(0) },
		"truncated": func(f *os.File) error { return f.Truncate(2 * boltfile.PageSize) },
		"zeroed": func(f *os.File) error {
			_, err := f.WriteAt(make([]byte, 8*boltfile.PageSize), 2*boltfile.PageSize)
			return err
		},
	} {
		t.Run(name, func(t *testing.T) {
			db, _ := openTest(t)
			if err := damage(db.bolt.File); err != nil {
				t.Skip("this system does not truncate mapped files")
			}
			get := func(tx *Tx) error { tx.Get(table, []byte("k")); return nil }
			for _, err := range []error{db.View(get), db.Update(get), db.View(get)} {
				if !errors.Is(err, boltfile.ErrDamaged) {
					t.Errorf("got %v", err)
				}
			}
		})
	}
}

func TestNothingIsReadAfterACommitThatWasNotSynced(t *testing.T) {
	db, _ := openTest(t)
	cause := errors.New("the disk failed")
	db.hooks.AfterCommit = func() error { return cause }
	if err := db.Update(func(tx *Tx) error { tx.Put(table, []byte("k"), []byte("v")); return nil }); !errors.Is(err, cause) {
		t.Fatalf("the update gave %v", err)
	}
	nothing := func(*Tx) error { return nil }
	if viewErr, updateErr := db.View(nothing), db.Update(nothing); !errors.Is(viewErr, cause) || !errors.Is(updateErr, cause) {
		t.Fatalf("View gave %v, and Update %v", viewErr, updateErr)
	}
}

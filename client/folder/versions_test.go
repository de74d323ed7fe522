package folder_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// twoVersions stores a tree, and then changes it so that its next version shares a pack.
func (w *world) twoVersions(options folder.StoreOptions) (dir string, first *folder.StoreResult) {
	dir = w.TempDir()
	write(dir, "shared", noise(1, 20000))
	first = w.store(dir, options)
	write(dir, "new", noise(2, 100))
	return dir, first
}

// Each case runs one whole operation just before one transaction of another, for each transaction in turn.
func TestChangingOneVersionWhileAnotherIsStored(t *testing.T) {
	changes := map[string]func(*world, *folder.Client, codec.BlobID){
		"delete":       func(w *world, c *folder.Client, id codec.BlobID) { must(c.Delete(w.ctx, id)) },
		"stop keeping": func(w *world, c *folder.Client, id codec.BlobID) { must(c.StopKeeping(w.ctx, id)) },
	}
	for name, change := range changes {
		for _, storeIsOuter := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/storeIsOuter=%v", name, storeIsOuter), func(t *testing.T) {
				w := newWorld(t)
				for at, met := 1, true; met; at++ {
					dir, first := w.twoVersions(kept)
					var second *folder.StoreResult
					outer := func(c *folder.Client) { second = must(c.Store(w.ctx, dir, kept)) }
					inner := func(c *folder.Client) { change(w, c, first.ID) }
					if !storeIsOuter {
						outer, inner = inner, outer
					}
					calls := 0
					outer(w.hooked(func() error {
						if calls++; calls == at {
							inner(w.folders)
						}
						return nil
					}))
					if met = calls >= at; met {
						w.gives(second.ID, snapshot(dir))
					} else if at < 3 {
						t.Fatalf("only %d transactions were seen", calls)
					}
					w.checkLifetimes()
					w.deleteAll()
				}
			})
		}
	}
}

// The deletion has decided on the shared pack, and goes on only after the store has ended.
func TestStoreOutlivesADeletionThatDidNotSeeIt(t *testing.T) {
	w := newWorld(t)
	dir, first := w.twoVersions(kept)
	decided, resume, deleted := make(chan struct{}), make(chan struct{}), make(chan error)
	deletions, stores := 0, 0
	deleter := w.hooked(func() error {
		if deletions++; deletions == 2 {
			close(decided)
			<-resume
		}
		return nil
	})
	second := must(w.hooked(func() error {
		if stores++; stores == 4 { // the manifest is about to be certified
			go func() { _, err := deleter.Delete(w.ctx, first.ID); deleted <- err }()
			<-decided
		}
		return nil
	}).Store(w.ctx, dir, kept))
	close(resume)
	check(<-deleted)
	w.checkLifetimes()
	w.gives(second.ID, snapshot(dir))
	w.deleteAll()
}

func TestInterruptedStoreGoesOn(t *testing.T) {
	for _, deleteFirst := range []bool{false, true} {
		t.Run(fmt.Sprint("deleteFirst=", deleteFirst), func(t *testing.T) {
			w := newWorld(t)
			const transactions = 6 // two packs and the manifest are each registered and certified
			for at := 1; at <= transactions; at++ {
				dir, first := w.twoVersions(kept)
				write(dir, "large", noise(3, onePack+50000))
				if _, err := w.hooked(cutAt(at)).Store(w.ctx, dir, kept); !errors.Is(err, errCut) {
					t.Fatalf("cut at %d: %v", at, err)
				}
				if deleteFirst {
					must(w.folders.Delete(w.ctx, first.ID))
					write(dir, "early", noise(4, 10)) // so that a pack that was begun is not made again
				}
				second := w.store(dir, kept)
				if packs, want := len(second.Uploaded)-1, 2-(at-1)/2; !deleteFirst && packs != want || at > 4 && sum(second.Uploaded) > 40000 {
					t.Errorf("after a cut at %d, these were uploaded: %v", at, second.Uploaded)
				}
				w.gives(second.ID, snapshot(dir))
				w.deleteAll()
			}
		})
	}
}

// unlistable is an account that cannot be listed once it has a manifest.
type unlistable struct{ chain.Account }

func (a unlistable) Blobs(ctx context.Context) ([]chain.Blob, error) {
	objects, err := a.Account.Blobs(ctx)
	if slices.ContainsFunc(objects, func(b chain.Blob) bool { return folder.MayBeManifest(b.Size) }) {
		return nil, errCut
	}
	return objects, err
}

// The journal then still has the packs, which now belong to a version that anyone with the account may delete.
func TestStoreInterruptedAfterItsManifest(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 100))
	interrupt := func() codec.BlobID {
		c := client.New(protocols.Over(w.host), w.ledger, unlistable{w.account}, client.Options{})
		if _, err := folder.New(c, w.stateDir).Store(w.ctx, dir, forEpochs(2)); !errors.Is(err, errCut) {
			t.Fatal(err)
		}
		return must(w.folders.Versions(w.ctx))[0].ID
	}
	if id := interrupt(); w.store(dir, kept).ID != id {
		t.Error("the version was stored again")
	}
	w.deleteAll()

	var second *folder.StoreResult
	calls := 0
	must(w.hooked(func() error {
		if calls++; calls == 2 { // the manifest is gone, and its pack is about to go
			second = w.store(dir, kept)
		}
		return nil
	}).Delete(w.ctx, interrupt()))
	w.gives(second.ID, snapshot(dir))
}

func TestInterruptedDeletionGoesOn(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "large", noise(1, onePack+50000))
	for at := 1; at <= 3; at++ {
		id := w.store(dir, kept).ID
		if _, err := w.hooked(cutAt(at)).Delete(w.ctx, id); !errors.Is(err, errCut) {
			t.Fatalf("cut at %d: %v", at, err)
		}
		w.checkLifetimes()
		if must(w.folders.Delete(w.ctx, id)); len(w.objects()) > 0 {
			t.Fatalf("after a cut at %d, these are left: %+v", at, w.objects())
		}
		if _, err := w.folders.Delete(w.ctx, id); !errors.Is(err, chain.ErrNoObject) {
			t.Errorf("deleting it again gave %v", err)
		}
	}
}

func TestNoInterruptionLetsAPackEndFirst(t *testing.T) {
	w := newWorld(t)
	dir, first := w.twoVersions(forEpochs(2))
	id := w.store(dir, forEpochs(4)).ID
	w.checkLifetimes()
	for _, change := range []func(*folder.Client) (chain.Blob, error){
		func(c *folder.Client) (chain.Blob, error) { return c.Extend(w.ctx, id, 5) },
		func(c *folder.Client) (chain.Blob, error) { return c.Keep(w.ctx, id) },
		func(c *folder.Client) (chain.Blob, error) { return c.StopKeeping(w.ctx, id) },
	} {
		// Each attempt gets one transaction further, but for a repeated StopKeeping, which needs none for the manifest.
		attempts := 0
		for err := errCut; errors.Is(err, errCut); attempts++ {
			_, err = change(w.hooked(cutAt(2)))
			w.checkLifetimes()
		}
		if attempts != 3 {
			t.Errorf("two packs and a manifest took %d attempts", attempts)
		}
	}
	if slices.ContainsFunc(w.objects(), func(b chain.Blob) bool { return b.Kept }) || w.object(first.ID).Storage.End != 3 {
		t.Errorf("the objects are %+v", w.objects())
	}
}

func TestPackThatEndsFirstIsNoticedAndMended(t *testing.T) {
	w := newWorld(t)
	_, v := w.twoVersions(forEpochs(2))
	must(w.blobs.Extend(w.ctx, w.object(v.ID), 1))
	if short := must(w.folders.Versions(w.ctx))[0].Short; short != 1 {
		t.Errorf("%d packs are said to end first", short)
	}
	must(w.folders.Extend(w.ctx, v.ID, 0))
	w.checkLifetimes()
}

func TestPermanentVersionHasPermanentPacks(t *testing.T) {
	w := newWorld(t)
	dir, first := w.twoVersions(kept)
	options := forEpochs(2)
	options.Permanent = true
	second := w.store(dir, options)
	if slices.ContainsFunc(second.Packs, func(id codec.BlobID) bool { return w.object(id).Deletable }) {
		t.Error("it has a deletable pack")
	}
	must(w.folders.Delete(w.ctx, first.ID))
	if _, err := w.folders.Delete(w.ctx, second.ID); !errors.Is(err, chain.ErrNotDeletable) {
		t.Errorf("deleting it gave %v", err)
	}
	w.gives(second.ID, snapshot(dir))
}

func TestBlobsOfAFolderAreNotChangedAlone(t *testing.T) {
	w := newWorld(t)
	_, v := w.twoVersions(kept)
	m, pack := w.object(v.ID), w.object(v.Packs[0])
	likeManifest, likePack := w.object(w.put(noise(1, int(m.Size)))), w.object(w.put(noise(2, int(pack.Size))))
	expect := func(object chain.Blob, refused ...folder.Change) {
		t.Helper()
		for _, change := range []folder.Change{folder.Lengthening, folder.Shortening, folder.Deleting} {
			err := w.folders.CheckAlone(w.ctx, object, change)
			if want := slices.Contains(refused, change); want != errors.Is(err, folder.ErrBelongsToFolder) || !want && err != nil {
				t.Errorf("change %d gave %v", change, err)
			}
		}
	}
	expect(m, folder.Lengthening, folder.Shortening, folder.Deleting)
	expect(pack, folder.Shortening, folder.Deleting)
	expect(likeManifest)
	expect(likePack)
	must(w.folders.StopKeeping(w.ctx, v.ID))
	expect(pack, folder.Deleting)

	unreadable := m
	unreadable.BlobID[0] ^= 1
	if err := w.folders.CheckAlone(w.ctx, unreadable, folder.Lengthening); err == nil || w.folders.CheckAlone(w.ctx, unreadable, folder.Deleting) != nil {
		t.Errorf("a manifest that cannot be read may be lengthened alone (%v), or not be deleted", err)
	}

	objects := []chain.Blob{pack, m, likePack}
	if folder.Order(objects, folder.Lengthening); objects[2] != m {
		t.Error("the manifest is not extended last")
	}
	if folder.Order(objects, folder.Shortening); objects[0] != m {
		t.Error("the manifest is not released first")
	}
}

func TestNewerManifestIsRefusedAndProtectsAllPacks(t *testing.T) {
	w := newWorld(t)
	dir, v := w.twoVersions(kept)
	data := w.manifest(v.ID).Encode()
	binary.BigEndian.PutUint32(data[8:], manifest.Version+1)
	newer := w.put(data)
	if _, err := folder.Open(w.ctx, w.blobs, newer); !errors.Is(err, folder.ErrNewerFormat) || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("opening it gave %v", err)
	}
	if result, err := w.folders.Delete(w.ctx, v.ID); !errors.Is(err, folder.ErrNewerFormat) || len(result.Deleted) > 0 {
		t.Errorf("deleting the other version gave %+v, %v", result, err)
	}
	w.gives(w.store(dir, kept).ID, snapshot(dir))
	must(w.blobs.Delete(w.ctx, must(w.blobs.Objects(w.ctx, newer))))
	w.deleteAll()
}

func TestForgedManifestDeletesNoOrdinaryBlob(t *testing.T) {
	w := newWorld(t)
	data := manifest.EndPack(noise(1, 100))
	victim := w.put(data)
	id := w.forge(&manifest.Manifest{
		Head: manifest.Head{Packs: []manifest.Pack{{ID: victim, Size: int64(len(data))}}}, Entries: []manifest.Entry{{Kind: manifest.Dir}},
	})
	if result := must(w.folders.Delete(w.ctx, id)); len(result.Deleted) != 1 || !w.object(victim).Kept {
		t.Errorf("these were deleted: %+v", result.Deleted)
	}
}

// crowdedAccount has 5,000 more ordinary blobs, and counts its listings.
type crowdedAccount struct {
	hookedAccount
	listings *int
}

func (a crowdedAccount) Blobs(ctx context.Context) ([]chain.Blob, error) {
	*a.listings++
	objects, err := a.Account.Blobs(ctx)
	for i := range 5000 {
		objects = append(objects, chain.Blob{BlobID: codec.BlobID{byte(i), byte(i >> 8)}, Size: 2, Storage: chain.Storage{End: 9}})
	}
	return objects, err
}

func TestALargeAccountIsNotListedAgainForEachPackThatIsDeleted(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 3*onePack))
	id, listings := w.store(dir, forEpochs(2)).ID, 0
	account := crowdedAccount{hookedAccount{w.account, w.account, func() error { return nil }}, &listings}
	result := must(folder.New(client.New(protocols.Over(w.host), w.ledger, account, client.Options{}), w.stateDir).Delete(w.ctx, id))
	// The catalog takes two listings, and is read before the manifest is deleted and after.
	if len(result.Deleted) < 4 || listings != 4 {
		t.Errorf("%d objects were deleted with %d listings", len(result.Deleted), listings)
	}
}

package folder_test

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/codec"
)

func encryptedFor(others ...*age.X25519Identity) folder.StoreOptions {
	options := folder.StoreOptions{StoreOptions: client.StoreOptions{Keep: true, Encrypt: true}}
	for _, other := range others {
		options.Recipients = append(options.Recipients, other.Recipient())
	}
	return options
}

func (a hookedAccount) AgeIdentity() string {
	return a.Account.(interface{ AgeIdentity() string }).AgeIdentity()
}

func (w *world) raw(id codec.BlobID) []byte {
	var data bytes.Buffer
	check(w.blobs.Read(w.ctx, id, &data))
	return data.Bytes()
}

func opens(identity age.Identity, blob []byte) bool {
	_, err := age.Decrypt(bytes.NewReader(blob), identity)
	return err == nil
}

type stanza string

func (s stanza) Wrap([]byte) ([]*age.Stanza, error) { return []*age.Stanza{{Type: string(s)}}, nil }

// putEncrypted stores an age file that Store would not write, padded to a marked size.
func (w *world) putEncrypted(plain []byte, marked func(int64) bool, recipients ...age.Recipient) codec.BlobID {
	encrypt := func() []byte { return must(io.ReadAll(must(age.EncryptReader(bytes.NewReader(plain), recipients...)))) }
	for size := int64(len(encrypt())); !marked(size); size++ {
		plain = append(plain, 0)
	}
	return w.put(encrypt())
}

func TestEncryptedFolderShowsNothing(t *testing.T) {
	w, dir := newWorld(t), filepath.Join(t.TempDir(), "private-folder")
	letter, large := []byte("the time has come to talk of many things"), noise(1, onePack+100_000)
	write(dir, "private-letter", letter)
	write(dir, "sub/private-large", large)
	hash := sha256.Sum256(letter)
	hidesAll := func(what string, data []byte) {
		t.Helper()
		for _, secret := range [][]byte{[]byte("private-"), letter, large[:32], hash[:], base64.RawStdEncoding.AppendEncode(nil, hash[:])} {
			if bytes.Contains(data, secret) {
				t.Errorf("%s shows %q", what, secret)
			}
		}
	}

	// The store is cut off after its first pack, which has the letter.
	if _, err := w.hooked(cutAt(3)).Store(w.ctx, dir, encryptedFor()); !errors.Is(err, errCut) {
		t.Fatal(err)
	}
	for _, path := range must(filepath.Glob(filepath.Join(w.stateDir, "*"))) {
		hidesAll("the journal", must(os.ReadFile(path)))
	}
	stored := w.store(dir, encryptedFor())
	if len(stored.Packs) != 2 || len(stored.Uploaded) != 2 {
		t.Errorf("of %d packs and the manifest, the second attempt uploaded %v", len(stored.Packs), stored.Uploaded)
	}
	for _, object := range w.objects() {
		hidesAll("a blob", w.raw(object.BlobID))
		if marked := folder.MayBePack(object.Size) || object.BlobID == stored.ID && folder.MayBeManifest(object.Size); !marked {
			t.Errorf("a blob has the size %d", object.Size)
		}
	}
	w.gives(stored.ID, snapshot(dir))

	// A gateway has an account, and must not use its identity.
	if _, err := folder.Open(w.ctx, w.blobs, stored.ID); !errors.Is(err, folder.ErrEncrypted) {
		t.Errorf("without an identity: %v", err)
	}
	if _, err := folder.Open(w.ctx, w.blobs, stored.ID, must(age.GenerateX25519Identity())); !errors.Is(err, client.ErrWrongKey) {
		t.Errorf("with another identity: %v", err)
	}

	// One file needs only its own pack.
	f := w.open(stored.ID)
	must(w.blobs.Delete(w.ctx, client.Objects{w.object(stored.Packs[1])}))
	var got bytes.Buffer
	if err := must(f.File("private-letter")).ReadRange(w.ctx, &got, 4, 4); err != nil || got.String() != "time" {
		t.Errorf("the letter gives %q (%v)", &got, err)
	}
}

func TestEncryptedFolderUploadsOnlyWhatChanged(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "large", noise(1, onePack/2))
	write(dir, "small", noise(2, 10))
	dryRun := encryptedFor()
	dryRun.DryRun = true
	planned, first := w.store(dir, dryRun), w.store(dir, encryptedFor())
	if !slices.Equal(planned.Uploaded, first.Uploaded) {
		t.Errorf("the dry run gave %v, and the store %v", planned.Uploaded, first.Uploaded)
	}
	for _, machine := range []*folder.Client{w.folders, folder.New(w.blobs, "")} {
		if again := must(machine.Store(w.ctx, dir, encryptedFor())); again.ID != first.ID || len(w.objects()) != 2 {
			t.Fatalf("storing again uploaded %v", again.Uploaded)
		}
	}
	write(dir, "small", noise(3, 10))
	second := must(folder.New(w.blobs, "").Store(w.ctx, dir, encryptedFor()))
	if sum(second.Uploaded) > 10_000 {
		t.Errorf("a machine with only the key uploaded %v for ten bytes", second.Uploaded)
	}
	must(w.folders.Delete(w.ctx, first.ID))
	w.gives(second.ID, snapshot(dir))

	forced := encryptedFor()
	forced.Force = true
	if third := w.store(dir, forced); sum(third.Uploaded) < onePack/2 {
		t.Errorf("Force uploaded %v", third.Uploaded)
	}
	w.deleteAll()
}

func TestPacksAreSharedOnlyUnderTheSameRecipients(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 20_000))
	ann, bob := must(age.GenerateX25519Identity()), must(age.GenerateX25519Identity())
	var earlier []*folder.StoreResult
	for _, readers := range [][]*age.X25519Identity{nil, {}, {ann, bob}, {ann}} {
		options := encryptedFor(readers...)
		if readers == nil {
			options = kept
		}
		// What an interrupted store for someone else has left is not taken up, and is cleared away.
		if _, err := w.hooked(cutAt(3)).Store(w.ctx, dir, encryptedFor(bob)); !errors.Is(err, errCut) {
			t.Fatal(err)
		}
		stored := w.store(dir, options)
		for _, id := range append(stored.Packs, stored.ID) {
			blob := w.raw(id)
			for _, reader := range []*age.X25519Identity{ann, bob} {
				if opens(reader, blob) != slices.Contains(readers, reader) || client.IsEncrypted(blob) != (readers != nil) {
					t.Errorf("a blob of version %d is for other readers", len(earlier))
				}
			}
		}
		if len(stored.Others) != len(earlier) {
			t.Errorf("version %d names %d others", len(earlier), len(stored.Others))
		}
		if earlier = append(earlier, stored); len(w.objects()) != 2*len(earlier) {
			t.Fatalf("%d versions have %d objects", len(earlier), len(w.objects()))
		}
	}
	if again := w.store(dir, encryptedFor(bob, ann, bob)); again.ID != earlier[2].ID {
		t.Error("the order of the recipients counts")
	}
	w.deleteAll()
}

func TestEncryptedStoreClearsAwayAnInterruptedPlainOne(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 100))
	if _, err := w.hooked(cutAt(3)).Store(w.ctx, dir, kept); !errors.Is(err, errCut) {
		t.Fatal(err)
	}
	w.store(dir, encryptedFor())
	for _, object := range w.objects() {
		if !client.IsEncrypted(w.raw(object.BlobID)) {
			t.Errorf("%s is plain", object.BlobID)
		}
	}
}

func TestFolderThatCannotBeDecryptedProtectsAllPacks(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 100))
	stored, stranger := w.store(dir, encryptedFor()), must(age.GenerateX25519Identity())
	plain := must(io.ReadAll(must(age.Decrypt(bytes.NewReader(w.raw(stored.ID)), must(w.blobs.Identity())))))
	plain = must(manifest.Parse(plain)).Encode()
	locked := w.putEncrypted(plain, folder.MayBeManifest, stanza("walrusd-folder"), stranger.Recipient())
	if _, err := w.folders.Delete(w.ctx, stored.ID); !errors.Is(err, client.ErrWrongKey) || len(w.objects()) != 3 {
		t.Fatalf("the deletion gave %v, and left %d objects", err, len(w.objects()))
	}
	if err := w.folders.CheckAlone(w.ctx, w.object(stored.Packs[0]), folder.Deleting); err == nil {
		t.Error("the pack may be deleted")
	}
	check(w.folders.CheckAlone(w.ctx, w.object(locked), folder.Deleting))
	must(w.blobs.Delete(w.ctx, client.Objects{w.object(locked)}))

	// An age file that only happens to have that size is no folder.
	ordinary := w.putEncrypted([]byte("a file"), folder.MayBeManifest, stranger.Recipient())
	check(w.folders.CheckAlone(w.ctx, w.object(ordinary), folder.Lengthening))
	if result := must(w.folders.Delete(w.ctx, stored.ID)); len(result.Deleted) != 2 {
		t.Errorf("%d objects were deleted", len(result.Deleted))
	}
}

// Whoever knows the account's public key can make it an encrypted manifest, and hand that over.
func TestForgedEncryptedManifest(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	data, own := noise(1, 100), must(w.blobs.Identity()).Recipient()
	write(dir, "file", data)
	plainPack := w.store(dir, kept).Packs[0]
	ordinary := w.putEncrypted(noise(2, 10), folder.MayBePack, own)
	shortPack := w.putEncrypted(manifest.BeginPack(nil, [16]byte{}), folder.MayBePack, own)
	for _, pack := range []codec.BlobID{plainPack, ordinary, shortPack} {
		chunk := manifest.Chunk{Hash: sha256.Sum256(data), Offset: uint32(manifest.PackHeaderSize), Length: 100}
		if pack == shortPack {
			chunk.Offset = uint32(w.object(pack).Size) - 100 // within the blob, and past its plain text
		}
		m := &manifest.Manifest{
			Head:    manifest.Head{Name: filepath.Base(dir), Packs: []manifest.Pack{{ID: pack, Size: w.object(pack).Size}}, Recipients: []string{own.String()}},
			Entries: []manifest.Entry{{Kind: manifest.Dir}, {Kind: manifest.File, Depth: 1, Name: "file", Size: 100, Chunks: []manifest.Chunk{chunk}}},
		}
		m.Index()
		forged := w.putEncrypted(m.Encode(), folder.MayBeManifest, stanza("walrusd-folder"), own)
		out := t.TempDir()
		if _, err := w.open(forged).Extract(w.ctx, out, folder.ExtractOptions{}); !errors.Is(err, folder.ErrIncomplete) || len(must(os.ReadDir(out))) > 0 {
			t.Errorf("extracting gave %v", err)
		}
		stored := must(folder.New(w.blobs, "").Store(w.ctx, dir, encryptedFor()))
		if slices.Contains(stored.Packs, pack) {
			t.Error("the new version lists the forger's pack")
		}
		must(w.folders.Delete(w.ctx, stored.ID))
		must(w.folders.Delete(w.ctx, forged))
	}
	w.object(ordinary)
	w.object(plainPack)
}

func TestPlainStoreAfterAnEncryptedOneSendsNothing(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "file", noise(1, 100))
	w.store(dir, encryptedFor())
	careful := kept
	careful.RefusePlainAfterEncrypted = true
	for _, machine := range []*folder.Client{w.folders, folder.New(w.blobs, "")} {
		for _, careful.Force = range []bool{true, false} {
			if _, err := machine.Store(w.ctx, dir, careful); !errors.Is(err, folder.ErrWasEncrypted) || len(w.objects()) != 2 {
				t.Fatalf("it gave %v, and the account has %d objects", err, len(w.objects()))
			}
		}
	}
	if meant := w.store(dir, kept); w.store(dir, careful).ID != meant.ID {
		t.Error("after a plain store that was meant, the next made another version")
	}
}

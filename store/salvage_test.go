package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/boltfile"
)

// realBlob has the slivers and the metadata of a true encoding.
type realBlob struct {
	testBlob
	data    []byte
	encoded *codec.Encoded
}

func newRealBlob(t testing.TB, seed byte, size int64) realBlob {
	b := realBlob{testBlob: newBlob(0, size), data: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b.data)
	var err error
	b.encoded, err = codec.Encode(ctx, bytes.NewReader(b.data), b.layout, codec.Options{})
	must(t, err)
	t.Cleanup(func() { must(t, b.encoded.Close()) })
	b.id = b.encoded.Metadata().ID()
	return b
}

func (b realBlob) write(t reporter, axis codec.Axis, shards codec.ShardSet) Write {
	var data bytes.Buffer
	must(t, b.encoded.WriteSlivers(&data, axis, codec.Place(b.id, testShards).Slivers(axis, shards)))
	return Write{ID: b.id, Axis: axis, Shards: shards, Data: data.Bytes()}
}

func (b realBlob) part(shards codec.ShardSet) Write {
	return Write{ID: b.id, Metadata: b.encoded.Metadata().Part(shards)}
}

func (r *rig) store(b realBlob, ws ...Write) {
	r.t.Helper()
	must(r.t, r.Update(b.register))
	must(r.t, r.Write(ws))
}

func (r *rig) storeShards(shards codec.ShardSet, blobs ...realBlob) {
	r.t.Helper()
	for _, b := range blobs {
		r.store(b, b.part(shards), b.write(r.t, codec.Primary, shards), b.write(r.t, codec.Secondary, shards))
	}
}

// salvaged is all that one Salvage has said and written.
type salvaged struct {
	t        reporter
	out      string
	failures map[string]error // by blob ID or path
	given    int
}

func salvageTo(t reporter, out string, dirs ...string) salvaged {
	t.Helper()
	s := salvaged{t: t, out: out, failures: map[string]error{}}
	must(t, Salvage(ctx, dirs, out, func(result Salvaged) {
		switch {
		case result.Path != "":
			s.failures[result.Path] = result.Err
		case result.Err != nil:
			s.failures[result.ID.String()] = result.Err
		default:
			s.given++
		}
	}))
	return s
}

func salvage(t *testing.T, dirs ...string) salvaged {
	t.Helper()
	return salvageTo(t, filepath.Join(t.TempDir(), "new", "out"), dirs...)
}

// want checks that exactly those blobs were given, beside so many failures.
func (s salvaged) want(failures int, blobs ...realBlob) {
	s.t.Helper()
	entries, err := os.ReadDir(s.out)
	must(s.t, err)
	if len(entries) != len(blobs) || s.given != len(blobs) || len(s.failures) != failures {
		s.t.Fatalf("%d blobs were given and %d files written, and these failed: %v", s.given, len(entries), s.failures)
	}
	for _, b := range blobs {
		same(s.t, "the blob is right", bytes.Equal(readFile(s.t, filepath.Join(s.out, b.id.String())), b.data), true)
	}
}

func TestSalvageNeedsTwoFoldersOfFour(t *testing.T) {
	blobs := []realBlob{newRealBlob(t, 0, 0), newRealBlob(t, 1, 1), newRealBlob(t, 2, 300_000)}
	root := t.TempDir()
	var folders []string
	for i, shards := range []codec.ShardSet{codec.ShardRange(0, 3), codec.ShardRange(3, 6), codec.ShardRange(6, 8), codec.ShardRange(8, 10)} {
		r := newRig(t, Options{Owner: fmt.Sprint(i), FileSize: 256 << 10})
		r.storeShards(shards, blobs...)
		folders = append(folders, filepath.Join(root, fmt.Sprint(i)))
		must(t, os.CopyFS(folders[i], os.DirFS(r.payloadDir())))
	}
	wantUnchanged(t, root, func() {
		for i, first := range folders {
			for _, second := range folders[:i] {
				salvage(t, first, second).want(0, blobs...)
			}
		}
		salvage(t, root).want(0, blobs...)
		alone := salvage(t, folders[0], folders[0])
		alone.want(len(blobs))
		wantError(t, alone.failures[blobs[2].id.String()], nil, "takes 4 primary or 7 secondary", "only 3 and 3")
	})
}

func TestSalvageMakesDoWithWhatIsLeft(t *testing.T) {
	b := newRealBlob(t, 0, 800_000)
	wrong := b.write(t, codec.Primary, allShards)
	wrong.Data[0] ^= 1
	for name, prepare := range map[string]func(*rig){
		"no metadata":            func(r *rig) { r.store(b, b.write(r.t, codec.Primary, codec.ShardRange(6, 10))) },
		"only secondary slivers": func(r *rig) { r.store(b, b.part(allShards), b.write(r.t, codec.Secondary, codec.ShardRange(3, 10))) },
		"a wrong sliver":         func(r *rig) { r.store(b, b.part(allShards), wrong) },
		"a wrong sliver and no metadata": func(r *rig) {
			r.store(b, wrong, b.write(r.t, codec.Secondary, allShards))
		},
		"damaged metadata and slivers": func(r *rig) {
			r.storeShards(allShards, b)
			flipIn(r.t, r.defaultPath(1), b.part(allShards).Metadata)
			flipIn(r.t, r.defaultPath(1), b.write(r.t, codec.Primary, codec.NewShardSet(2)).Data[70_000:][:16])
			r.scrubAll()
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			prepare(r)
			salvage(t, r.dir).want(0, b)
		})
	}

	r := newRig(t, Options{})
	r.store(b, wrong)
	s := salvage(t, r.dir)
	s.want(1)
	wantError(t, s.failures[b.id.String()], nil, "the slivers give blob")
}

func TestABlobInOneDamagedPieceIsStillDecoded(t *testing.T) {
	b := newRealBlob(t, 0, 2000)
	for name, damaged := range map[string][]byte{
		"in the metadata": b.part(allShards).Metadata,
		"in a sliver":     b.write(t, codec.Primary, codec.NewShardSet(0)).Data,
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Options{})
			r.storeShards(allShards, b)
			flipIn(t, r.defaultPath(1), damaged)
			r.scrubAll()
			salvage(t, r.dir).want(0, b)
			var got []byte
			must(t, r.Decode(ctx, b.id, codec.Options{}, func(blob *io.SectionReader) (err error) {
				got, err = io.ReadAll(blob)
				return err
			}))
			same(t, "the blob", got, b.data)
		})
	}
}

func TestSalvageSaysWhatIsLost(t *testing.T) {
	r := newRig(t, Options{})
	lost, kept := newRealBlob(t, 0, 1000), newRealBlob(t, 1, 1000)
	r.storeShards(allShards, lost)
	r.reopen()
	r.storeShards(allShards, kept)
	dir := copyOf(t, r.dir)
	path := filepath.Join(dir, payloadName, fileID(1).name())
	editFile(t, path, func(data []byte) { clear(data[2*boltfile.PageSize:]) })
	s := salvage(t, dir)
	s.want(1, kept)
	wantError(t, s.failures[lost.id.String()], nil, "did not read", path)

	must(t, os.Remove(filepath.Join(dir, indexName)))
	empty := t.TempDir()
	s = salvage(t, dir, empty)
	s.want(2, kept)
	wantError(t, s.failures[path], nil, "damaged")
	wantError(t, s.failures[empty], nil, "no payload files")
}

func TestSalvageReplacesNothing(t *testing.T) {
	r := newRig(t, Options{})
	b, other := newRealBlob(t, 0, 1000), newRealBlob(t, 1, 1000)
	r.storeShards(allShards, b, other)
	out := t.TempDir()
	path := filepath.Join(out, b.id.String())
	must(t, os.WriteFile(path, other.data, 0o600))
	wantError(t, salvageTo(t, out, r.dir).failures[b.id.String()], nil, path, "left as it is")
	same(t, "the file", readFile(t, path), other.data)
	must(t, os.Remove(path))
	salvageTo(t, out, r.dir).want(0, b, other)

	ignore := func(Salvaged) {}
	insides := []string{r.dir, filepath.Join(r.dir, "a", "b")}
	if runtime.GOOS != "windows" { // which lets only some users make links
		link := filepath.Join(t.TempDir(), "link")
		must(t, os.Symlink(r.payloadDir(), link))
		insides = append(insides, filepath.Join(link, "out"))
	}
	wantUnchanged(t, r.dir, func() {
		for _, inside := range insides {
			wantError(t, Salvage(ctx, []string{r.dir}, inside, ignore), nil, "outside")
		}
	})
	wantError(t, Salvage(ctx, []string{filepath.Join(out, "absent")}, out, ignore), os.ErrNotExist)
	wantError(t, Salvage(ctx, []string{r.indexPath()}, out, ignore), nil, "not a directory")

	stopped, stop := context.WithCancel(ctx)
	defer stop()
	out = t.TempDir()
	wantError(t, Salvage(stopped, []string{r.dir}, out, func(Salvaged) { stop() }), context.Canceled)
	entries, err := os.ReadDir(out)
	must(t, err)
	same(t, "files after an interruption", len(entries), 1)
}

func TestSalvageFollowsCompaction(t *testing.T) {
	r := newRig(t, Options{})
	blobs := []realBlob{newRealBlob(t, 0, 1000), newRealBlob(t, 1, 1000), newRealBlob(t, 2, 1000)}
	r.storeShards(allShards, blobs...)
	dead := newBlob(0, 200_000)
	r.put(dead)
	must(t, r.Update(dead.unregister))
	s := salvaged{t: t, out: t.TempDir()}
	must(t, Salvage(ctx, []string{r.dir}, s.out, func(result Salvaged) {
		if result.ID != dead.id {
			must(t, result.Err)
			s.given++
			same(t, "compacted", r.reclaim() > 0, s.given == 1)
		}
	}))
	s.want(0, blobs...)
}

// The slivers of the version 1 fixture are made up, so this checks that they are
// found and read.
func TestSalvageFindsVersion1Slivers(t *testing.T) {
	pooled, _, _ := fixtureBlobs()
	withoutIndex := func(dir string) string {
		dir = copyOf(t, dir)
		must(t, os.Remove(filepath.Join(dir, indexName)))
		return dir
	}
	for _, dir := range []string{copyOf(t, fixtureV1), withoutIndex(fixtureV2)} {
		wantUnchanged(t, dir, func() {
			s := salvage(t, dir)
			wantError(t, s.failures[pooled.id.String()], nil, "the slivers give blob")
			must(t, errors.Join(s.failures[dir], s.failures[filepath.Join(dir, payloadName, fileID(1).name())]))
		})
	}
	dir := withoutIndex(fixtureV1)
	wantError(t, salvage(t, dir).failures[filepath.Join(dir, payloadName, fileID(1).name())], nil, "format 1", indexName)
}

package gateway

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// forAnHour makes a gateway believe its answers for so long that only news can end them.
func forAnHour(g *gateway) { g.cache = must(newReadCache(g.config, time.Hour)) }

// countedLedger counts the questions put to a ledger. Every Open begins with one. Like Sui, it has no Height.
type countedLedger struct {
	ledger *local.Ledger
	asked  atomic.Int64
}

func (l *countedLedger) State(ctx context.Context) (*chain.State, error) {
	l.asked.Add(1)
	return l.ledger.State(ctx)
}

func (l *countedLedger) Blob(ctx context.Context, id chain.ObjectID) (chain.Blob, error) {
	l.asked.Add(1)
	return l.ledger.Blob(ctx, id)
}

func (l *countedLedger) FindBlobs(ctx context.Context, id codec.BlobID) ([]chain.Blob, error) {
	l.asked.Add(1)
	return l.ledger.FindBlobs(ctx, id)
}

func (l *countedLedger) Attributes(ctx context.Context, ids ...chain.ObjectID) (map[chain.ObjectID][]chain.Attribute, error) {
	l.asked.Add(1)
	return l.ledger.Attributes(ctx, ids...)
}

func (l *countedLedger) Closed() bool { return l.ledger.Closed() }

func TestCache(t *testing.T) {
	t.Parallel()
	network := must(devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 10}))
	t.Cleanup(func() { _ = network.Close() })
	node, plain := network.Node(0), startSite(t, network, Config{ManageAccount: true})
	owner, size := node.Client(), CacheConfig{Size: 64 << 20}
	onNode := CacheConfig{Size: size.Size, Serves: node.Serves}
	// outsider returns a gateway's client that has a host of its own, which hangUp closes.
	outsider := func(t *testing.T) (get func() *client.Client, ledger *countedLedger, hangUp func()) {
		host := must(p2p.New(p2p.Config{}))
		t.Cleanup(func() { _ = host.Close() })
		ledger = &countedLedger{ledger: owner.Chain().(*local.Ledger)}
		c := client.New(protocols.Over(host), ledger, nil, client.Options{})
		return func() *client.Client { return c }, ledger, func() { _ = host.Close() }
	}
	store := func(data []byte) (codec.BlobID, chain.ObjectID) {
		object := plain.put("?epochs=9", data).stored().NewlyCreated.BlobObject
		return object.BlobID, object.ID
	}
	remove := func(id codec.BlobID) { must(owner.Delete(t.Context(), must(owner.Objects(t.Context(), id)))) }
	storeQuilt := func(data []byte) (codec.BlobID, string) {
		stored := plain.putQuilt("a", string(data), "empty", "", "_metadata", `[{"identifier": "a", "tags": {"link": "<b>"}}]`).storedQuilt()
		return stored.Result.NewlyCreated.BlobObject.BlobID, "/v1/blobs/by-quilt-patch-id/" + stored.Patches[0].ID.String()
	}
	storeFolder := func(data []byte) *folder.StoreResult {
		dir := t.TempDir()
		must(0, os.WriteFile(filepath.Join(dir, "a"), data, 0o644))
		must(0, os.WriteFile(filepath.Join(dir, "b"), []byte("other"), 0o644))
		return must(folder.New(owner, "").Store(t.Context(), dir, folder.StoreOptions{}))
	}

	data := randomBytes(1_300_000)
	id, object := store(data)
	blob := "/v1/blobs/" + id.String()

	t.Run("every route answers as without it, and the second time asks nobody", func(t *testing.T) {
		quilt, patch := storeQuilt(data[:200_000])
		text, _ := store([]byte("text"))
		files := "/v1/folders/" + storeFolder(data[:300_000]).ID.String()
		get, ledger, hangUp := outsider(t)
		s := startSite(t, network, Config{Client: get, Cache: size}, forAnHour)
		compare := func() {
			for _, path := range []string{
				blob + "/byte-range?start=131000&length=1000000", "/v1alpha/blobs/" + id.String() + "/stream", blob, blob + "?strict_consistency_check=true",
				"/v1/blobs/by-object-id/" + object.String(), "/v1/files/" + id.String() + "/a.png", "/v1/blobs/" + text.String(), concatPath + "?ids=" + text.String() + "," + id.String(),
				patch, "/v1/blobs/by-quilt-id/" + quilt.String() + "/a", "/v1/blobs/by-quilt-id/" + quilt.String() + "/empty", files + "/a", files + "/b", files + "/",
			} {
				for _, request := range [][2]string{{"GET", "Range: bytes=-3"}, {"HEAD", "X: y"}, {"GET", "Range: bytes=2-140000"}, {"GET", "X: y"}} {
					got, want := s.do(request[0], path, nil, request[1]), plain.do(request[0], path, nil, request[1])
					got.header["Date"] = want.header["Date"]
					refused := want.code > http.StatusPartialContent && !strings.HasSuffix(path, "/empty") // which has no range
					if got.is(want.code, want.body); refused || !maps.EqualFunc(got.header, want.header, slices.Equal) {
						t.Errorf("%v of %s has %d %v, and without a cache %d %v", request, path, got.code, got.header, want.code, want.header)
					}
				}
			}
		}
		compare()
		asked, misses := ledger.asked.Load(), s.cache.Stats().Misses
		hangUp()
		if compare(); ledger.asked.Load() != asked || s.cache.Stats().Misses != misses {
			t.Errorf("hot reads asked the ledger %d times, and missed %d times", ledger.asked.Load()-asked, s.cache.Stats().Misses-misses)
		}
	})

	t.Run("callers of a cold blob share one read", func(t *testing.T) {
		s := startSite(t, network, Config{Cache: size}, forAnHour)
		s.do(http.MethodHead, blob, nil, "Accept: a/b").is(http.StatusOK, nil)
		must(0, s.load.small.memory.Acquire(t.Context(), smallMemory))
		first := s.dial(getHead, blob)
		waitFor(t, "the first read", func() bool { return s.load.small.waiting.Load() == 1 })
		var callers sync.WaitGroup
		for range 15 {
			callers.Go(func() { s.get(blob).is(http.StatusOK, data) })
		}
		waitFor(t, "all callers", func() bool { return len(s.load.reads) == 16 })
		_ = first.Close()
		waitFor(t, "the first to leave", func() bool { return len(s.load.reads) == 15 })
		if reads := s.load.small.waiting.Load(); reads > 1 {
			t.Errorf("%d reads wait for memory", reads)
		}
		s.load.small.memory.Release(smallMemory)
		callers.Wait()
	})

	t.Run("slow readers of kept bytes take no place and no memory", func(t *testing.T) {
		s := startSite(t, network, Config{Cache: size}, forAnHour, func(g *gateway) { g.load.reads = make(slots, 1) })
		s.get(blob).is(http.StatusOK, data)
		must(0, s.load.small.memory.Acquire(t.Context(), smallMemory))
		// That is more than the sockets can buffer.
		code, body := begin(s.dial(getHead, concatPath+"?ids="+strings.Repeat(id.String()+",", 8)))
		s.get(blob).is(http.StatusOK, data)
		if got, err := body(); code != http.StatusOK || err != nil || !bytes.Equal(got, bytes.Repeat(data, 8)) {
			t.Errorf("the slow reader got %d with %d bytes, and %v", code, len(got), err)
		}
	})

	t.Run("a blob too large for it is still served", func(t *testing.T) {
		s := startSite(t, network, Config{Cache: CacheConfig{Size: 1 << 20}})
		s.get(blob, "Range: bytes=1290000-").is(http.StatusPartialContent, data[1_290_000:])
		s.get(blob, "Range: bytes=7-").is(http.StatusPartialContent, data[7:])
		s.get(blob).is(http.StatusOK, data)
		s.get(s.keep(nil)).is(http.StatusOK, nil)
	})

	t.Run("beside a node, an end counts at once", func(t *testing.T) {
		s := startSite(t, network, Config{Cache: onNode}, forAnHour)
		deleted, deletedObject := store([]byte("deleted"))
		quilt, patch := storeQuilt([]byte("patch"))
		files, others := storeFolder([]byte("file")), storeFolder([]byte("another file"))
		for ended, paths := range map[codec.BlobID][]string{
			deleted:        {"/v1/blobs/by-object-id/" + deletedObject.String(), "/v1/blobs/" + deleted.String()},
			quilt:          {patch, "/v1/blobs/by-quilt-id/" + quilt.String() + "/a"},
			files.Packs[0]: {"/v1/folders/" + files.ID.String() + "/a"},
			others.ID:      {"/v1/folders/" + others.ID.String() + "/a", "/v1/folders/" + others.ID.String() + "/"},
		} {
			for _, path := range paths {
				if r := s.get(path); r.code != http.StatusOK {
					t.Fatalf("%s got %d", path, r.code)
				}
			}
			remove(ended)
			waitFor(t, "the node to learn of it", func() bool { return !node.Serves(ended) })
			for _, path := range paths {
				s.get(path).fails(http.StatusNotFound, "BLOB_NOT_FOUND")
				s.get(path, "Range: bytes=0-0").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
				s.get(path, "If-None-Match: *").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
				s.do(http.MethodHead, path, nil).is(http.StatusNotFound, nil)
			}
		}
		s.get(concatPath+"?ids="+id.String()+","+id.String(), "If-None-Match: *").is(http.StatusNotModified, nil)
		s.get(concatPath+"?ids="+id.String()+","+deleted.String(), "If-None-Match: *").fails(http.StatusNotFound, "BLOB_NOT_FOUND")

		s.get(blob).is(http.StatusOK, data)
		must(0, node.SetBlocklist(t.Context(), []codec.BlobID{id}))
		s.get(blob).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
		must(0, node.SetBlocklist(t.Context(), nil))

		typed, typedObject := store([]byte("typed"))
		for _, mediaType := range []string{"a/b", "c/d"} {
			must(0, owner.SetAttributes(t.Context(), typedObject, []chain.Attribute{{Key: chain.TypeAttribute, Value: mediaType}}))
			s.get("/v1/blobs/"+typed.String()).is(http.StatusOK, []byte("typed"), "Content-Type: "+mediaType)
			s.get("/v1/blobs/"+typedObject.String()).is(http.StatusOK, []byte("typed"), "Content-Type: "+mediaType)
		}
	})

	t.Run("without a node, the gateway's own block list and deletions count at once", func(t *testing.T) {
		s := startSite(t, network, Config{Cache: size, ManageAccount: true}, forAnHour)
		s.get(blob).is(http.StatusOK, data)
		s.config.Control.SetBlocklist([]codec.BlobID{id})
		if s.get(blob).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB"); s.cache.Stats().MemoryBytes != 0 {
			t.Errorf("the cache keeps a blocked blob: %+v", s.cache.Stats())
		}
		own, _ := store([]byte("own"))
		s.get("/v1/blobs/"+own.String()).is(http.StatusOK, []byte("own"))
		s.do(http.MethodDelete, accountPath+"/blobs/"+own.String(), nil).is(http.StatusNoContent, nil)
		waitFor(t, "the node to learn of it", func() bool { return !node.Serves(own) })
		s.get("/v1/blobs/"+own.String()).fails(http.StatusNotFound, "BLOB_NOT_FOUND")
	})

	t.Run("metrics count hits, misses and bytes", func(t *testing.T) {
		registry := prometheus.NewRegistry()
		s := startSite(t, network, Config{Cache: CacheConfig{Size: cacheMemory}, Metrics: registry})
		_, patch := storeQuilt(data[:100])
		for range 3 {
			s.get(blob).is(http.StatusOK, data)
			s.get(patch).is(http.StatusOK, data[:100])
		}
		got := map[string]float64{}
		for _, family := range must(registry.Gather()) {
			for _, m := range family.Metric {
				got[strings.TrimPrefix(family.GetName(), "walrus_gateway_cache_")] += m.GetCounter().GetValue() + m.GetGauge().GetValue()
			}
		}
		if got["hits_total"] != 4 || got["misses_total"] != 2 || got["hit_bytes_total"] != float64(2*(len(data)+100)) || got["bytes"] < float64(len(data)) {
			t.Errorf("the metrics are %v", got)
		}
	})

	t.Run("deletion and expiry count at once beside a node, and elsewhere within an answer's life", func(t *testing.T) {
		get, _, _ := outsider(t)
		beside, elsewhere := startSite(t, network, Config{Cache: onNode}, forAnHour), startSite(t, network, Config{Client: get, Cache: size})
		deleted, _ := store([]byte("deleted later"))
		expiring := plain.put("?epochs=1", []byte("expiring")).stored().NewlyCreated.BlobObject.BlobID
		expect := func(s site, code int) {
			t.Helper()
			for _, id := range []codec.BlobID{deleted, expiring} {
				if r := s.get("/v1/blobs/" + id.String()); r.code != code {
					t.Errorf("got %d %s, want %d", r.code, r.body, code)
				}
			}
		}
		expect(beside, http.StatusOK)
		expect(elsewhere, http.StatusOK)
		remove(deleted)
		waitFor(t, "an epoch to begin", func() bool {
			_, err := must(owner.Account()).(*local.Account).AdvanceEpoch(t.Context())
			return err == nil
		})
		waitFor(t, "the node to learn of it", func() bool { return !node.Serves(deleted) && !node.Serves(expiring) })
		promised := time.Now().Add(2 * time.Second)
		expect(beside, http.StatusNotFound)
		time.Sleep(time.Until(promised))
		expect(elsewhere, http.StatusNotFound)
	})

	t.Run("a closed network's guard stands before it", func(t *testing.T) {
		s, stranger := startSite(t, network, Config{Cache: onNode}, forAnHour), "X-Forwarded-For: 192.0.2.1"
		s.get(blob, stranger).is(http.StatusOK, data)
		must(0, must(owner.Account()).(*local.Account).SetClosed(t.Context(), true))
		s.get(blob, stranger).fails(http.StatusUnauthorized, "TOKEN_REQUIRED")
		s.get(blob).is(http.StatusOK, data, "Cache-Control: no-store")
	})
}

// A browser begins every video with a range that is all of it, and hangs up once it has seen the start.
func TestABlobTooLargeForTheCacheIsVerifiedOnce(t *testing.T) {
	t.Parallel()
	g := must(New(Config{Client: func() *client.Client { return nil }, Cache: CacheConfig{Size: 1 << 20}})).(*gateway)
	rd, data := &reading{gateway: g, r: httptest.NewRequest(http.MethodGet, "/", nil)}, randomBytes(1<<20)
	size, checks, verdict := int64(len(data)), 0, client.ErrInconsistent
	fetch := func(_ context.Context, w io.Writer, offset, length int64) error {
		_, err := w.Write(data[offset:][:length])
		return err
	}
	read := rd.cached(cache.Content{Size: size, Fetch: fetch, Verify: func(ctx context.Context, w io.Writer) error {
		if checks++; verdict != nil {
			return verdict
		}
		return fetch(ctx, w, 0, size)
	}}, readCost(size))

	for range 2 {
		if err := read(t.Context(), io.Discard, 0, size); !errors.Is(err, verdict) {
			t.Errorf("an inconsistent blob gave %v", err)
		}
	}
	verdict = nil
	player, hungUp := io.Pipe()
	_ = player.Close()
	if err := read(t.Context(), hungUp, 0, size); !errors.Is(err, io.ErrClosedPipe) {
		t.Errorf("a caller that hung up gave %v", err)
	}
	var got bytes.Buffer
	if err := read(t.Context(), &got, 0, size); err != nil || !bytes.Equal(got.Bytes(), data) || checks != 3 {
		t.Errorf("got %d bytes and %v after %d checks, want all after 3", got.Len(), err, checks)
	}
}

// BenchmarkRepeatedGet reads one blob of 1 MiB with 16 callers.
func BenchmarkRepeatedGet(b *testing.B) {
	network := must(devnet.Start(b.Context(), devnet.Config{Dir: b.TempDir(), Nodes: 4}))
	defer network.Close()
	node, data, file := network.Node(0), randomBytes(1<<20), filepath.Join(b.TempDir(), "file")
	must(0, os.WriteFile(file, data, 0o644))
	id := must(node.Client().Store(b.Context(), bytes.NewReader(data), int64(len(data)), client.StoreOptions{Epochs: 1})).ID
	for name, handler := range map[string]http.Handler{
		"gateway":  must(New(Config{Client: node.Client, TempDir: b.TempDir(), Cache: CacheConfig{Size: cacheMemory, Serves: node.Serves}})),
		"net/http": http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, file) }),
	} {
		b.Run(name, func(b *testing.B) {
			server, callers := httptest.NewServer(handler), &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 16}}
			defer server.Close()
			b.SetBytes(int64(len(data)))
			var begun atomic.Int64
			var group sync.WaitGroup
			for range 16 {
				group.Go(func() {
					for begun.Add(1) <= int64(b.N) {
						response := must(callers.Get(fmt.Sprint(server.URL, "/v1/blobs/", id))) //nolint:bodyclose // closed on the next line
						if n, _ := io.Copy(io.Discard, response.Body); response.Body.Close() != nil || n != int64(len(data)) {
							b.Errorf("got %d with %d bytes", response.StatusCode, n)
						}
					}
				})
			}
			group.Wait()
		})
	}
}

package nodeapi

import (
	"bytes"
	"crypto/tls"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
	"github.com/walrusd/walrusd/protocols"
)

const testShards = 10

func testBlob(t testing.TB, size int) *codec.Encoded {
	data := bytes.Repeat([]byte("walrus "), size/7)
	blob := must(codec.Encode(t.Context(), bytes.NewReader(data), must(codec.NewLayout(testShards, int64(len(data)))), codec.Options{}))
	t.Cleanup(func() { _ = blob.Close() })
	return blob
}

// memberThat returns a member whose answers are the handler's.
func memberThat(t *testing.T, handler http.HandlerFunc) Member {
	server := httptest.NewUnstartedServer(handler)
	server.EnableHTTP2, server.TLS = true, &tls.Config{Certificates: []tls.Certificate{*selfSigned(testKey(1))}}
	server.StartTLS()
	c := NewClient(ClientConfig{Shards: testShards})
	t.Cleanup(func() { server.CloseClientConnections(); server.Close() })
	return c.Member(chain.Member{APIAddress: server.Listener.Addr().String(), NetworkKey: compressed(testKey(1).Public())})
}

func sendAll(blob *codec.Encoded) func(protocols.Wanted, io.Writer) error {
	return func(wanted protocols.Wanted, w io.Writer) error {
		place := codec.Place(blob.Metadata().ID(), testShards)
		if err := blob.WriteSlivers(w, codec.Primary, place.Slivers(codec.Primary, wanted[codec.Primary])); err != nil {
			return err
		}
		return blob.WriteSlivers(w, codec.Secondary, place.Slivers(codec.Secondary, wanted[codec.Secondary]))
	}
}

func TestASecondPutSendsOnlyWhatIsLackingWithOrWithoutMemory(t *testing.T) {
	blob, key := testBlob(t, 100_000), chain.NewSecretKey([32]byte{1})
	c := chain.Confirmation{Epoch: 2, BlobID: blob.Metadata().ID()}
	lost := Sliver{c.BlobID, codec.Secondary, 1}
	var want bytes.Buffer
	if err := sendAll(blob)(protocols.Wanted{codec.Secondary: codec.NewShardSet(lost.Shard)}, &want); err != nil {
		t.Fatal(err)
	}
	frame := lost.frame(want.Len(), testShards)
	for _, taken := range []int64{0, sendMemory} {
		var mu sync.Mutex // guards got
		got := map[string][]byte{}
		m := memberThat(t, func(w http.ResponseWriter, r *http.Request) {
			body := must(io.ReadAll(r.Body))
			mu.Lock()
			defer mu.Unlock()
			signature := key.Sign(c.Bytes())
			switch path := r.URL.Path; {
			case strings.HasSuffix(path, "/permanent") && len(got) == 0:
				writeError(w, errMissingSlivers)
			case strings.HasSuffix(path, "/permanent"):
				_ = writeSuccess(w, http.StatusOK, confirmationReply{signed{c.Bytes(), signature[:]}})
			case path == lost.path(testShards)+"/status":
				_ = writeSuccess(w, http.StatusOK, nonexistent)
			case r.Method == http.MethodPut && strings.Contains(path, "/slivers/"):
				got[path] = body
			default:
				_ = writeSuccess(w, http.StatusOK, stored)
			}
		})
		m.sending.TryAcquire(taken)
		signature, err := m.Put(t.Context(), c, blob.Metadata(), codec.ShardRange(0, 3), sendAll(blob))
		if err != nil || !key.Public().Verify(c.Bytes(), signature) {
			t.Fatalf("there is no signature: %v", err)
		}
		if len(got) != 1 || !bytes.Equal(got[lost.path(testShards)], slices.Concat(frame.head, want.Bytes(), frame.tail)) {
			t.Errorf("%d slivers were sent, or the wrong one", len(got))
		}
		if _, err := m.Confirm(t.Context(), chain.Confirmation{Epoch: 3, BlobID: c.BlobID}); !errors.Is(err, protocols.WrongEpoch) {
			t.Errorf("a signature for another epoch gave %v", err)
		}
	}
}

func TestARefusedPutGivesItsReasonAndItsMemoryBack(t *testing.T) {
	blob := testBlob(t, 1_000_000)
	for _, taken := range []int64{0, sendMemory} {
		m := memberThat(t, func(w http.ResponseWriter, r *http.Request) {
			if strings.HasSuffix(r.URL.Path, "/metadata") {
				w.WriteHeader(http.StatusCreated)
			} else {
				writeError(w, protocols.Refuse(protocols.NoSpace, "full"))
			}
		})
		m.sending.TryAcquire(taken)
		_, err := m.Put(t.Context(), chain.Confirmation{BlobID: blob.Metadata().ID()}, blob.Metadata(), codec.ShardRange(0, testShards), sendAll(blob))
		if !errors.Is(err, protocols.NoSpace) || !m.sending.TryAcquire(sendMemory-taken) {
			t.Errorf("with %d bytes taken the error is %v, or memory is lost", taken, err)
		}
	}
}

// refusing is a protocols.Receiver for answers of which nothing may arrive.
type refusing struct {
	t      *testing.T
	layout codec.Layout
}

func (r refusing) Layout(int) codec.Layout         { return r.layout }
func (r refusing) Refused(int, *protocols.Refusal) {}
func (r refusing) Moved()                          {}

func (r refusing) Chunk(int, codec.ShardSet, []byte) error {
	r.t.Error("bytes were passed on")
	return nil
}

func TestAnEndlessReplyIsCutOff(t *testing.T) {
	meta := testBlob(t, 1000).Metadata()
	m := memberThat(t, func(w http.ResponseWriter, _ *http.Request) {
		// It begins like the sliver that is asked for.
		for _, err := w.Write(bcs.Buffer{}.Len(meta.Layout().SliverSize(codec.Primary))); err == nil; {
			_, err = w.Write(make([]byte, 1<<16))
		}
	})
	slivers := protocols.Query{ID: meta.ID(), Shards: codec.ShardRange(0, 3)}
	symbols := protocols.Query{ID: meta.ID(), Shards: slivers.Shards, Targets: slivers.Shards}
	_, status := m.Status(t.Context(), meta.ID())
	for name, err := range map[string]error{
		"status":   status,
		"metadata": m.Metadata(t.Context(), []codec.BlobID{meta.ID()}, func(int, protocols.MetadataPart, *protocols.Refusal) error { return nil }),
		"slivers":  m.Fetch(t.Context(), []protocols.Query{slivers}, refusing{t, meta.Layout()}),
		"symbols":  m.Fetch(t.Context(), []protocols.Query{symbols}, refusing{t, meta.Layout()}),
	} {
		if err == nil {
			t.Errorf("endless %s gave no error", name)
		}
	}
}

func TestAStatusSurvivesTheRoundTripAsReduced(t *testing.T) {
	event := chain.EventID{Transaction: chain.Digest{1}, Sequence: 2}
	for _, status := range []protocols.BlobStatus{
		{},
		{Invalid: true, Event: event},
		{PermanentEnd: 5, Event: event, Size: 9},
		{PermanentEnd: 5, PermanentCertified: true, Event: event, Deletable: 2, DeletableCertified: 1, CertifiedEpoch: 3, End: 8, Size: 9},
		{Deletable: 1, DeletableCertified: 1, CertifiedEpoch: 3, End: 8, Size: 9},
	} {
		reply := httptest.NewRecorder()
		_ = writeStatus(reply, status)
		if got, err := parseStatus(reply.Body.Bytes()); err != nil || got != Reduced(status) {
			t.Errorf("%+v came back as %+v: %v", status, got, err)
		}
	}
}

// FuzzBodies checks that no parser panics, and that what one accepts is encoded again without growing.
func FuzzBodies(f *testing.F) {
	meta, key := testBlob(f, 100).Metadata(), chain.NewSecretKey([32]byte{1})
	layout, item := meta.Layout(), bytes.Repeat([]byte{1}, unitWithOpening(meta.Layout()))
	message := bcs.Buffer{3, 0, 3}.U32(2).U8(0).U16(1).U8(1).ID(meta.ID()).U64(5).U32(2)
	signature := key.Sign(message)
	f.Add([]byte(appendMetadata(nil, meta)))
	f.Add([]byte(appendProof(nil, layout, &codec.InconsistencyProof{Sources: []codec.SliverIndex{1}, Symbols: item})))
	f.Add([]byte(appendRecoverySymbol(bcs.Buffer{}.Len(1), layout, symbol{}, item)))
	f.Add([]byte(bcs.Buffer{}.Bytes(message).Raw(signature[:])))
	f.Add([]byte(`{"success":{"data":{"permanent":{"statusEvent":{"eventSeq":"1"}}}},"error":{"details":[{}]}}`))
	f.Fuzz(func(t *testing.T, body []byte) {
		var again [][]byte
		if got, err := parseMetadata(meta.ID(), testShards, body); err == nil {
			again = append(again, appendMetadata(nil, got))
		}
		if proof, err := parseProof(layout, codec.Primary, body); err == nil {
			again = append(again, appendProof(nil, layout, proof))
			_ = proof.Verify(meta)
		}
		_ = parseRecoverySymbols(layout, body, func(s symbol, item []byte) { again = append(again, appendRecoverySymbol(nil, layout, s, item)) })
		if slices.ContainsFunc(again, func(encoded []byte) bool { return len(encoded) > len(body) }) {
			t.Error("what was parsed is larger than its body")
		}
		_, _ = parseSync(key.Public(), body)
		_, _ = parseStatus(body)
		_ = parseError(http.StatusBadRequest, body)
		frame, reader := Sliver{}.frame(layout.SliverSize(codec.Primary), testShards), bytes.NewReader(body)
		_, _ = frame.readHead(reader), frame.readTail(reader)
	})
}

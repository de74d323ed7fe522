package protocols

import (
	"bytes"
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"testing"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

var record = flag.Bool("record", false, "add new exchanges to "+addedPath)

// The exchanges of the first release, and those that were added since.
const releasedPath, addedPath = "testdata/exchanges-v1.json", "testdata/exchanges-v2.json"

func expect(ok bool, err error) error {
	if err == nil && !ok {
		return errors.New("the answer is not the expected one")
	}
	return err
}

// exchanges makes each kind of call, and checks its result against s.
func exchanges(s oneBlob) map[string]func(context.Context, *Client, peer.ID) error {
	meta, id := s.meta(), s.meta().ID()
	confirmation := chain.Confirmation{Epoch: 3, BlobID: id, Object: chain.ObjectID{5}}
	shards := codec.NewShardSet(0, 4, 9)
	return map[string]func(context.Context, *Client, peer.ID) error{
		"put": func(ctx context.Context, c *Client, to peer.ID) error {
			signature, err := c.Put(ctx, to, confirmation, meta, s.send)
			return expect(testKey.Public().Verify(confirmation.Bytes(), signature), err)
		},
		"confirm": func(ctx context.Context, c *Client, to peer.ID) error {
			permanent := chain.Confirmation{Epoch: 3, BlobID: id}
			signature, err := c.Confirm(ctx, to, permanent)
			return expect(testKey.Public().Verify(permanent.Bytes(), signature), err)
		},
		"refusal": func(ctx context.Context, c *Client, to peer.ID) error {
			_, err := c.Confirm(ctx, to, chain.Confirmation{Epoch: 3, BlobID: codec.BlobID{1}})
			return expect(errors.Is(err, NotRegistered), nil)
		},
		"slivers": func(ctx context.Context, c *Client, to peer.ID) error {
			got := keep(meta.Layout())
			err := c.Fetch(ctx, to, []Query{{ID: codec.BlobID{1}, Shards: shards}, {ID: id, Axis: codec.Secondary, Shards: shards}}, got)
			return expect(got.refused[0] == NotRegistered && bytes.Equal(got.data[1], s.slivers(codec.Secondary, shards)), err)
		},
		"symbols": func(ctx context.Context, c *Client, to peer.ID) error {
			got, place := keep(meta.Layout()), codec.Place(id, testShards)
			err := c.Fetch(ctx, to, []Query{{ID: id, Shards: codec.NewShardSet(2), Targets: shards, Openings: true}}, got)
			return expect(meta.VerifySymbols(codec.Primary, place.Sliver(codec.Primary, 2), place.Slivers(codec.Secondary, shards), got.data[0]), err)
		},
		"holdings": func(ctx context.Context, c *Client, to peer.ID) error {
			var got [2]Wanted
			queries := []HoldingQuery{{ID: codec.BlobID{1}, Shards: shards, Confirm: true}, {ID: id, Shards: shards, Confirm: true}}
			err := c.Holdings(ctx, to, queries, func(item int, held Wanted) {
				got[item] = Wanted{got[item][0].Union(held[0]), got[item][1].Union(held[1])}
			})
			return expect(got == [2]Wanted{{}, {shards, shards}}, err)
		},
		"announce": func(ctx context.Context, c *Client, to peer.ID) error {
			return c.Announce(ctx, to, chain.Certificate{Message: confirmation.Bytes(), Signature: testKey.Sign(confirmation.Bytes()), Signers: []byte{1}})
		},
		"disprove": func(ctx context.Context, c *Client, to peer.ID) error {
			a, err := c.Disprove(ctx, to, meta, &codec.InconsistencyProof{
				Axis: codec.Secondary, Target: 8, Sources: []codec.SliverIndex{0, 2, 4, 6}, Symbols: make([]byte, codec.ProofSize(meta.Layout(), codec.Secondary)),
			})
			return expect(a.BlobID == id && testKey.Public().Verify(a.Bytes(), a.Signature), err)
		},
		"metadata": func(ctx context.Context, c *Client, to peer.ID) error {
			var got MetadataPart
			err := c.Metadata(ctx, to, []codec.BlobID{id}, func(_ int, part MetadataPart, _ *Refusal) error { got = part; return nil })
			covers, partErr := codec.NewMetadataBuilder(id, testShards).Add(got.Part)
			return expect(got.CertifiedEpoch == 2 && covers.Has(1), errors.Join(err, partErr))
		},
		"status": func(ctx context.Context, c *Client, to peer.ID) error {
			status, err := c.Status(ctx, to, id)
			return expect(status == testStatus, err)
		},
		"health": func(ctx context.Context, c *Client, to peer.ID) error {
			health, err := c.Health(ctx, to)
			return expect(reflect.DeepEqual(health, s.Health()), err)
		},
		"records": func(ctx context.Context, c *Client, to peer.ID) error {
			digest, err := digestOf(recordsToWire(testRecords))
			page, pageErr := c.Records(ctx, to, RecordQuery{Cursor: chain.Cursor{Checkpoint: 8}, Epoch: 2}, digest)
			return expect(slices.Equal(page, testRecords), errors.Join(err, pageErr))
		},
		"records digest": func(ctx context.Context, c *Client, to peer.ID) error {
			want, _ := digestOf(recordsToWire(testRecords))
			digest, err := c.RecordsDigest(ctx, to, RecordQuery{After: testRecords[0]})
			return expect(digest == want, err)
		},
	}
}

func TestEveryCallWorksOverTCPAndWithinTheProcess(t *testing.T) {
	s := newOneBlob(t)
	remote, to := serving(t, s)
	host := newHost(t)
	server := Serve(host, ServerConfig{Network: testNetwork, Shards: testShards}, s)
	defer server.Close()
	for name, call := range exchanges(s) {
		if err := errors.Join(call(t.Context(), remote, to), call(t.Context(), clientOver(server.Transport()), host.ID())); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

// recording is the bytes of one exchange, in hex.
type recording struct {
	Protocol protocol.ID `json:"protocol"`
	Sent     string      `json:"sent"`
	Received string      `json:"received"`
}

func (r recording) bytes() (sent, received []byte) {
	sent, _ = hex.DecodeString(r.Sent)
	received, _ = hex.DecodeString(r.Received)
	return sent, received
}

func recordingsIn(t testing.TB, path string) (all map[string]recording) {
	text, err := os.ReadFile(path)
	check(t, err)
	check(t, json.Unmarshal(text, &all))
	return all
}

func recordings(t testing.TB) map[string]recording {
	all := recordingsIn(t, addedPath)
	maps.Copy(all, recordingsIn(t, releasedPath))
	return all
}

// tap records the streams of a transport.
type tap struct {
	Transport
	Stream
	recording
}

func (p *tap) Open(ctx context.Context, to peer.ID, proto protocol.ID) (_ Stream, err error) {
	p.Protocol = proto
	p.Stream, err = p.Transport.Open(ctx, to, proto)
	return p, err
}

func (p *tap) Read(b []byte) (int, error) {
	n, err := p.Stream.Read(b)
	p.Received += hex.EncodeToString(b[:n])
	return n, err
}

func (p *tap) Write(b []byte) (int, error) {
	p.Sent += hex.EncodeToString(b)
	return p.Stream.Write(b)
}

func offlineServer(service Service) *Server {
	s := &Server{config: ServerConfig{Network: testNetwork, Shards: testShards}, service: service}
	s.ctx, s.cancel = context.WithCancel(context.Background())
	return s
}

// withoutHeartbeats drops the heartbeats that a slow machine puts before an answer.
func withoutHeartbeats(wire []byte) []byte {
	for working := []byte{2, 3<<3 | 2, 0}; bytes.HasPrefix(wire, working); {
		wire = wire[len(working):]
	}
	return wire
}

// The recordings are version 1 of the protocols. Never change one: a node must
// answer these requests, and a client understand these answers, for good.
func TestRecordedExchangesStillWork(t *testing.T) {
	s, all := newOneBlob(t), recordings(t)
	for name, call := range exchanges(s) {
		if _, ok := all[name]; !ok && *record {
			c, to := serving(t, s)
			tapped := &tap{Transport: c.transport}
			check(t, call(t.Context(), clientOver(tapped), to))
			added := recordingsIn(t, addedPath)
			all[name], added[name] = tapped.recording, tapped.recording
			text, err := json.MarshalIndent(added, "", "  ")
			check(t, errors.Join(err, os.WriteFile(addedPath, append(text, '\n'), 0o644)))
		}
		sent, received := all[name].bytes()
		if err := call(t.Context(), clientOver(scripted(received)), "node"); err != nil {
			t.Errorf("%s: the client does not understand the recorded answer: %v", name, err)
		}
		stream := scripted(sent)
		offlineServer(s).serve(stream, "caller", all[name].Protocol)
		if got := withoutHeartbeats(stream.written.Bytes()); !bytes.Equal(got, received) {
			t.Errorf("%s: the node answers\n%x, and the recording has\n%x", name, got, received)
		}
	}
}

func FuzzRequest(f *testing.F) {
	s := newOneBlob(f)
	for _, r := range recordings(f) {
		sent, _ := r.bytes()
		f.Add(uint8(slices.Index(streamProtocols, r.Protocol)), sent)
	}
	f.Fuzz(func(t *testing.T, proto uint8, wire []byte) {
		server := offlineServer(s)
		server.config.Observe = func(operation string, err error) {
			if errors.Is(err, Internal) && !bytes.Contains(wire, panicking[:]) {
				t.Fatalf("%s panicked", operation)
			}
		}
		server.serve(scripted(wire), "caller", streamProtocols[int(proto)%len(streamProtocols)])
	})
}

func FuzzReply(f *testing.F) {
	calls := exchanges(newOneBlob(f))
	names := slices.Sorted(maps.Keys(calls))
	for i, name := range names {
		_, received := recordings(f)[name].bytes()
		f.Add(uint8(i), received)
	}
	f.Fuzz(func(t *testing.T, call uint8, wire []byte) {
		c := clientOver(scripted(wire))
		_ = fmt.Sprint(calls[names[int(call)%len(names)]](t.Context(), c, "node"))
		if len(c.streams.queues) > 0 {
			t.Fatal("the call kept its stream slot")
		}
	})
}

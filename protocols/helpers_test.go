package protocols

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/p2p"
)

const testShards = 10

var (
	testNetwork = chain.NetworkID{7}
	testKey     = chain.NewSecretKey([32]byte{1})
	// panicking is the blob ID on which oneBlob panics.
	panicking = codec.BlobID{0xff}
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newHost(t testing.TB) *p2p.Host {
	host, err := p2p.New(p2p.Config{Listen: []multiaddr.Multiaddr{multiaddr.StringCast("/ip4/127.0.0.1/tcp/0")}})
	check(t, err)
	t.Cleanup(func() { _ = host.Close() })
	return host
}

func addrInfo(h *p2p.Host) peer.AddrInfo { return peer.AddrInfo{ID: h.ID(), Addrs: h.Addrs()} }

// oneBlob is a Service that has all slivers of a single blob in memory.
type oneBlob struct {
	encoded *codec.Encoded
}

func newOneBlob(t testing.TB) oneBlob {
	data := []byte("The same bytes must mean the same thing in every release.")
	layout, err := codec.NewLayout(testShards, int64(len(data)))
	check(t, err)
	encoded, err := codec.Encode(context.Background(), bytes.NewReader(data), layout, codec.Options{})
	check(t, err)
	t.Cleanup(func() { _ = encoded.Close() })
	return oneBlob{encoded}
}

func (s oneBlob) meta() *codec.Metadata { return s.encoded.Metadata() }

func (s oneBlob) slivers(axis codec.Axis, shards codec.ShardSet) []byte {
	var data bytes.Buffer
	_ = s.encoded.WriteSlivers(&data, axis, codec.Place(s.meta().ID(), testShards).Slivers(axis, shards))
	return data.Bytes()
}

func (s oneBlob) send(wanted Wanted, w io.Writer) error {
	_, err := w.Write(append(s.slivers(codec.Primary, wanted[0]), s.slivers(codec.Secondary, wanted[1])...))
	return err
}

func (s oneBlob) known(id codec.BlobID) error {
	if id == panicking {
		panic("a bug in the service")
	}
	if id != s.meta().ID() {
		return Refuse(NotRegistered, "no such blob")
	}
	return nil
}

func (s oneBlob) Put(ctx context.Context, from Caller, c chain.Confirmation, _ []byte, upload Upload) (chain.Signature, error) {
	wanted := Wanted{codec.NewShardSet(1, 9), codec.NewShardSet(9)}
	var want bytes.Buffer
	_ = s.send(wanted, &want)
	got := make([]byte, want.Len())
	if err := upload.Accept(wanted); err != nil {
		return chain.Signature{}, err
	}
	if err := upload.ReadFull(got); err != nil {
		return chain.Signature{}, err
	}
	if !bytes.Equal(got, want.Bytes()) {
		return chain.Signature{}, Refuse(WrongSliver, "wrong")
	}
	return s.Confirm(ctx, from, c)
}

func (s oneBlob) Confirm(_ context.Context, _ Caller, c chain.Confirmation) (chain.Signature, error) {
	return testKey.Sign(c.Bytes()), s.known(c.BlobID)
}

func (s oneBlob) Fetch(_ context.Context, _ Caller, q Query, send func(codec.ShardSet, []byte) error) error {
	err := s.known(q.ID)
	for shards := range q.Shards.Split(2) {
		data := s.slivers(q.Axis, shards)
		if err == nil && !q.Targets.Empty() {
			data, err = codec.Symbols(s.meta().Layout(), q.Axis, data, codec.Place(q.ID, testShards).Slivers(q.Axis.Other(), q.Targets), q.Openings)
		}
		if err == nil {
			err = send(shards, data)
		}
	}
	return err
}

func (s oneBlob) Announce(context.Context, Caller, chain.Certificate) error { return nil }

func (s oneBlob) Disprove(_ context.Context, _ Caller, id codec.BlobID, _ []byte, p *codec.InconsistencyProof, upload Upload) (Attestation, error) {
	a := Attestation{Attestation: chain.Attestation{Epoch: 3, BlobID: id}}
	a.Signature = testKey.Sign(a.Bytes())
	if err := upload.Accept(Wanted{}); err != nil {
		return a, err
	}
	return a, upload.ReadFull(make([]byte, codec.ProofSize(s.meta().Layout(), p.Axis)))
}

func (s oneBlob) Metadata(_ context.Context, _ Caller, id codec.BlobID) (MetadataPart, error) {
	return MetadataPart{Part: s.meta().Part(codec.NewShardSet(1)), CertifiedEpoch: 2}, s.known(id)
}

var testStatus = BlobStatus{
	PermanentEnd: 9, PermanentCertified: true, Event: chain.EventID{Transaction: chain.Digest{4}, Sequence: 1},
	Deletable: 3, DeletableCertified: 2, CertifiedEpoch: 2, End: 11, Size: 57,
}

func (s oneBlob) Status(_ context.Context, _ Caller, id codec.BlobID) (BlobStatus, error) {
	return testStatus, s.known(id)
}

var testRecords = []Record{
	{Pool: chain.ObjectID{1}, End: 5},
	{BlobID: codec.BlobID{2}, Object: chain.ObjectID{3}, Size: 9, End: 5, CertifiedEpoch: 2, Deletable: true, Event: chain.EventID{Sequence: 1}},
	{BlobID: codec.BlobID{4}, Invalid: true},
}

func (s oneBlob) Records(_ context.Context, _ Caller, _ RecordQuery, send func([]Record) error) error {
	return send(testRecords)
}

func (s oneBlob) Health() Health { return Health{Name: "one blob", Status: Active} }

// serving returns a client, and the peer at which it reaches service over TCP.
func serving(t testing.TB, service Service) (*Client, peer.ID) {
	server, caller := newHost(t), newHost(t)
	t.Cleanup(Serve(server, ServerConfig{Network: testNetwork, Shards: testShards}, service).Close)
	caller.SetMembers([]peer.AddrInfo{addrInfo(server)})
	return clientOver(Over(caller)), server.ID()
}

func clientOver(transport Transport) *Client {
	return NewClient(transport, ClientConfig{Network: testNetwork, Shards: testShards})
}

func framed(messages ...proto.Message) (wire []byte) {
	for _, m := range messages {
		body, _ := proto.Marshal(m)
		wire = append(binary.AppendUvarint(wire, uint64(len(body))), body...)
	}
	return wire
}

// script is a stream that yields fixed bytes and keeps what is written to it.
// It is also a Transport with that one stream.
type script struct {
	io.Reader
	written bytes.Buffer
}

func scripted(wire []byte) *script { return &script{Reader: bytes.NewReader(wire)} }

func (s *script) Write(p []byte) (int, error)                                { return s.written.Write(p) }
func (s *script) Close() error                                               { return nil }
func (s *script) CloseWrite() error                                          { return nil }
func (s *script) Reset() error                                               { return nil }
func (s *script) SetReadDeadline(time.Time) error                            { return nil }
func (s *script) SetWriteDeadline(time.Time) error                           { return nil }
func (s *script) Prepare(peer.ID)                                            {}
func (s *script) SetMembers([]peer.AddrInfo)                                 {}
func (s *script) Open(context.Context, peer.ID, protocol.ID) (Stream, error) { return s, nil }

// kept is a Receiver that keeps everything.
type kept struct {
	layout  codec.Layout
	data    map[int][]byte
	refused map[int]Reason
}

func keep(layout codec.Layout) *kept {
	return &kept{layout: layout, data: map[int][]byte{}, refused: map[int]Reason{}}
}

func (k *kept) Layout(int) codec.Layout      { return k.layout }
func (k *kept) Refused(item int, r *Refusal) { k.refused[item] = r.Reason }
func (k *kept) Moved()                       {}

func (k *kept) Chunk(item int, _ codec.ShardSet, data []byte) error {
	k.data[item] = append(k.data[item], data...)
	return nil
}

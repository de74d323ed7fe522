package p2p

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"
	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	netFixture   = "testdata/v1/net.json"
	peersFixture = "testdata/v1/peers.json"
)

var recording = flag.Bool("record", false, "write the fixtures in testdata/v1 that are missing")

func seededKey(seed byte) crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{seed}, 32)))
	return must(key, err)
}

// fixture returns a file's content. When recording, a missing one is written first.
func fixture(t *testing.T, path string, content func() []byte) []byte {
	if _, err := os.Stat(path); err != nil && *recording {
		check(t, createFile(path, content()))
	}
	data, err := os.ReadFile(path)
	check(t, err)
	return data
}

// A transcript is the bytes of one stream, in hex.
type transcript struct {
	Request  string `json:"request"`
	Response string `json:"response"`
}

// tappedStream hands over its transcript once the response is written.
type tappedStream struct {
	network.Stream
	request []byte
	out     chan<- transcript
}

func (s *tappedStream) Read(b []byte) (int, error) {
	n, err := s.Stream.Read(b)
	s.request = append(s.request, b[:n]...)
	return n, err
}

func (s *tappedStream) Write(b []byte) (int, error) {
	// A host asks for a peer's run whenever it happens to have two connections to it.
	if req := new(netpb.Request); protodelim.UnmarshalFrom(bytes.NewReader(s.request), req) != nil || req.GetRun() == nil {
		s.out <- transcript{hex.EncodeToString(s.request), hex.EncodeToString(b)}
	}
	return s.Stream.Write(b)
}

// netTranscripts makes each request of the release between real hosts.
func netTranscripts(t *testing.T) map[string]transcript {
	all, tapped := map[string]transcript{}, make(chan transcript, 16)
	tap := func(h *Host) {
		h.basic.SetStreamHandler("/walrus/net/1", func(s network.Stream) { h.serveNet(&tappedStream{Stream: s, out: tapped}) })
	}
	keep := func(name string) {
		select {
		case all[name] = <-tapped:
		case <-time.After(time.Minute):
			t.Fatalf("there was no %s exchange", name)
		}
	}
	asker := start(t, Config{Key: seededKey(1), Listen: addrs(loopbackTCP)})
	server := start(t, Config{Key: seededKey(2), Listen: addrs(loopbackTCP, loopbackQUIC)})
	tap(server)
	server.SetMembers(infos(asker))
	asker.SetMembers([]peer.AddrInfo{{ID: server.ID(), Addrs: slices.DeleteFunc(server.Addrs(), isQUIC)}})
	conn := must(asker.connect(t.Context(), server.ID()))

	for _, name := range []string{"records", "records since a cursor"} {
		asker.pull(t.Context(), conn)
		keep(name)
	}
	must(asker.observeFrom(t.Context(), peer.AddrInfo{ID: server.ID(), Addrs: ma.FilterAddrs(server.Addrs(), isQUIC)}))
	keep("observe")
	must(asker.askDialBack(t.Context(), conn))
	keep("dial back")
	_, err := ask(t.Context(), conn, new(netpb.Request))
	wantError(t, err, "refused")
	keep("unknown request")

	// The two offer loopback addresses, to which no punch is sent.
	home, info, err := hidden(t, server, true)
	check(t, err)
	tap(home)
	caller := start(t, Config{})
	for h, offer := range map[*Host]string{home: "/ip4/127.0.0.2/udp/1/quic-v1", caller: "/ip4/127.0.0.3/udp/1/quic-v1"} {
		h.reach.mu.Lock()
		h.reach.probed.addrs = addrs(offer)
		h.reach.mu.Unlock()
	}
	caller.SetMembers([]peer.AddrInfo{info})
	must(caller.connect(t.Context(), home.ID()))
	keep("punch")
	return all
}

var portNumber = regexp.MustCompile(`/(tcp|udp)/\d+`)

// decode returns a transcript's messages without what differs from run to run:
// ports, clocks, and the signatures over them.
func (x transcript) decode(t *testing.T) (*netpb.Request, *netpb.Response) {
	req, resp := new(netpb.Request), new(netpb.Response)
	check(t, protodelim.UnmarshalFrom(bytes.NewReader(must(hex.DecodeString(x.Request))), req))
	check(t, protodelim.UnmarshalFrom(bytes.NewReader(must(hex.DecodeString(x.Response))), resp))
	steadyRecord := func(signed []byte) []byte {
		var rec peer.PeerRecord
		must(record.ConsumeTypedEnvelope(signed, &rec))
		return portNumber.ReplaceAll(fmt.Append(nil, rec.PeerID, rec.Addrs), []byte("/$1"))
	}
	if records := req.GetRecords(); records != nil {
		records.Since, records.Own = min(records.Since, 1), steadyRecord(records.Own)
	}
	for i, signed := range resp.Records {
		resp.Records[i] = steadyRecord(signed)
	}
	for _, list := range [][][]byte{req.GetDialBack().GetPorts(), req.GetPunch().GetAddrs(), resp.Addrs} {
		for i, raw := range list {
			list[i] = portNumber.ReplaceAll([]byte(must(ma.NewMultiaddrBytes(raw)).String()), []byte("/$1"))
		}
	}
	resp.Cursor, resp.HeldMicros = min(resp.Cursor, 1), 0
	return req, resp
}

func TestNetExchangesAreThoseOfTheRelease(t *testing.T) {
	t.Parallel()
	live := netTranscripts(t)
	var recorded map[string]transcript
	check(t, json.Unmarshal(fixture(t, netFixture, func() []byte { return must(json.MarshalIndent(live, "", "  ")) }), &recorded))
	for name, got := range live {
		req, resp := got.decode(t)
		wantReq, wantResp := recorded[name].decode(t)
		if !proto.Equal(req, wantReq) || !proto.Equal(resp, wantResp) {
			t.Errorf("%s is\n{%v} {%v}, and in the release was\n{%v} {%v}", name, req, resp, wantReq, wantResp)
		}
	}
}

// The addresses are never dialed.
func TestReadsThePeersFileOfTheRelease(t *testing.T) {
	signer, plain := must(peer.IDFromPrivateKey(seededKey(2))), must(peer.IDFromPrivateKey(seededKey(3)))
	signed := addrs("/ip4/127.0.0.2/tcp/31416", "/ip4/127.0.0.2/udp/31416/quic-v1")
	given := addrs("/ip6/::1/tcp/4100")
	const seq = 7
	released := fixture(t, peersFixture, func() []byte {
		h := start(t, Config{Dir: t.TempDir()})
		h.SetMembers([]peer.AddrInfo{{ID: signer}, {ID: plain, Addrs: given}})
		envelope := must(record.Seal(&peer.PeerRecord{PeerID: signer, Seq: seq, Addrs: signed}, seededKey(2)))
		must(h.book.Add(must(envelope.Marshal()), signed[0]))
		check(t, h.Close())
		return must(os.ReadFile(filepath.Join(h.cfg.Dir, "peers.json")))
	})

	path := filepath.Join(t.TempDir(), "peers.json")
	check(t, os.WriteFile(path, released, 0o600))
	h := start(t, Config{Dir: filepath.Dir(path)})
	known := map[peer.ID][]ma.Multiaddr{}
	for _, p := range h.KnownPeers() {
		known[p.ID] = p.Addrs
	}
	if len(known) != 2 || !sameAddrs(known[signer], signed) || !sameAddrs(known[plain], given) {
		t.Errorf("it knows %v", known)
	}
	if _, got := h.book.Lookup(signer); got != seq {
		t.Errorf("the signed record has sequence number %d, want %d", got, seq)
	}
	check(t, os.Remove(path))
	check(t, h.Close())
	if written := must(os.ReadFile(path)); !bytes.Equal(written, released) {
		t.Errorf("it writes\n%s\nand the release wrote\n%s", written, released)
	}
}

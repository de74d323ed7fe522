package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
	"google.golang.org/protobuf/encoding/protowire"

	"github.com/walrusd/walrusd/chain"
	ledger "github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const (
	overloadShards = 1000
	memoryCap      = 512 << 20
	strangers      = 32
)

// A flood is the strangers' doings against the one node that the test has started.
type flood struct {
	t       *testing.T
	ctx     context.Context
	node    *rig.Node
	id      peer.ID
	network chain.NetworkID
	meta    *codec.Metadata
	hosts   []*p2p.Host

	loops sync.WaitGroup
	// waiting counts the loops that have yet to land their first blow.
	waiting atomic.Int32
}

func TestOverloadLeavesHonestUsersServed(t *testing.T) {
	if testing.Short() {
		t.Skip("the flood takes much of a core")
	}
	t.Parallel()
	node := committee(t, 1, "--shards", fmt.Sprint(overloadShards)).Founder
	capMemory(t, node.Process(), memoryCap)
	blob := store(t, node, 1, 4<<20)[0]
	target := newFlood(t, node, blob)
	user := node.CLI()

	for _, wave := range []struct {
		name  string
		start func(*flood)
		// refusal is an outcome in walrus_requests_total that the wave must bring about.
		refusal string
	}{
		{"streams and requests", func(f *flood) { f.badStreams(); f.badHTTP() }, "FRAME_TOO_LARGE"},
		{"stalled readers", (*flood).stalledReaders, "aborted"},
		{"costly work", func(f *flood) { f.costlySymbols(); f.badProofs(); f.badGossip() }, "BAD_PROOF"},
	} {
		t.Run(wave.name, func(t *testing.T) {
			ctx, stop := context.WithTimeout(t.Context(), rig.Patience)
			f := &flood{t: t, ctx: ctx, node: node, id: target.id, network: target.network, meta: target.meta, hosts: target.hosts}
			defer f.loops.Wait()
			defer stop()
			before := node.Metric("walrus_requests_total", wave.refusal)
			wave.start(f)
			rig.Eventually(t, func() error {
				if n := f.waiting.Load(); n > 0 {
					return fmt.Errorf("%d of the flood's loops have not begun", n)
				}
				return nil
			})
			var honest sync.WaitGroup
			for name, use := range map[string]func() error{
				"read over HTTP": func() error { return node.Check(blob) }, "store over HTTP": storing(node),
				"walrus read": func() error { return user.Check(blob) }, "walrus store": storing(user),
			} {
				honest.Go(func() {
					start := time.Now()
					if err := use(); err != nil {
						t.Errorf("%s: %v", name, err)
					}
					t.Logf("%s took %s", name, time.Since(start).Round(time.Millisecond))
				})
			}
			honest.Wait()
			if ctx.Err() != nil {
				t.Error("the honest users had to wait for the flood's end")
			}
			awaitMetric(t, node, "walrus_requests_total", before+1, wave.refusal)
		})
	}
	if h := node.AwaitWhole(); h.Chain.Error != "" {
		t.Errorf("afterwards: %+v", h)
	}
	node.Stop()
}

func newFlood(t *testing.T, node *rig.Node, blob rig.Blob) *flood {
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	info, err := p2p.ParsePeer(node.Addr())
	must(err)
	f := &flood{id: info.ID}
	must(f.network.UnmarshalText([]byte(node.AwaitWhole().Network)))
	layout, err := codec.NewLayout(overloadShards, int64(blob.Size))
	must(err)
	f.meta, err = codec.ComputeMetadata(t.Context(), bytes.NewReader(blob.Bytes()), layout, codec.Options{})
	must(err)
	for range strangers {
		host, err := p2p.New(p2p.Config{})
		must(err)
		t.Cleanup(func() { _ = host.Close() })
		must(host.Connect(t.Context(), info))
		f.hosts = append(f.hosts, host)
	}
	return f
}

// repeat runs width loops of blow, which calls landed once the node has to deal with it.
// They end only with the flood's context, so no honest user can outwait them unnoticed.
func (f *flood) repeat(width int, blow func(landed func())) {
	for range width {
		f.waiting.Add(1)
		landed := sync.OnceFunc(func() { f.waiting.Add(-1) })
		f.loops.Go(func() {
			for blow(landed); f.pause(250 * time.Millisecond); {
				blow(landed)
			}
		})
	}
}

func (f *flood) pause(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-f.ctx.Done():
		return false
	}
}

// A pest is how a connection misbehaves: it sends head, then perhaps a byte a
// second, and stays until it is thrown out.
type pest struct {
	head    []byte
	dribble bool
}

func (f *flood) pester(conn io.ReadWriter, hangUp func() error, p pest, landed func()) {
	ctx, cancel := context.WithCancel(f.ctx)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = hangUp() })
	go func() {
		_, err := conn.Write(p.head)
		for landed(); p.dribble && err == nil && f.pause(time.Second); {
			_, err = conn.Write([]byte{'a'})
		}
	}()
	_, _ = io.Copy(io.Discard, conn)
}

// badStreams keeps 768 streams open.
func (f *flood) badStreams() {
	frame := func(claimed uint64, sent int) []byte {
		return append(binary.AppendUvarint(nil, claimed), make([]byte, sent)...)
	}
	// The largest frame of each protocol, all but complete.
	for proto, size := range map[protocol.ID]int{
		protocols.SliverProtocol: 190_000, protocols.SymbolProtocol: 190_000, protocols.MetadataProtocol: 190_000, ledger.Protocol: 32_000,
	} {
		for p, width := range map[*pest]int{{}: 1, {frame(uint64(size), size-1000), true}: 4, {frame(1<<40, 1000), false}: 1} {
			for _, host := range f.hosts {
				f.repeat(width, func(landed func()) {
					if stream, err := host.OpenStream(f.ctx, f.id, proto); err == nil {
						f.pester(stream, stream.Reset, *p, landed)
					}
				})
			}
		}
	}
}

// badHTTP keeps 400 connections open.
func (f *flood) badHTTP() {
	url, err := f.node.URL()
	if err != nil {
		f.t.Fatal(err)
	}
	address := strings.TrimPrefix(url, "http://")
	request := func(line, rest string) []byte {
		return fmt.Appendf(nil, "%s HTTP/1.1\r\nHost: %s\r\n%s", line, address, rest)
	}
	for p, width := range map[*pest]int{
		{}: 130,
		{request("GET /v1/health", "X-Slow: "), true}:                                                    120,
		{request("PUT /v1/blobs", "Content-Length: 9000000\r\n\r\n"+strings.Repeat("a", 300_000)), true}: 130,
		{request("GET /v1/health", "X-Large: "+strings.Repeat("a", 100_000)), false}:                     10,
		{request("PUT /v1/blobs", "Content-Length: 1000000000000\r\n\r\n"), false}:                       10,
	} {
		f.repeat(width, func(landed func()) {
			if conn, err := new(net.Dialer).DialContext(f.ctx, "tcp", address); err == nil {
				f.pester(conn, conn.Close, *p, landed)
			}
		})
	}
}

func (f *flood) eachStranger(width int, blow func(c *protocols.Client, landed func())) {
	for _, host := range f.hosts {
		c := protocols.NewClient(protocols.Over(host), protocols.ClientConfig{Network: f.network, Shards: overloadShards})
		f.repeat(width, func(landed func()) { blow(c, landed) })
	}
}

// drain is a protocols.Receiver that throws the answers away.
type drain struct {
	layout codec.Layout
	moved  func()
}

func (d drain) Layout(int) codec.Layout               { return d.layout }
func (d drain) Moved()                                { d.moved() }
func (drain) Refused(int, *protocols.Refusal)         {}
func (drain) Chunk(int, codec.ShardSet, []byte) error { return nil }

// stalledReaders asks on 384 streams for far more than the node's memory, and reads next to nothing.
func (f *flood) stalledReaders() {
	query := protocols.Query{ID: f.meta.ID(), Axis: codec.Primary, Shards: codec.ShardRange(0, overloadShards)}
	f.eachStranger(12, func(c *protocols.Client, landed func()) {
		landed()
		ctx, giveUp := context.WithCancel(f.ctx)
		defer giveUp()
		_ = c.Fetch(ctx, f.id, []protocols.Query{query}, drain{f.meta.Layout(), func() { f.pause(3 * time.Second); giveUp() }})
	})
	f.awaitServed(32 << 20)
}

func (f *flood) awaitServed(more float64) {
	const metric = "walrus_served_bytes_total"
	awaitMetric(f.t, f.node, metric, f.node.Metric(metric)+more)
}

// costlySymbols has every sliver expanded and hashed in full, for one symbol of each.
func (f *flood) costlySymbols() {
	query := protocols.Query{ID: f.meta.ID(), Axis: codec.Primary, Shards: codec.ShardRange(0, overloadShards), Targets: codec.NewShardSet(7), Openings: true}
	f.eachStranger(8, func(c *protocols.Client, landed func()) {
		landed()
		_ = c.Fetch(f.ctx, f.id, []protocols.Query{query}, drain{f.meta.Layout(), func() {}})
	})
	f.awaitServed(1)
}

func (f *flood) badProofs() {
	proof := &codec.InconsistencyProof{Axis: codec.Primary, Symbols: make([]byte, codec.ProofSize(f.meta.Layout(), codec.Primary))}
	for i := range codec.SliversNeeded(overloadShards, codec.Secondary) {
		proof.Sources = append(proof.Sources, codec.SliverIndex(i))
	}
	f.eachStranger(2, func(c *protocols.Client, landed func()) {
		landed()
		if _, err := c.Disprove(f.ctx, f.id, f.meta, proof); err == nil {
			f.t.Error("the node attested to a false proof")
		}
	})
}

// badGossip sends certificates that only a pairing shows to be false.
func (f *flood) badGossip() {
	signature := chain.NewSecretKey([32]byte{1}).Sign(nil)
	var serial atomic.Uint64
	for _, host := range f.hosts {
		router, err := host.PubSub(protocols.CertificateTopic(f.network))
		if err != nil {
			f.t.Fatal(err)
		}
		topic, err := router.Join(protocols.CertificateTopic(f.network))
		if err != nil {
			f.t.Fatal(err)
		}
		f.repeat(1, func(landed func()) {
			for i := 0; i < 20 && len(topic.ListPeers()) > 0; i++ {
				confirmation := chain.Confirmation{Epoch: 1}
				binary.BigEndian.PutUint64(confirmation.BlobID[:], serial.Add(1))
				var message []byte
				for field, value := range [][]byte{confirmation.Bytes(), signature[:], {1}} {
					message = protowire.AppendBytes(protowire.AppendTag(message, protowire.Number(field+1), protowire.BytesType), value)
				}
				if topic.Publish(f.ctx, message) == nil {
					landed()
				}
			}
		})
	}
}

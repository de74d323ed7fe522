package p2p

import (
	"errors"
	"io"
	"testing"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/protocol"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2/pb"
	"github.com/libp2p/go-libp2p/p2p/protocol/holepunch"

	"github.com/walrusd/walrusd/internal/frame"
)

// AutoNAT and DCUtR succeed only between public addresses, so the tests of that are in the netns suite.

func TestAutoNATDialsNoPrivateAddress(t *testing.T) {
	server, asker := listening(t), listening(t)
	asker.SetMembers(infos(server))
	c := frame.New(t.Context(), must(asker.OpenStream(t.Context(), server.ID(), autonatv2.DialProtocol)), netTimeout)
	defer c.Close()
	request := &pb.DialRequest{Addrs: append([][]byte{nil, {0xff}}, encodeAddrs(asker.Addrs())...)}
	check(t, c.Send(&pb.Message{Msg: &pb.Message_DialRequest{DialRequest: request}}))
	var reply pb.Message
	check(t, c.Receive(&reply, maxAutoNATMessage))
	if got := reply.GetDialResponse().GetStatus(); got != pb.DialResponse_E_DIAL_REFUSED {
		t.Errorf("got %v", got)
	}
}

func TestGateCoversTheStandardProtocols(t *testing.T) {
	t.Parallel()
	server, stranger := start(t, Config{Listen: addrs(loopbackTCP), Gated: true}), start(t, Config{})
	stranger.SetMembers(infos(server))
	var streams []network.Stream
	for _, proto := range []protocol.ID{autonatv2.DialProtocol, holepunch.Protocol} {
		s := must(stranger.OpenStream(t.Context(), server.ID(), proto))
		must(s.Write([]byte("\x02\x0a\x00")))
		streams = append(streams, s)
	}
	for _, s := range streams {
		_, err := io.ReadAll(s)
		if reset, ok := errors.AsType[*network.StreamError](err); !ok || reset.ErrorCode != network.StreamGated {
			t.Errorf("%s: got %v", s.Protocol(), err)
		}
	}
}

// The hosts have no public address, so nothing that the bytes name is dialed.
func FuzzStandardProtocols(f *testing.F) {
	server, client := listening(f), start(f, Config{})
	client.SetMembers(infos(server))
	for _, seed := range []string{"", "\x02\x0a\x00", "\x02\x12\x00", "\x09\x0a\x07\x0a\x05\x04\x7f\x00\x00\x01", "\x02\x08\x64", "\xff\xff\xff\xff\x0f"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, request []byte) {
		for _, proto := range []protocol.ID{autonatv2.DialProtocol, holepunch.Protocol} {
			s := must(client.OpenStream(t.Context(), server.ID(), proto))
			_, _ = s.Write(request)
			_ = s.CloseWrite()
			_, _ = io.Copy(io.Discard, s)
			_ = s.Reset()
		}
		mustEcho(t, client, server.ID())
	})
}

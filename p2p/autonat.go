package p2p

import (
	"context"
	"slices"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/transport"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2/pb"
	ma "github.com/multiformats/go-multiaddr"
	"github.com/multiformats/go-multistream"

	"github.com/walrusd/walrusd/internal/frame"
)

const maxAutoNATMessage = 8 << 10

// serveAutoNAT answers one request of AutoNAT v2, under the rules and the rate of the host's own
// dial-backs. libp2p's server is not used: it dials any public address or DNS name for whoever sends
// it 100 KB, and its rate is for each peer ID, of which anyone can make more.
func (h *Host) serveAutoNAT(s network.Stream) {
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	c := frame.New(ctx, s, netTimeout)
	defer c.Close()
	var msg pb.Message
	if c.Receive(&msg, maxAutoNATMessage) != nil || msg.GetDialRequest() == nil {
		c.Reset()
		return
	}
	resp := h.answerAutoNAT(ctx, s.Conn(), msg.GetDialRequest())
	_ = c.Send(&pb.Message{Msg: &pb.Message_DialResponse{DialResponse: resp}}) // if this fails, the asker sees a broken stream
}

// answerAutoNAT dials the first requested address that is public and on the asker's own IP address.
func (h *Host) answerAutoNAT(ctx context.Context, from network.Conn, req *pb.DialRequest) *pb.DialResponse {
	ip, err := dialBackIP(from)
	var addr ma.Multiaddr
	index := slices.IndexFunc(req.GetAddrs(), func(raw []byte) bool {
		addr, _ = ma.NewMultiaddrBytes(raw)
		return isEndpoint(addr) && isPublic(addr) && ipOf(addr) == ip
	})
	if err != nil || index < 0 {
		return &pb.DialResponse{Status: pb.DialResponse_E_DIAL_REFUSED}
	}
	if !h.allowDialBack(from) {
		return &pb.DialResponse{Status: pb.DialResponse_E_REQUEST_REJECTED}
	}
	dialer, err := h.newBackDialer()
	if err != nil {
		return &pb.DialResponse{Status: pb.DialResponse_E_INTERNAL_ERROR}
	}
	defer dialer.sockets.Close()
	resp := &pb.DialResponse{Status: pb.DialResponse_OK, AddrIdx: uint32(index), DialStatus: pb.DialStatus_OK}
	conn, err := dialer.dial(ctx, addr, from.RemotePeer())
	if err != nil {
		resp.DialStatus = pb.DialStatus_E_DIAL_ERROR
		return resp
	}
	defer conn.Close()
	if sendNonce(ctx, conn, req.GetNonce()) != nil {
		resp.DialStatus = pb.DialStatus_E_DIAL_BACK_ERROR
	}
	return resp
}

// sendNonce shows the asker which of its requests conn answers.
func sendNonce(ctx context.Context, conn transport.CapableConn, nonce uint64) error {
	ctx, cancel := context.WithTimeout(ctx, dialBackTimeout)
	defer cancel()
	go func() { // no swarm serves conn, so the asker's streams would pile up unread until it closes
		for s, err := conn.AcceptStream(); err == nil; s, err = conn.AcceptStream() {
			_ = s.Reset()
		}
	}()
	s, err := conn.OpenStream(ctx)
	if err != nil {
		return err
	}
	c := frame.New(ctx, s, dialBackTimeout)
	defer c.Reset()
	if err := multistream.SelectProtoOrFail(autonatv2.DialBackProtocol, s); err != nil {
		return err
	}
	if err := c.Send(&pb.DialBack{Nonce: nonce}); err != nil {
		return err
	}
	// The answer only shows that the nonce has arrived, and go-libp2p may reset the stream in its place.
	_ = c.Receive(new(pb.DialBackResponse), maxAutoNATMessage)
	return nil
}

package p2p

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	netProtocol = "/walrus/net/1"
	netTimeout  = 10 * time.Second // for a whole exchange
	maxRequest  = 16 << 10
	maxResponse = 256 << 10
)

var errRefused = errors.New("the peer refused")

// serveNet answers one request of netProtocol.
func (h *Host) serveNet(s network.Stream) {
	ctx, cancel := context.WithTimeout(h.ctx, netTimeout)
	defer cancel()
	c := frame.New(ctx, s, netTimeout)
	defer c.Close()
	var req netpb.Request
	if err := c.Receive(&req, maxRequest); err != nil {
		c.Reset()
		return
	}
	from := s.Conn().RemoteMultiaddr()
	resp := new(netpb.Response)
	var err error
	switch kind := req.Kind.(type) {
	case *netpb.Request_Records_:
		if own := kind.Records.GetOwn(); len(own) > 0 && h.limits.IsMember(s.Conn().RemotePeer()) {
			h.addRecord(own, s.Conn())
		}
		resp.Records, resp.Cursor = h.book.Since(kind.Records.GetSince(), maxResponse-maxResponse/16)
	case *netpb.Request_Observe_:
		resp.Addrs = [][]byte{from.Bytes()}
	case *netpb.Request_DialBack_:
		resp.Addrs, err = h.serveDialBack(ctx, s.Conn(), kind.DialBack)
	case *netpb.Request_Punch_:
		if isRelayed(from) {
			h.servePunch(ctx, c, s.Conn(), kind.Punch)
			return
		}
		err = errors.New("this connection is direct already")
	case *netpb.Request_Run_:
		resp.Statement = h.answerRun(kind.Run.GetHeard())
	default:
		err = errors.New("unknown request")
	}
	if err != nil {
		resp = &netpb.Response{Refusal: err.Error()}
	}
	_ = c.Send(resp) // if this fails, the asker sees a broken stream
}

// ask makes one request on conn.
func ask(ctx context.Context, conn network.Conn, req *netpb.Request) (*netpb.Response, error) {
	s, err := openOn(ctx, conn, netProtocol)
	if err != nil {
		return nil, err
	}
	c := frame.New(ctx, s, netTimeout)
	defer c.Reset() // nothing is left to deliver
	return exchange(c, req)
}

func exchange(c *frame.Conn, req *netpb.Request) (*netpb.Response, error) {
	if err := c.Send(req); err != nil {
		return nil, err
	}
	var resp netpb.Response
	if err := c.Receive(&resp, maxResponse); err != nil {
		return nil, err
	}
	if resp.Refusal != "" {
		return nil, fmt.Errorf("%w: %.200q", errRefused, resp.Refusal)
	}
	return &resp, nil
}

func encodeAddrs(addrs []ma.Multiaddr) [][]byte {
	raw := make([][]byte, len(addrs))
	for i, addr := range addrs {
		raw[i] = addr.Bytes()
	}
	return raw
}

// decodeAddrs returns the well-formed ones among the first limit addresses.
func decodeAddrs(raw [][]byte, limit int) (addrs []ma.Multiaddr) {
	for _, b := range first(raw, limit) {
		if addr, err := ma.NewMultiaddrBytes(b); err == nil && len(addr) > 0 {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

package protocols

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// errProtocol marks a reply that the protocol does not allow.
var errProtocol = errors.New("the node broke the protocol")

// call is the caller's end of one request; handler is the node's.
type call struct {
	conn    *frame.Conn
	limit   int    // of the size of a reply frame
	release func() // gives the stream's place back to the streamLimiter
	// lastProgress is when something other than a heartbeat last crossed the stream.
	lastProgress atomic.Pointer[time.Time]
}

// countingStream reports the bytes read from it.
type countingStream struct {
	Stream
	count func(n int)
}

func (s countingStream) Read(p []byte) (int, error) {
	n, err := s.Stream.Read(p)
	s.count(n)
	return n, err
}

// start opens a stream and sends the request. Unless it fails, finish must be called.
func (c *Client) start(ctx context.Context, to peer.ID, request *pb.Request) (*call, error) {
	if to == "" {
		return nil, errors.New("it has no libp2p identity on chain")
	}
	request.Network, request.Background = c.config.Network[:], c.config.Background
	proto := protocolOf(request)
	release, err := c.streams.acquire(ctx, streamKey{to, proto})
	if err != nil {
		return nil, err
	}
	dialing, cancel := context.WithTimeout(ctx, replyTimeout)
	defer cancel()
	stream, err := c.transport.Open(dialing, to, proto)
	if err != nil {
		release()
		return nil, fmt.Errorf("cannot connect: %w", err)
	}
	if c.config.Received != nil {
		stream = countingStream{stream, func(n int) { c.config.Received(proto, n) }}
	}
	k := &call{conn: frame.New(ctx, stream, idleTimeout), limit: maxFrame(c.config.Shards), release: release}
	if request.GetGetRecords() != nil {
		k.limit = maxRecordsFrame
	}
	k.markProgress()
	if err := k.conn.Send(request); err != nil {
		k.finish(&err)
		return nil, err
	}
	return k, nil
}

func (k *call) markProgress() {
	now := time.Now()
	k.lastProgress.Store(&now)
}

// finish ends the call. After an error it resets the stream, so that the node stops working.
func (k *call) finish(err *error) {
	if *err != nil {
		k.conn.Reset()
	} else {
		k.conn.Close()
	}
	k.release()
}

// next returns the next reply that is not a heartbeat, or a refusal of the whole request as error.
func (k *call) next() (*pb.Reply, error) {
	k.markProgress()
	for {
		var reply pb.Reply
		err := k.conn.ReceiveWithin(&reply, k.limit, replyTimeout)
		var timeout interface{ Timeout() bool }
		switch {
		case errors.Is(err, io.EOF):
			return nil, errors.New("the node hung up without an answer")
		case errors.As(err, &timeout) && timeout.Timeout() && !errors.Is(err, context.DeadlineExceeded):
			return nil, fmt.Errorf("the node went silent: %w", err)
		case err != nil:
			return nil, err
		case reply.GetRefusal() != nil && reply.Item == nil:
			return nil, refusalFromWire(reply.GetRefusal())
		case reply.GetWorking() == nil:
			return &reply, nil
		case time.Since(*k.lastProgress.Load()) > workingTimeout:
			return nil, fmt.Errorf("the node made no progress for %v", workingTimeout)
		}
	}
}

// Write sends raw bytes.
func (k *call) Write(p []byte) (int, error) {
	const markEvery = 64 << 10
	written := 0
	for written < len(p) {
		n, err := k.conn.Write(p[written:min(len(p), written+markEvery)])
		written += n
		if err != nil {
			return written, streamError{err}
		}
		k.markProgress()
	}
	return written, nil
}

// upload runs write and returns the reply that follows. It reads while write runs, because a node
// refuses as soon as it sees a wrong sliver, and then stops reading.
func (k *call) upload(write func(io.Writer) error) (*pb.Reply, error) {
	written := make(chan error, 1)
	go func() {
		err := write(k)
		if err != nil && !errors.As(err, new(streamError)) {
			k.conn.Reset()
		}
		written <- err
	}()
	reply, err := k.next()
	// If the node has answered without reading everything, write is stuck: reset the stream.
	grace := time.Second
	if err != nil {
		grace = 0
	}
	defer time.AfterFunc(grace, k.conn.Reset).Stop()
	if cause := <-written; cause != nil && !errors.As(cause, new(streamError)) {
		return nil, cause
	}
	return reply, err
}

// ask makes a call that has one reply.
func (c *Client) ask(ctx context.Context, to peer.ID, request *pb.Request) (_ *pb.Reply, err error) {
	k, err := c.start(ctx, to, request)
	if err != nil {
		return nil, err
	}
	defer k.finish(&err)
	return k.next()
}

// offer makes a call that ends in a signature. If the node asks for raw bytes, write sends them.
func (c *Client) offer(ctx context.Context, to peer.ID, request *pb.Request, write func(*pb.Proceed, io.Writer) error) (_ *pb.Signed, err error) {
	k, err := c.start(ctx, to, request)
	if err != nil {
		return nil, err
	}
	defer k.finish(&err)
	reply, err := k.next()
	if proceed := reply.GetProceed(); proceed != nil {
		reply, err = k.upload(func(w io.Writer) error { return write(proceed, w) })
	}
	if err == nil && reply.GetSigned() == nil {
		err = fmt.Errorf("%w: no signature came", errProtocol)
	}
	return reply.GetSigned(), err
}

// list makes a call whose request is a list of that many items, and passes each reply to handle.
// Replies must come in the order of the items. Only chunk and held replies may repeat an item.
func (c *Client) list(ctx context.Context, to peer.ID, request *pb.Request, items int, handle func(k *call, item int, reply *pb.Reply) error) (err error) {
	k, err := c.start(ctx, to, request)
	if err != nil {
		return err
	}
	defer k.finish(&err)
	for first := 0; ; {
		reply, err := k.next()
		if err != nil || reply.GetDone() != nil {
			return err
		}
		item := int(reply.GetItem())
		if reply.Item == nil || item < first || item >= items {
			return fmt.Errorf("%w: a reply is out of order", errProtocol)
		}
		if first = item; reply.GetChunk() == nil && reply.GetHeld() == nil {
			first++
		}
		if err := handle(k, item, reply); err != nil {
			return err
		}
	}
}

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

// call is the caller's end of one request.
type call struct {
	conn    *frame.Conn
	limit   int
	release func()
	// moved is when something other than a heartbeat last crossed the stream.
	moved atomic.Pointer[time.Time]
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

// start opens a stream and sends the request. The caller ends with finish.
func (c *Client) start(ctx context.Context, to peer.ID, request *pb.Request) (*call, error) {
	if to == "" {
		return nil, errors.New("it has no libp2p identity on chain")
	}
	request.Network, request.Background = c.config.Network[:], c.config.Background
	proto := protocolOf(request)
	release, err := c.slots.acquire(ctx, slotKey{to, proto})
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
	k.touch()
	if err := k.conn.Send(request); err != nil {
		k.finish(&err)
		return nil, err
	}
	return k, nil
}

func (k *call) touch() {
	now := time.Now()
	k.moved.Store(&now)
}

// finish resets the stream after an error, so that the node stops working.
func (k *call) finish(err *error) {
	if *err != nil {
		k.conn.Reset()
	} else {
		k.conn.Close()
	}
	k.release()
}

// next returns the next reply that is no heartbeat. A refusal of the whole
// request is an error.
func (k *call) next() (*pb.Reply, error) {
	k.touch()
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
		case time.Since(*k.moved.Load()) > workingTimeout:
			return nil, fmt.Errorf("the node made no progress for %v", workingTimeout)
		}
	}
}

// Write sends raw bytes.
func (k *call) Write(p []byte) (int, error) {
	const touchEvery = 64 << 10
	written := 0
	for written < len(p) {
		n, err := k.conn.Write(p[written:min(len(p), written+touchEvery)])
		written += n
		if err != nil {
			return written, streamError{err}
		}
		k.touch()
	}
	return written, nil
}

// upload runs write and returns the reply that follows. It listens meanwhile,
// because a node refuses as soon as it sees a wrong byte.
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
	// A node that answers before it has read everything must not hold the writer.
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

// offer makes a call whose raw bytes the node may ask for.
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

// list makes a call about items items, and passes each reply about one of them
// to handle. A refusal is the last word on its item.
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

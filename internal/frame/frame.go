// Package frame carries varint-prefixed protobuf messages, and raw bytes between them, over a
// libp2p stream. It adds a deadline that is renewed on progress, and a reset on cancellation. Start
// with [New].
package frame

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"
)

// step is how many bytes must move within one idle timeout, so that a peer cannot hold a stream
// open by sending a few bytes at a time.
const step = 64 << 10

// ErrMalformed marks a frame that is not the expected protobuf message.
var ErrMalformed = errors.New("malformed frame")

// TooLargeError reports a frame whose length prefix is over the limit. Nothing
// was allocated for it.
type TooLargeError struct {
	Size  uint64
	Limit int
}

func (e *TooLargeError) Error() string {
	return fmt.Sprintf("frame too large: %d bytes, and the limit is %d", e.Size, e.Limit)
}

// Stream is the part of a libp2p stream that a Conn uses.
type Stream interface {
	io.ReadWriteCloser
	CloseWrite() error
	Reset() error
	SetReadDeadline(time.Time) error
	SetWriteDeadline(time.Time) error
}

// Conn frames one stream. One goroutine may read while another writes.
type Conn struct {
	ctx    context.Context
	stream Stream
	reader *bufio.Reader
	idle   time.Duration
	detach func() bool
}

// New wraps a stream. Each read and write fails after idle without progress,
// and the stream is reset when ctx ends. End it with Close or Reset.
func New(ctx context.Context, stream Stream, idle time.Duration) *Conn {
	return &Conn{
		ctx:    ctx,
		stream: stream,
		reader: bufio.NewReader(stream),
		idle:   idle,
		detach: context.AfterFunc(ctx, func() { _ = stream.Reset() }),
	}
}

// SetIdle changes the idle timeout. No read or write may be under way.
func (c *Conn) SetIdle(idle time.Duration) { c.idle = idle }

// Send writes one frame.
func (c *Conn) Send(m proto.Message) error {
	size := proto.Size(m)
	buf := binary.AppendUvarint(make([]byte, 0, size+binary.MaxVarintLen64), uint64(size))
	buf, err := proto.MarshalOptions{}.MarshalAppend(buf, m)
	if err != nil {
		return err
	}
	_, err = c.Write(buf)
	return err
}

// Receive reads one frame of at most limit bytes into m. It returns io.EOF if
// the peer closed the stream between frames.
func (c *Conn) Receive(m proto.Message, limit int) error {
	return c.ReceiveWithin(m, limit, c.idle)
}

// ReceiveWithin is Receive with its own timeout for the frame to begin.
func (c *Conn) ReceiveWithin(m proto.Message, limit int, wait time.Duration) error {
	size, err := c.readLength(wait)
	if err != nil {
		return err
	}
	if size > uint64(limit) {
		return &TooLargeError{Size: size, Limit: limit}
	}
	// The buffer grows as bytes arrive, so a length prefix alone costs little.
	var buf []byte
	for len(buf) < int(size) {
		have, n := len(buf), min(int(size)-len(buf), step)
		buf = slices.Grow(buf, n)[:have+n]
		if err := c.ReadFull(buf[have:]); err != nil {
			return err
		}
	}
	if err := proto.Unmarshal(buf, m); err != nil {
		return fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	return nil
}

func (c *Conn) readLength(wait time.Duration) (uint64, error) {
	_ = c.stream.SetReadDeadline(time.Now().Add(wait))
	var size uint64
	for shift := 0; shift < 63; shift += 7 {
		b, err := c.reader.ReadByte()
		if errors.Is(err, io.EOF) && shift > 0 {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return 0, c.cause(err)
		}
		size |= uint64(b&0x7f) << shift
		if b < 0x80 {
			return size, nil
		}
	}
	return 0, fmt.Errorf("%w: the length prefix does not end", ErrMalformed)
}

// ReadFull fills p with raw bytes.
func (c *Conn) ReadFull(p []byte) error {
	for part := range slices.Chunk(p, step) {
		_ = c.stream.SetReadDeadline(time.Now().Add(c.idle))
		if _, err := io.ReadFull(c.reader, part); errors.Is(err, io.EOF) {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return c.cause(err)
		}
	}
	return nil
}

// Write sends raw bytes.
func (c *Conn) Write(p []byte) (int, error) {
	written := 0
	for part := range slices.Chunk(p, step) {
		_ = c.stream.SetWriteDeadline(time.Now().Add(c.idle))
		n, err := c.stream.Write(part)
		written += n
		if err != nil {
			return written, c.cause(err)
		}
	}
	return written, nil
}

// cause returns the context's cause in place of err if the context has ended, since that resets the
// stream.
func (c *Conn) cause(err error) error {
	if c.ctx.Err() != nil {
		return context.Cause(c.ctx)
	}
	return err
}

// CloseWrite tells the peer that nothing more will be sent.
func (c *Conn) CloseWrite() error { return c.stream.CloseWrite() }

// Close ends the stream; what was written still reaches the peer.
func (c *Conn) Close() {
	c.detach()
	_ = c.stream.Close()
}

// Reset aborts the stream in both directions.
func (c *Conn) Reset() {
	c.detach()
	_ = c.stream.Reset()
}

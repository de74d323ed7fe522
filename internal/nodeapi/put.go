package nodeapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/protocols"
)

// These limits are those of production's clients.
const (
	// putsAtOnce is for each member, and sendMemory for all together.
	putsAtOnce, sendMemory = 10, 12_500_000
	// askFrom is the size from which a writer asks whether a member has a sliver before it sends it again.
	askFrom = 5560
	// A member that has not seen the registration yet gets the metadata this often, a second apart.
	metadataAttempts = 3
)

func (s Sliver) path(shards int) string {
	return blobPath(s.ID, fmt.Sprintf("slivers/%d/%s", codec.Place(s.ID, shards).Pair(s.Shard), s.Axis))
}

// Put sends the member the metadata and what it lacks of the slivers of its shards, and returns its signature.
func (m Member) Put(ctx context.Context, c chain.Confirmation, meta *codec.Metadata, shards codec.ShardSet, write func(protocols.Wanted, io.Writer) error) (chain.Signature, error) {
	outcome, err := m.putMetadata(ctx, meta)
	if err != nil {
		return chain.Signature{}, err
	}
	wanted := protocols.Wanted{shards, shards}
	if outcome == AlreadyHeld {
		if signature, err := m.Confirm(ctx, c); !errors.Is(err, protocols.NotHeld) {
			return signature, err
		}
		wanted = m.lacking(ctx, meta, wanted)
	}
	if err := m.putSlivers(ctx, meta, wanted, write); err != nil {
		return chain.Signature{}, err
	}
	return m.Confirm(ctx, c)
}

func (m Member) putMetadata(ctx context.Context, meta *codec.Metadata) (Outcome, error) {
	body := appendMetadata(make([]byte, 0, maxMetadataSize(m.shards)), meta)
	for attempt := 1; ; attempt++ {
		status, _, err := m.exchange(ctx, smallTimeout, withBody(http.MethodPut, blobPath(meta.ID(), "metadata"), body), maxJSON)
		if !errors.Is(err, protocols.NotRegistered) || attempt == metadataAttempts {
			return Outcome(status), err
		}
		select {
		case <-time.After(time.Second):
		case <-ctx.Done():
			return 0, err
		}
	}
}

// lacking returns the slivers without those large ones that the member says it has.
func (m Member) lacking(ctx context.Context, meta *codec.Metadata, slivers protocols.Wanted) protocols.Wanted {
	var mu sync.Mutex // guards slivers
	// After one failure it stops asking, and the rest count as lacking.
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(putsAtOnce)
	for _, s := range list(meta.ID(), slivers) {
		if meta.Layout().SliverSize(s.Axis) < askFrom || ctx.Err() != nil {
			continue
		}
		group.Go(func() error {
			status, err := getJSON[string](ctx, m, s.path(m.shards)+"/status")
			if err == nil && status != nonexistent {
				mu.Lock()
				defer mu.Unlock()
				slivers[s.Axis] = slivers[s.Axis].Minus(codec.NewShardSet(s.Shard))
			}
			return err
		})
	}
	_ = group.Wait()
	return slivers
}

// list returns the slivers in the order of protocols.Upload.
func list(id codec.BlobID, wanted protocols.Wanted) (slivers []Sliver) {
	for axis, shards := range wanted {
		for shard := range shards.All() {
			slivers = append(slivers, Sliver{id, codec.Axis(axis), shard})
		}
	}
	return slivers
}

func (m Member) putSlivers(ctx context.Context, meta *codec.Metadata, wanted protocols.Wanted, write func(protocols.Wanted, io.Writer) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	u := &uploader{Member: m, layout: meta.Layout(), next: list(meta.ID(), wanted)}
	u.requests, u.ctx = errgroup.WithContext(ctx)
	u.requests.SetLimit(putsAtOnce)
	err := write(wanted, u)
	if err == nil && len(u.next) > 0 {
		err = io.ErrShortWrite
	}
	if err == nil {
		return u.requests.Wait()
	}
	// A failed request makes the write fail too, and says more.
	failure := context.Cause(u.ctx)
	cancel()
	u.abandon(err)
	if refused := u.requests.Wait(); errors.Is(err, io.ErrClosedPipe) {
		failure = cmp.Or(failure, refused)
	}
	return cmp.Or(failure, err)
}

// uploader cuts the bytes written to it into slivers, and sends each in a request of its own. A sliver is buffered
// if there is memory, so that several are on their way at once. Otherwise it is streamed, and so a member that
// stalls cannot make the others wait for memory.
type uploader struct {
	Member
	ctx      context.Context
	layout   codec.Layout
	requests *errgroup.Group
	// next begins with the sliver under way, of which written bytes have come.
	next    []Sliver
	written int
	// Either buffer has the body of that sliver's request, or pipe takes it.
	buffer []byte
	pipe   *io.PipeWriter
}

func (u *uploader) Write(p []byte) (n int, err error) {
	for n < len(p) {
		if len(u.next) == 0 {
			return n, errors.New("more was written than was asked for")
		} else if u.ctx.Err() != nil {
			return n, context.Cause(u.ctx)
		}
		s := u.next[0]
		frame := s.frame(u.layout.SliverSize(s.Axis), u.shards)
		part := p[n:min(len(p), n+frame.size-u.written)]
		if u.written == 0 {
			u.begin(s, frame)
		}
		if u.pipe == nil {
			u.buffer = append(u.buffer, part...)
		} else if _, err := u.pipe.Write(part); err != nil {
			return n, err
		}
		if n, u.written = n+len(part), u.written+len(part); u.written == frame.size {
			u.finish(s, frame)
		}
	}
	return n, nil
}

func (u *uploader) begin(s Sliver, frame sliverFrame) {
	if u.sending.TryAcquire(int64(frame.size)) {
		u.buffer = append(buffers.Get(frame.length())[:0], frame.head...)
		return
	}
	reader, writer := io.Pipe()
	u.pipe = writer
	u.requests.Go(func() error {
		defer reader.Close()
		return u.send(s, io.MultiReader(bytes.NewReader(frame.head), reader, bytes.NewReader(frame.tail)), frame.length())
	})
}

func (u *uploader) finish(s Sliver, frame sliverFrame) {
	if u.pipe != nil {
		_ = u.pipe.Close()
	} else {
		body := append(u.buffer, frame.tail...)
		u.requests.Go(func() error {
			defer u.sending.Release(int64(frame.size))
			return u.send(s, &pooledBody{buffer: body}, len(body))
		})
	}
	u.next, u.written, u.buffer, u.pipe = u.next[1:], 0, nil, nil
}

// abandon gives up the sliver under way.
func (u *uploader) abandon(cause error) {
	if u.pipe != nil {
		u.pipe.CloseWithError(cause)
	} else if u.buffer != nil {
		u.sending.Release(int64(u.layout.SliverSize(u.next[0].Axis)))
	}
}

func (u *uploader) send(s Sliver, body io.Reader, length int) error {
	_, _, err := u.exchange(u.ctx, requestTimeout, call{method: http.MethodPut, path: s.path(u.shards), body: body, length: length}, maxJSON)
	return err
}

// pooledBody returns its buffer to package buffers once it has all been read. The transport may go on reading a
// body after the reply has come, so that is the only safe moment.
type pooledBody struct {
	buffer []byte
	read   int
}

func (b *pooledBody) Read(p []byte) (int, error) {
	n := copy(p, b.buffer[b.read:])
	if b.read += n; b.read < len(b.buffer) {
		return n, nil
	}
	if b.buffer != nil {
		buffers.Put(b.buffer)
	}
	b.buffer, b.read = nil, 0
	return n, io.EOF
}

package cache

import (
	"context"
	"io"
	"slices"

	"github.com/walrusd/walrusd/internal/disk"
)

const (
	// minStripe is the least that a miss fetches.
	minStripe = 1 << 20
	// firstFill bounds a read's first fetch, so that its first bytes do not wait for the rest of a long range.
	firstFill = 4 << 20
	// nearby is how far a fill may be short of a block, for a caller to wait for it and not fetch the block itself.
	nearby = 32 << 20
	// maxValue bounds what Value keeps.
	maxValue = 1 << 20
)

// Content is bytes that Read can fetch. Its functions may be called for several callers, and after the one that gave them has left.
type Content struct {
	Key  Key
	Size int64
	// Unit is the size of the pieces that Fetch can only get whole, if there are such.
	Unit int64
	// Fetch writes a range that it has checked against the blob ID.
	Fetch func(ctx context.Context, w io.Writer, offset, length int64) error
	// Verify, if set, writes all of the blob, and nothing until it has found the blob consistent. Read then gives no
	// bytes unless such a check has passed, now or before.
	Verify func(ctx context.Context, w io.Writer) error
	// Missed makes a Read count as a miss, for a caller that has just waited for Keep.
	Missed bool
}

// stripe returns the size of the pieces in which the content is fetched. No block lies in two.
func (c Content) stripe() int64 {
	unit := max(c.Unit, 1)
	return (minStripe + unit - 1) / unit * unit
}

// blockAt returns the bounds of the block that has an offset.
func (c Content) blockAt(offset int64) (start, end int64) {
	first := offset - offset%c.stripe()
	start = offset - (offset-first)%blockSize
	return start, min(start+blockSize, first+c.stripe(), c.Size)
}

// stripesOf widens a range to whole stripes.
func (c Content) stripesOf(start, end int64) (from, to int64) {
	stripe := c.stripe()
	return start - start%stripe, min((end+stripe-1)/stripe*stripe, c.Size)
}

// Read writes a range of a content to w, which must not change or keep what it is given. It fetches what the cache
// lacks, or waits for the caller that is fetching it.
//
// It returns how many bytes it wrote. If those are too few and there is no error, the cache cannot hold the rest, and the
// caller must fetch that. If they are none, Content.Verify may not have passed.
func (c *Cache) Read(ctx context.Context, w io.Writer, content Content, offset, length int64) (written int64, err error) {
	r := reader{cache: c, content: content, missed: content.Missed}
	defer r.end()
	if verified, err := r.verify(ctx); !verified {
		return 0, err
	}
	for end := offset + length; written < length; {
		at := offset + written
		start, stop := content.blockAt(at)
		data := c.get(address{content.Key, start})
		hit := data != nil && len(r.joined) == 0 && !content.Missed
		if data == nil {
			if data, err = r.await(ctx, start, end); data == nil {
				return written, err
			}
		}
		if data = data[at-start : min(stop, end)-start]; hit {
			c.hitBytes.Add(int64(len(data)))
		}
		if stop >= end {
			r.count() // before the caller has its reply
		}
		n, err := w.Write(data)
		if written += int64(n); err != nil {
			return written, err
		}
	}
	return written, nil
}

// reader is one call of Read.
type reader struct {
	cache   *Cache
	content Content
	// missed says that the cache lacked something, and counted that Stats has that.
	missed, counted bool
	// joined has the fills that go on for this reader's sake, and started counts those that it began.
	joined  []*fill
	started int
}

// fill fetches a range into the cache, at the network's pace. When all its readers have left it is cancelled: it fetches
// no more, but still keeps what it has fetched.
type fill struct {
	// at is how far it has come on its way from from to to.
	from, at, to         int64
	verifying, cancelled bool
	readers              int
	cancel               context.CancelFunc
	// moved is closed and replaced when at changes. It is nil once the fill has ended, with err.
	moved chan struct{}
	err   error
}

func (r *reader) count() {
	switch {
	case r.counted:
	case r.missed:
		r.cache.misses.Add(1)
	default:
		r.cache.hits.Add(1)
	}
	r.counted = true
}

func (r *reader) end() {
	c := r.cache
	if r.count(); len(r.joined) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, f := range r.joined {
		if f.readers--; f.readers == 0 {
			f.cancel()
			f.cancelled = true
		}
	}
}

func (c *Cache) unlist(key Key, f *fill) {
	if c.fills[key] = slices.DeleteFunc(c.fills[key], func(other *fill) bool { return other == f }); len(c.fills[key]) == 0 {
		delete(c.fills, key)
	}
}

// verify reports whether the content needs no check of the whole, or has passed one.
func (r *reader) verify(ctx context.Context) (bool, error) {
	c, content := r.cache, r.content
	if content.Verify == nil || c.IsVerified(content) {
		return true, nil
	}
	r.missed = true
	fits := content.Size > 0 && c.fits(content.Size)
	c.mu.Lock()
	if c.isVerified(content.Key.blob) {
		c.mu.Unlock()
		return true, nil
	}
	f := r.join(func(f *fill) bool { return f.verifying && !f.cancelled })
	if f == nil && fits {
		f = r.start(ctx, &fill{to: content.Size, verifying: true}, content.Verify)
	}
	if c.mu.Unlock(); f == nil {
		return false, nil
	}
	return r.wait(ctx, f, 0)
}

// await returns the block at start, which the cache lacked, for a read that goes on to end. A reader begins two fills at
// most, since each may have to decode the whole blob: a short one, and one for all the rest.
func (r *reader) await(ctx context.Context, start, end int64) ([]byte, error) {
	c, content, at := r.cache, r.content, address{r.content.Key, start}
	from, to := content.stripesOf(start, end)
	if r.missed = true; r.started == 0 {
		_, to = content.stripesOf(start, min(end, start+firstFill))
	}
	fits := r.started < 2 && c.fits(to-from)

	c.mu.Lock()
	if c.find(at) != nil { // a fill has brought it meanwhile
		c.mu.Unlock()
		return c.get(at), nil
	}
	f := r.join(func(f *fill) bool {
		// A check of the whole gives nothing until it has fetched everything.
		soon := f.to-f.at <= nearby || start-f.at <= nearby && (!f.verifying || f.at > 0)
		return f.at <= start && start < f.to && (!f.cancelled || f.at > f.from) && (soon || slices.Contains(r.joined, f))
	})
	if f == nil && fits {
		r.started++
		f = r.start(ctx, &fill{from: from, at: from, to: to}, func(ctx context.Context, w io.Writer) error { return content.Fetch(ctx, w, from, to-from) })
	}
	cancelled := f != nil && f.cancelled
	if c.mu.Unlock(); f == nil {
		return nil, nil
	}
	switch passed, err := r.wait(ctx, f, start); {
	case passed:
		return c.get(at), nil
	case cancelled && ctx.Err() == nil: // it had not fetched that far
		return r.await(ctx, start, end)
	default:
		return nil, err
	}
}

// join returns a fill of the content that suits, or nil. The caller holds mu.
func (r *reader) join(suits func(*fill) bool) *fill {
	fills := r.cache.fills[r.content.Key]
	i := slices.IndexFunc(fills, suits)
	if i < 0 {
		return nil
	}
	if f := fills[i]; !slices.Contains(r.joined, f) {
		f.readers++
		r.joined = append(r.joined, f)
	}
	return fills[i]
}

// start runs a fill, and joins it. The caller holds mu.
func (r *reader) start(ctx context.Context, f *fill, fetch func(context.Context, io.Writer) error) *fill {
	c, content := r.cache, r.content
	ctx, f.cancel = context.WithCancel(context.WithoutCancel(ctx))
	f.readers, f.moved = 1, make(chan struct{})
	r.joined, c.fills[content.Key] = append(r.joined, f), append(c.fills[content.Key], f)
	w := &filler{cache: c, content: content, at: f.at, to: f.to, verified: f.verifying, reached: func(at int64) {
		c.mu.Lock()
		defer c.mu.Unlock()
		close(f.moved)
		f.at, f.moved = at, make(chan struct{})
	}}
	go func() {
		err := guarded(func() error { return fetch(ctx, w) })
		if disk.IsFull(err) { // the readers try again by themselves, with the files' space for their own
			c.giveWay(pause)
			err = nil
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		close(f.moved)
		f.moved, f.err = nil, err
		c.unlist(content.Key, f)
	}()
	return f
}

// wait reports whether a fill has passed an offset, once it has or has ended.
func (r *reader) wait(ctx context.Context, f *fill, offset int64) (passed bool, err error) {
	for {
		r.cache.mu.Lock()
		at, moved, err := f.at, f.moved, f.err
		r.cache.mu.Unlock()
		if at > offset {
			return true, nil
		} else if moved == nil {
			return false, err
		}
		select {
		case <-moved:
		case <-ctx.Done():
			return false, context.Cause(ctx)
		}
	}
}

// Keep takes in the first bytes of a content from r, for a caller that has fetched them for another reason.
func (c *Cache) Keep(content Content, r io.Reader) error {
	_, to := content.stripesOf(0, min(content.Size, c.config.Memory/2))
	_, err := io.CopyN(&filler{cache: c, content: content, to: to, reached: func(int64) {}}, r, to)
	return err
}

// filler cuts the bytes of a content from at up to to into blocks, and keeps those.
type filler struct {
	cache    *Cache
	content  Content
	at, to   int64
	verified bool
	reached  func(at int64)
	block    []byte
}

func (w *filler) Write(p []byte) (int, error) {
	if int64(len(w.block))+int64(len(p)) > w.to-w.at {
		return 0, io.ErrShortWrite
	}
	for rest := p; len(rest) > 0; {
		if w.block == nil {
			_, end := w.content.blockAt(w.at)
			w.block = make([]byte, 0, end-w.at)
		}
		n := min(len(rest), cap(w.block)-len(w.block))
		if w.block, rest = append(w.block, rest[:n]...), rest[n:]; len(w.block) == cap(w.block) {
			w.cache.put(address{w.content.Key, w.at}, w.block, w.verified)
			w.at, w.block = w.at+int64(len(w.block)), nil
			w.reached(w.at)
		}
	}
	return len(p), nil
}

// Value returns a few bytes that are fetched and kept in one piece, and must not be changed. Callers share one fetch,
// and fetched tells each of them that it has waited for that.
func (c *Cache) Value(ctx context.Context, key Key, fetch func(context.Context) ([]byte, error)) (value []byte, fetched bool, err error) {
	if value := c.get(address{Key: key}); value != nil {
		return value, false, nil
	}
	value, err = c.values.share(ctx, key, func(ctx context.Context) ([]byte, error) {
		if value := c.get(address{Key: key}); value != nil {
			return value, nil
		}
		value, err := fetch(ctx)
		if err == nil && len(value) > 0 && len(value) <= maxValue {
			c.put(address{Key: key}, value, false)
		}
		return value, err
	})
	return value, true, err
}

package gateway

import (
	"context"
	"io"
	"net/http"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/internal/cache"
	"github.com/walrusd/walrusd/codec"
)

// This file has all that a read asks of the network. Each goes through the cache, if there is one.

// readFunc writes a range of some content to w.
type readFunc func(ctx context.Context, w io.Writer, offset, length int64) error

// cached returns a read that goes through the cache, if there is one. cost is the memory that the content's functions
// take. The read gets that itself, and only if it fetches.
func (rd *reading) cached(c cache.Content, cost int64) readFunc {
	load, fetch, verify := rd.load, c.Fetch, c.Verify
	c.Fetch = func(ctx context.Context, w io.Writer, offset, length int64) error {
		return load.withMemory(ctx, cost, func() error { return fetch(ctx, w, offset, length) })
	}
	if verify != nil {
		c.Verify = func(ctx context.Context, w io.Writer) error {
			return load.withMemory(ctx, cost, func() error { return verify(ctx, w) })
		}
	}
	return func(ctx context.Context, w io.Writer, offset, length int64) (err error) {
		var written int64
		if rd.cache != nil {
			if written, err = rd.cache.Read(ctx, w, c, offset, length); err != nil || written == length && length > 0 {
				return err
			}
		}
		return rd.holding(cost, func() error {
			if verify == nil || written > 0 || rd.cache != nil && rd.cache.IsVerified(c) {
				return fetch(ctx, w, offset+written, length-written)
			}
			var out io.Writer = &window{w: w, span: span{offset, length}}
			if rd.cache != nil { // at the first byte, since a player hangs up long before the last
				out = announcer{out, sync.OnceFunc(func() { rd.cache.SetVerified(c) })}
			}
			return verify(ctx, out)
		})
	}
}

// announcer calls before ahead of each write.
type announcer struct {
	w      io.Writer
	before func()
}

func (a announcer) Write(p []byte) (int, error) {
	a.before()
	return a.w.Write(p)
}

// cachedValue is Cache.Value, or a plain fetch if there is no cache. cost is the memory that fetch takes.
func (rd *reading) cachedValue(key cache.Key, cost int64, fetch func(context.Context) ([]byte, error)) (value []byte, fetched bool, err error) {
	withMemory := func(ctx context.Context) (value []byte, err error) {
		err = rd.load.withMemory(ctx, cost, func() error {
			value, err = fetch(ctx)
			return err
		})
		return value, err
	}
	if rd.cache == nil {
		value, err = withMemory(rd.r.Context())
		return value, true, err
	}
	return rd.cache.Value(rd.r.Context(), key, withMemory)
}

// source is a blob that may be served. Its methods may be called from any goroutine, and after the request has ended.
type source struct {
	id     codec.BlobID
	layout codec.Layout
	// opened is nil if the gateway went by an earlier answer, and has not kept the metadata.
	opened  *client.Blob
	gateway *gateway
	client  *client.Client
}

func (s source) size() int64 { return s.layout.Size() }

// cost is the memory for a whole read, which a read of a part needs too if members are down.
func (s source) cost() int64 { return readCost(s.size()) }

// use runs read on the blob.
func (s source) use(ctx context.Context, read func(*client.Blob) error) (err error) {
	blob := s.opened
	if blob == nil {
		blob, err = s.client.Open(ctx, s.id)
	}
	if err == nil {
		err = read(blob)
	}
	return s.gateway.dropIfEnded(s.id, err)
}

// readOf returns a read of a blob. It is checked sliver by sliver, and as a whole if strict is set.
func (rd *reading) readOf(s source, strict bool) readFunc {
	c := cache.Content{Key: cache.Whole(s.id), Size: s.size(), Unit: int64(s.layout.SliverSize(codec.Primary))}
	c.Fetch = func(ctx context.Context, w io.Writer, offset, length int64) error {
		return s.use(ctx, func(blob *client.Blob) error { return blob.ReadRange(ctx, w, offset, length) })
	}
	if strict {
		c.Verify = func(ctx context.Context, w io.Writer) error {
			return s.use(ctx, func(blob *client.Blob) error { return blob.Read(ctx, w) })
		}
	}
	return rd.cached(c, s.cost())
}

// believesAnswers reports whether an earlier answer of the members may stand for a new one.
func (g *gateway) believesAnswers(id codec.BlobID) bool {
	if g.cache == nil {
		return false
	} else if g.cache.serves != nil {
		return g.cache.serves(id)
	}
	closed, _ := g.access.closed() // then the gateway's own account may be revoked, which must end its reads at once
	return !closed
}

// locate asks the members whether a blob may be served, or goes by their last answer.
func (rd *reading) locate(ctx context.Context, id codec.BlobID) (s source, err error) {
	const cost = 1 << 20 // the metadata is fetched from many members at once
	g, c := rd.gateway, rd.client
	open := func(ctx context.Context) (blob *client.Blob, err error) {
		err = g.load.withMemory(ctx, cost, func() error {
			blob, err = c.Open(ctx, id)
			return err
		})
		return blob, g.dropIfEnded(id, err)
	}
	s = source{id: id, gateway: g, client: c}
	if !g.believesAnswers(id) {
		if s.opened, err = open(ctx); err == nil {
			s.layout = s.opened.Metadata().Layout()
		}
		return s, err
	}
	s.layout, err = g.cache.layouts.Get(ctx, id, g.cache.changes.Load(), func(ctx context.Context) (codec.Layout, error) {
		blob, err := open(ctx)
		if err != nil {
			return codec.Layout{}, err
		}
		g.cache.handles.Add(id, blob)
		return blob.Metadata().Layout(), nil
	})
	s.opened, _ = g.cache.handles.Get(id)
	return s, err
}

// locateAll fails unless all of those blobs may be served.
func (rd *reading) locateAll(ctx context.Context, ids []codec.BlobID) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(8)
	for _, id := range ids {
		group.Go(func() error {
			_, err := rd.locate(ctx, id)
			return err
		})
	}
	return group.Wait()
}

// object returns a blob object, by the chain's last answer if there is a cache.
func (rd *reading) object(id chain.ObjectID) (chain.Blob, error) {
	c := rd.client
	if rd.cache == nil {
		return c.Object(rd.r.Context(), id)
	}
	return rd.cache.objects.Get(rd.r.Context(), id, rd.chainVersion(), func(ctx context.Context) (chain.Blob, error) { return c.Object(ctx, id) })
}

// attributeHeaders returns the headers for the attributes of the object that was named, or else for the type that the
// blob was stored with. It goes by the chain's last answer if there is a cache. The result must not be changed.
func (rd *reading) attributeHeaders(t target) (http.Header, error) {
	g, c := rd.gateway, rd.client
	ask := func(ctx context.Context) (http.Header, error) {
		header := http.Header{}
		if t.object == (chain.Blob{}) {
			g.setAttributeHeaders(header, storedType(ctx, c, t.id))
			return header, nil
		}
		all, err := c.AttributesOf(ctx, []chain.Blob{t.object})
		g.setAttributeHeaders(header, all[t.object.ID])
		return header, err
	}
	if rd.cache == nil {
		return ask(rd.r.Context())
	}
	return rd.cache.headers.Get(rd.r.Context(), t, rd.chainVersion(), ask)
}

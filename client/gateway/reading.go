package gateway

import (
	"context"
	"net/http"
	"sync"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

// reading is an open blob, with a place among the reads and the memory to read it.
type reading struct {
	*client.Blob
	gateway *gateway
	grant   grant
	// end gives back the place and the memory. It may be called again.
	end func()
}

// beginReading applies the block list and the limits, and opens a blob.
func (g *gateway) beginReading(ctx context.Context, id codec.BlobID) (*reading, error) {
	if err := g.checkBlocklist(id); err != nil {
		return nil, err
	}
	c, err := g.client()
	if err != nil {
		return nil, err
	}
	if !g.load.reads.enter() {
		return nil, errBusy
	}
	blob, grant, err := g.openToRead(ctx, c, id)
	if err != nil {
		g.load.reads.leave()
		return nil, err
	}
	return &reading{blob, g, grant, sync.OnceFunc(func() { grant.release(); g.load.reads.leave() })}, nil
}

// openToRead opens a blob and waits for a whole read's memory, which a read of a part needs if members are down.
func (g *gateway) openToRead(ctx context.Context, c *client.Client, id codec.BlobID) (*client.Blob, grant, error) {
	blob, err := g.open(ctx, c, id)
	if err != nil {
		return nil, grant{}, err
	}
	memory, err := g.load.awaitRead(ctx, readCost(blob.Size()))
	return blob, memory, err
}

// send replies with what read writes, and ends the reading. read first sets the sender's count of bytes left.
// describe is called before the first byte, unless read fails before then, and must set Content-Length.
func (b *reading) send(w http.ResponseWriter, r *http.Request, describe func(), read func(*sender) error) error {
	out := &sender{gateway: b.gateway, w: w, grant: b.grant, begin: sync.OnceFunc(func() {
		describe()
		w.WriteHeader(http.StatusOK)
	})}
	defer out.close()
	err := read(out)
	b.end()
	return out.finish(r, err)
}

// notModified answers a request whose caller has the bytes of that ETag, and reports whether it did.
func notModified(w http.ResponseWriter, r *http.Request, etag string) bool {
	if !matchesETag(r.Header.Get("If-None-Match"), etag) {
		return false
	}
	setCacheHeaders(w.Header(), etag)
	w.WriteHeader(http.StatusNotModified)
	return true
}

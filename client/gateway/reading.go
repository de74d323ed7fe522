package gateway

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// reading is a request that has a place among the reads.
type reading struct {
	*gateway
	w      http.ResponseWriter
	r      *http.Request
	client *client.Client
	// memory is what awaitMemory got last.
	memory grant
	leave  func()
}

// beginReading admits a request that reads stored bytes. The caller defers end.
func (g *gateway) beginReading(w http.ResponseWriter, r *http.Request) (*reading, error) {
	c, err := g.client()
	if err != nil {
		return nil, err
	}
	if !g.load.reads.enter() {
		return nil, errBusy
	}
	return &reading{gateway: g, w: w, r: r, client: c, memory: grant{release: func() {}}, leave: sync.OnceFunc(g.load.reads.leave)}, nil
}

// end gives back the place and the memory. It may be called again.
func (rd *reading) end() {
	rd.memory.release()
	rd.leave()
}

// awaitMemory exchanges the reading's memory for that much.
func (rd *reading) awaitMemory(cost int64) error {
	rd.memory.release()
	memory, err := rd.load.awaitRead(rd.r.Context(), cost)
	if err == nil {
		rd.memory = memory
	}
	return err
}

// target is a blob that is not blocked. object is zero unless the request named it by an object's ID.
type target struct {
	id     codec.BlobID
	object chain.Blob
}

// errNoObject is for an ID in a route that names no blob object.
var errNoObject = fmt.Errorf("%w: there is no blob object", client.ErrNotFound)

// resolve finds the blob that an ID names or lies in, and applies the block list.
func (rd *reading) resolve(id pasted.ID) (t target, err error) {
	if t.id = id.Blob; id.Kind == pasted.KindObject {
		if t.object, err = rd.client.Object(rd.r.Context(), id.Object); errors.Is(err, chain.ErrNoObject) {
			return t, fmt.Errorf("%w %s", errNoObject, id.Object)
		} else if err != nil {
			return t, err
		}
		t.id = t.object.BlobID
	}
	return t, rd.checkBlocklist(t.id)
}

// addAttributes sets as headers the attributes of the object that was named, or else the type that the blob was stored with.
func (rd *reading) addAttributes(header http.Header, t target) error {
	if t.object != (chain.Blob{}) {
		all, err := rd.client.AttributesOf(rd.r.Context(), []chain.Blob{t.object})
		rd.setAttributeHeaders(header, all[t.object.ID])
		return err
	}
	if header.Get("Content-Type") == "" && rd.allowsHeader(chain.TypeAttribute) {
		rd.setAttributeHeaders(header, storedType(rd.r.Context(), rd.client, t.id))
	}
	return nil
}

// open finds a blob that is not too large to serve. It takes a small grant of memory, because the metadata is
// fetched from many members at once.
func (rd *reading) open(t target) (*client.Blob, error) {
	const cost = 1 << 20
	if err := rd.awaitMemory(cost); err != nil {
		return nil, err
	}
	defer rd.memory.release()
	ctx := rd.r.Context()
	blob, err := rd.client.Open(ctx, t.id)
	if errors.Is(err, client.ErrNotFound) && t.object != (chain.Blob{}) {
		// On Sui, only the object tells when the blob expired.
		if state, stateErr := rd.client.Chain().State(ctx); stateErr == nil {
			if expired := (client.Objects{t.object}).Expired(state); expired != nil {
				return nil, expired
			}
		}
	}
	if most := rd.config.MaxBlobSize; err == nil && most > 0 && blob.Size() > most {
		return nil, fail(http.StatusForbidden, reasonTooLarge, "the blob has %d bytes, and this gateway serves at most %d", blob.Size(), most)
	}
	return blob, err
}

// openToRead opens a blob and waits for a whole read's memory, which a read of a part needs if members are down.
func (rd *reading) openToRead(t target) (*client.Blob, error) {
	blob, err := rd.open(t)
	if err != nil {
		return nil, err
	}
	return blob, rd.awaitMemory(readCost(blob.Size()))
}

// send replies with what read writes, and ends the reading. read first sets the sender's count of bytes left.
// begin writes the headers; see sender.
func (rd *reading) send(begin func(head []byte), read func(*sender) error) error {
	out := rd.newSender(begin)
	defer out.close()
	err := read(out)
	rd.end()
	return out.finish(rd.r, err)
}

func (rd *reading) newSender(begin func(head []byte)) *sender {
	return &sender{gateway: rd.gateway, w: rd.w, begin: begin, grant: rd.memory}
}

// content is bytes of a known size, of which any part can be read.
type content struct {
	description
	size int64
	// cost is the memory that read takes.
	cost int64
	read func(ctx context.Context, w io.Writer, offset, length int64) error
	// ranged says that the Range header is obeyed.
	ranged bool
	// name tells apart the contents that share an ETag.
	name string
}

// serve answers a GET or HEAD with a content, or the range of it that was asked for.
func (rd *reading) serve(c content) error {
	etag := c.Get("ETag")
	if notModified(rd.w, rd.r, etag) {
		return nil
	}
	part, code := span{0, c.size}, http.StatusOK
	if c.ranged {
		var err error
		if part, code, err = selectRange(rd.r, etag, c.size); err != nil {
			rd.w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", c.size))
			return err
		}
		c.Set("Accept-Ranges", "bytes")
	}
	if c.Set("Content-Length", strconv.FormatInt(part.length, 10)); code == http.StatusPartialContent {
		c.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.start, part.start+part.length-1, c.size))
	}

	// A HEAD and every range must get the type of the whole. Remembering it spares a player that seeks a second
	// read for each range.
	key := sha256.Sum256([]byte(etag + "/" + c.name))
	detected, known := rd.detected.Get(key)
	headSize, isHead := min(c.size, sniffSize), rd.r.Method == http.MethodHead
	readsHead := c.needsDetection() && !known && (isHead || part.start > 0 || part.length < headSize)
	if readsHead || !isHead {
		if err := rd.awaitMemory(c.cost); err != nil {
			return err
		}
	}
	detect := func(head []byte) {
		detected, known = detectType(head), true
		rd.detected.Add(key, detected)
	}
	if readsHead {
		var head bytes.Buffer
		if err := c.read(rd.r.Context(), &head, 0, headSize); err != nil {
			return err
		}
		detect(head.Bytes())
	}
	return rd.send(func(head []byte) {
		if c.needsDetection() && !known {
			detect(head)
		}
		c.send(rd.w, code, detected)
	}, func(out *sender) error {
		if isHead {
			return nil
		}
		out.left = part.length
		return c.read(rd.r.Context(), out, part.start, part.length)
	})
}

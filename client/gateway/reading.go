package gateway

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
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
	// memory is the zero grant except within holding.
	memory grant
	// end gives back the place. It may be called again.
	end func()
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
	return &reading{gateway: g, w: w, r: r, client: c, end: sync.OnceFunc(g.load.reads.leave)}, nil
}

// holding runs a read with that much memory. If the read writes to a slow caller, the sender sees to it that others do not wait.
func (rd *reading) holding(cost int64, read func() error) error {
	memory, err := rd.load.awaitRead(rd.r.Context(), cost)
	if err != nil {
		return err
	}
	defer func() { rd.memory = grant{}; memory.release() }()
	rd.memory = memory
	return read()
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
		if t.object, err = rd.object(id.Object); errors.Is(err, chain.ErrNoObject) {
			return t, fmt.Errorf("%w %s", errNoObject, id.Object)
		} else if err != nil {
			return t, err
		}
		t.id = t.object.BlobID
	}
	return t, rd.checkBlocklist(t.id)
}

// addAttributes adds to header those of attributeHeaders that it lacks.
func (rd *reading) addAttributes(header http.Header, t target) error {
	if t.object == (chain.Blob{}) && (header.Get("Content-Type") != "" || !rd.allowsHeader(chain.TypeAttribute)) {
		return nil
	}
	attributes, err := rd.attributeHeaders(t)
	for name := range attributes {
		if len(header[name]) == 0 {
			header.Set(name, attributes.Get(name))
		}
	}
	return err
}

// open finds a blob that may be served, and is not too large for that.
func (rd *reading) open(t target) (source, error) {
	ctx := rd.r.Context()
	s, err := rd.locate(ctx, t.id)
	if errors.Is(err, client.ErrNotFound) && t.object != (chain.Blob{}) {
		// On Sui, only the object tells when the blob expired.
		if state, stateErr := rd.client.Chain().State(ctx); stateErr == nil {
			if expired := (client.Objects{t.object}).Expired(state); expired != nil {
				return s, expired
			}
		}
	}
	if most := rd.config.MaxBlobSize; err == nil && most > 0 && s.size() > most {
		return s, fail(http.StatusForbidden, reasonTooLarge, "the blob has %d bytes, and this gateway serves at most %d", s.size(), most)
	}
	return s, err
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
	return &sender{gateway: rd.gateway, w: rd.w, begin: begin, grant: &rd.memory, leave: rd.end}
}

// content is bytes of a known size, of which any part can be read.
type content struct {
	description
	size int64
	// read waits for the memory that it takes.
	read readFunc
	// ranged says that the Range header is obeyed.
	ranged bool
	// name tells apart the contents that share an ETag.
	name string
	// packs are further blobs that hold the bytes. Only read finds out by itself whether they may be served.
	packs []codec.BlobID
}

// obeyRange is selectRange, and sets the headers that go with its result.
func (rd *reading) obeyRange(d description, size int64) (part span, code int, err error) {
	if part, code, err = selectRange(rd.r, d.Get("ETag"), size); err != nil {
		rd.w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", size))
		return part, code, err
	}
	if d.Set("Accept-Ranges", "bytes"); code == http.StatusPartialContent {
		d.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.start, part.start+part.length-1, size))
	}
	return part, code, nil
}

// serve answers a GET or HEAD with a content, or the range of it that was asked for.
func (rd *reading) serve(c content) error {
	etag, isHead := c.Get("ETag"), rd.r.Method == http.MethodHead
	if len(c.packs) > 0 && (isHead || callerHas(rd.r, etag)) {
		if err := rd.locateAll(rd.r.Context(), c.packs); err != nil {
			return err
		}
	}
	if notModified(rd.w, rd.r, etag) {
		return nil
	}
	part, code := span{0, c.size}, http.StatusOK
	if c.ranged {
		var err error
		if part, code, err = rd.obeyRange(c.description, c.size); err != nil {
			return err
		}
	}
	c.Set("Content-Length", strconv.FormatInt(part.length, 10))

	// A HEAD and every range must get the type of the whole. Remembering it spares a player that seeks a second
	// read for each range.
	key := sha256.Sum256([]byte(etag + "/" + c.name))
	detected, known := rd.detected.Get(key)
	headSize := min(c.size, sniffSize)
	readsHead := c.needsDetection() && !known && (isHead || part.start > 0 || part.length < headSize)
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

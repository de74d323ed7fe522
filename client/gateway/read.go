package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

// span is a range of a blob's bytes.
type span struct{ start, length int64 }

// readRequest is what the three read routes ask for.
type readRequest struct {
	id   codec.BlobID
	etag string
	// fixed is set by the byte-range route, which ignores the Range header.
	fixed *span
	// strict checks the whole blob's encoding, even for a part of it.
	strict bool
	// attributes are those of the blob object, if one was named.
	attributes []chain.Attribute
}

func parseBlobID(r *http.Request) (codec.BlobID, error) {
	id, err := codec.ParseBlobID(r.PathValue("id"))
	if err != nil {
		return id, refuse(http.StatusBadRequest, "%v", err)
	}
	return id, nil
}

var errStrictAndSkipped = fail(http.StatusBadRequest, "INVALID_CONSISTENCY_CHECK", "the consistency check cannot be both strict and skipped")

func parseConsistency(r *http.Request) (strict bool, err error) {
	q := newQuery(r)
	strict, skip := q.flag("strict_consistency_check"), q.flag("skip_consistency_check")
	if err = q.finish(); err == nil && strict && skip {
		err = errStrictAndSkipped
	}
	return strict, err
}

func (g *gateway) readByID(w http.ResponseWriter, r *http.Request) error {
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	strict, err := parseConsistency(r)
	if err != nil {
		return err
	}
	return g.read(w, r, readRequest{id: id, etag: id.String(), strict: strict})
}

func (g *gateway) readByObject(w http.ResponseWriter, r *http.Request) error {
	id, err := chain.ParseObjectID(r.PathValue("rest"))
	if err != nil {
		return refuse(http.StatusBadRequest, "%v", err)
	}
	strict, err := parseConsistency(r)
	if err != nil {
		return err
	}
	c, err := g.client()
	if err != nil {
		return err
	}
	object, err := c.Object(r.Context(), id)
	if errors.Is(err, chain.ErrNoObject) {
		return fmt.Errorf("%w: there is no blob object %s", client.ErrNotFound, id)
	} else if err != nil {
		return err
	}
	attributes, err := c.AttributesOf(r.Context(), []chain.Blob{object})
	if err != nil {
		return err
	}
	return g.read(w, r, readRequest{id: object.BlobID, etag: object.BlobID.String(), strict: strict, attributes: attributes[object.ID]})
}

func (g *gateway) readByteRange(w http.ResponseWriter, r *http.Request) error {
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	q := newQuery(r)
	start, hasStart := q.number("start", 63)
	length, hasLength := q.number("length", 63)
	if !hasStart || !hasLength {
		q.reject("this route needs start and length")
	}
	if err := q.finish(); err != nil {
		return err
	}
	return g.read(w, r, readRequest{id: id, etag: fmt.Sprintf("%s-%d-%d", id, start, length), fixed: &span{int64(start), int64(length)}})
}

func (g *gateway) read(w http.ResponseWriter, r *http.Request, request readRequest) error {
	if err := g.checkBlocklist(request.id); err != nil {
		return err
	}
	c, err := g.client()
	if err != nil {
		return err
	}
	if !g.load.reads.enter() {
		return errBusy
	}
	leave := sync.OnceFunc(g.load.reads.leave)
	defer leave()
	blob, err := g.open(r.Context(), c, request.id)
	if err != nil {
		return err
	}
	size := blob.Size()
	if notModified(w, r, request.etag) {
		return nil
	}
	part, code, err := request.selectSpan(r, size)
	if err != nil {
		if request.fixed == nil {
			w.Header().Set("Content-Range", fmt.Sprintf("bytes */%d", size))
		}
		return err
	}
	begin := sync.OnceFunc(func() {
		header := w.Header()
		setCacheHeaders(header, request.etag)
		header["Content-Type"] = contentType(r)
		header.Set("Content-Length", strconv.FormatInt(part.length, 10))
		if request.fixed == nil {
			header.Set("Accept-Ranges", "bytes")
		}
		if code == http.StatusPartialContent {
			header.Set("Content-Range", fmt.Sprintf("bytes %d-%d/%d", part.start, part.start+part.length-1, size))
		}
		g.setAttributeHeaders(header, request.attributes)
		w.WriteHeader(code)
	})
	if r.Method == http.MethodHead {
		begin()
		return nil
	}

	// A range read decodes the whole blob if a member is down, so it needs a whole read's memory.
	grant, err := g.load.awaitRead(r.Context(), readCost(size))
	if err != nil {
		return err
	}
	defer grant.release()
	out := &sender{gateway: g, w: w, begin: begin, grant: grant, left: part.length}
	defer out.close()
	switch {
	case part.length == size, request.strict:
		err = blob.Read(r.Context(), &window{w: out, span: part})
	default:
		err = blob.ReadRange(r.Context(), out, part.start, part.length)
	}
	grant.release()
	leave()
	return out.finish(r, err)
}

// open finds a blob that is not too large to serve. It takes a small grant of memory, because the metadata is
// fetched from many members at once.
func (g *gateway) open(ctx context.Context, c *client.Client, id codec.BlobID) (*client.Blob, error) {
	const cost = 1 << 20
	grant, err := g.load.awaitRead(ctx, cost)
	if err != nil {
		return nil, err
	}
	defer grant.release()
	blob, err := c.Open(ctx, id)
	if err == nil && g.config.MaxBlobSize > 0 && blob.Size() > g.config.MaxBlobSize {
		return nil, fail(http.StatusForbidden, reasonTooLarge, "the blob has %d bytes, and this gateway serves at most %d", blob.Size(), g.config.MaxBlobSize)
	}
	return blob, err
}

func (request readRequest) selectSpan(r *http.Request, size int64) (part span, code int, err error) {
	if fixed := request.fixed; fixed != nil {
		if fixed.length == 0 || fixed.length > size-fixed.start {
			return part, 0, fail(http.StatusBadRequest, "INVALID_BYTE_RANGE",
				"%d bytes from offset %d were asked for; ask for at least one, within the blob's %d", fixed.length, fixed.start, size)
		}
		return *fixed, http.StatusOK, nil
	}
	header, condition := r.Header.Get("Range"), r.Header.Get("If-Range")
	if header == "" || condition != "" && strings.Trim(condition, `"`) != request.etag {
		return span{0, size}, http.StatusOK, nil
	}
	part, ok := parseRange(header, size)
	if !ok {
		return part, 0, fail(http.StatusRequestedRangeNotSatisfiable, "INVALID_BYTE_RANGE",
			"cannot serve the range %.60q of %d bytes; ask for one range that starts within the blob, as in bytes=0-99, bytes=100- or bytes=-100", header, size)
	}
	return part, http.StatusPartialContent, nil
}

// parseRange reads a Range header with one range. An end past the blob's is cut to fit.
func parseRange(header string, size int64) (span, bool) {
	spec, isBytes := strings.CutPrefix(strings.ToLower(header), "bytes=")
	first, last, hasDash := strings.Cut(strings.TrimSpace(spec), "-")
	start, startErr := strconv.ParseUint(first, 10, 63)
	end, endErr := strconv.ParseUint(last, 10, 63)
	var part span
	switch {
	case !isBytes || !hasDash:
	case first == "" && endErr == nil:
		part.length = min(int64(end), size)
		part.start = size - part.length
	case startErr == nil && last == "":
		part = span{int64(start), size - int64(start)}
	case startErr == nil && endErr == nil:
		part = span{int64(start), min(int64(end), size-1) + 1 - int64(start)}
	}
	return part, part.length > 0
}

// matchesETag takes tags with or without quotes, since Walrus sends them without.
func matchesETag(header, etag string) bool {
	for tag := range strings.SplitSeq(header, ",") {
		if tag = strings.TrimSpace(tag); tag == "*" || strings.Trim(strings.TrimPrefix(tag, "W/"), `"`) == etag {
			return true
		}
	}
	return false
}

func setCacheHeaders(header http.Header, etag string) {
	header.Set("ETag", etag)
	header.Set("Cache-Control", "public, max-age=86400, stale-while-revalidate=3600")
	header.Set("Vary", "Accept, Content-Type")
}

// contentType echoes the type that the caller names. Nil keeps net/http from guessing one.
func contentType(r *http.Request) []string {
	if accept := r.Header.Get("Accept"); accept != "" && !strings.Contains(accept, "*") {
		return []string{accept}
	}
	if own := r.Header.Get("Content-Type"); own != "" {
		return []string{own}
	}
	return nil
}

// window passes on to w only the bytes within span, and discards the others.
type window struct {
	w io.Writer
	span
}

func (w *window) Write(p []byte) (int, error) {
	skip := min(w.start, int64(len(p)))
	take := min(w.length, int64(len(p))-skip)
	w.start, w.length = w.start-skip, w.length-take
	if _, err := w.w.Write(p[skip : skip+take]); err != nil {
		return 0, err
	}
	return len(p), nil
}

package gateway

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// readBelowBlobs serves every path below /v1/blobs. They overlap as patterns, which ServeMux refuses.
func (g *gateway) readBelowBlobs(w http.ResponseWriter, r *http.Request) error {
	path := r.PathValue("path")
	switch first, rest, _ := strings.Cut(path, "/"); first {
	case "by-object-id":
		object, err := pasted.Object(rest)
		if err != nil {
			return badID(err)
		}
		return g.readBlob(w, r, pasted.ID{Kind: pasted.KindObject, Object: object}, "")
	case "by-quilt-patch-id":
		patch, err := pasted.Patch(rest)
		if err != nil {
			return badID(err)
		}
		return g.readPatch(w, r, pasted.ID{Kind: pasted.KindPatch, Blob: patch.Quilt, Span: patch.Span}, "")
	case "by-quilt-id":
		return g.readPatchByIdentifier(w, r, rest)
	}
	if text, ok := strings.CutSuffix(path, "/byte-range"); ok {
		return g.readByteRange(w, r, text)
	}
	// ServeMux has redirected a pasted URL to one with a single slash after its scheme.
	path = strings.NewReplacer("://", "://", ":/", "://").Replace(path)
	id, err := pasted.Parse(path)
	switch {
	case err != nil && strings.Contains(path, "/") && !strings.Contains(path, "://"):
		return refuse(http.StatusNotFound, "there is no such route; /v1/api lists them")
	case err != nil:
		return badID(err)
	case id.Kind == pasted.KindPatch, id.Kind == pasted.KindQuiltFile:
		return g.readPatch(w, r, id, id.Name)
	case id.Kind == pasted.KindFolderFile:
		return refuse(http.StatusBadRequest, "%.200q is not a blob ID but %s; GET /v1/folders/%s/PATH reads the file", path, id.Kind, id)
	}
	return g.readBlob(w, r, id, "")
}

func badID(err error) error { return refuse(http.StatusBadRequest, "%v", err) }

// parseID reads a blob's ID, or that of an object for it.
func parseID(text string) (pasted.ID, error) {
	id, err := pasted.BlobOrObject(text)
	if err != nil {
		return id, badID(err)
	}
	return id, nil
}

// parseBlobID reads the ID in the path of a route that acts on all of a blob's objects, where one object's ID would mislead.
func parseBlobID(r *http.Request) (codec.BlobID, error) {
	id, err := parseID(r.PathValue("id"))
	if err == nil && id.Kind == pasted.KindObject {
		err = refuse(http.StatusBadRequest, "%s is an object ID, and this route acts on all objects of a blob; give the blob's ID", id)
	}
	return id.Blob, err
}

var errStrictAndSkipped = fail(http.StatusBadRequest, "INVALID_CONSISTENCY_CHECK", "the consistency check cannot be both strict and skipped")

// readBlob serves a blob, or a range of it. mediaType, unless empty, counts as its attribute.
func (g *gateway) readBlob(w http.ResponseWriter, r *http.Request, id pasted.ID, mediaType string) error {
	q := newReadQuery(r)
	strict, skip := q.flag("strict_consistency_check"), q.flag("skip_consistency_check")
	if q.err != nil {
		return q.err
	} else if strict && skip {
		return errStrictAndSkipped
	}
	return g.serveBlob(w, r, id, func(rd *reading, s source, c *content) error {
		if c.ranged = true; mediaType != "" {
			g.setAttributeHeaders(c.Header, []chain.Attribute{{Key: chain.TypeAttribute, Value: mediaType}})
		}
		c.read = func(ctx context.Context, w io.Writer, offset, length int64) error {
			return rd.readOf(s, strict || length == s.size())(ctx, w, offset, length)
		}
		return nil
	})
}

// serveBlob serves a blob as adjust leaves it. Before that the content is all of it, checked sliver by sliver.
func (g *gateway) serveBlob(w http.ResponseWriter, r *http.Request, id pasted.ID, adjust func(*reading, source, *content) error) error {
	rd, err := g.beginReading(w, r)
	if err != nil {
		return err
	}
	defer rd.end()
	t, err := rd.resolve(id)
	if err != nil {
		return err
	}
	s, err := rd.open(t)
	if err != nil {
		return err
	}
	c := content{description: describe(r, t.id.String()), size: s.size(), read: rd.readOf(s, false)}
	if err := adjust(rd, s, &c); err != nil {
		return err
	}
	if c.size == s.size() { // attributes describe the whole
		if err := rd.addAttributes(c.Header, t); err != nil {
			return err
		}
	}
	return rd.serve(c)
}

func (g *gateway) readByteRange(w http.ResponseWriter, r *http.Request, text string) error {
	id, err := parseID(text)
	if err != nil {
		return err
	}
	q := newReadQuery(r)
	first, hasStart := q.number("start", 63)
	count, hasLength := q.number("length", 63)
	if !hasStart || !hasLength {
		q.reject("this route needs start and length")
	}
	if q.err != nil {
		return q.err
	}
	part := span{int64(first), int64(count)}
	return g.serveBlob(w, r, id, func(rd *reading, s source, c *content) error {
		if part.length == 0 || part.length > s.size()-part.start {
			return fail(http.StatusBadRequest, "INVALID_BYTE_RANGE",
				"%d bytes from offset %d were asked for; ask for at least one, within the blob's %d", part.length, part.start, s.size())
		}
		c.Set("ETag", fmt.Sprintf("%s-%d-%d", c.Get("ETag"), part.start, part.length))
		c.size = part.length
		c.read = func(ctx context.Context, w io.Writer, offset, length int64) error {
			return rd.readOf(s, length == s.size())(ctx, w, part.start+offset, length)
		}
		return nil
	})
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

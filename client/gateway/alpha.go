package gateway

import (
	"context"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

// This file has the routes under /v1alpha.

const (
	concatPath = "/v1alpha/blobs/concat"
	// maxConcat bounds the IDs of one request, and maxConcatBody the JSON that holds them.
	maxConcat, maxConcatBody = 1000, 128 << 10
)

// stream sends a blob as its slivers arrive, without the check of the whole that would have to come first.
func (g *gateway) stream(w http.ResponseWriter, r *http.Request) error {
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	blob, err := g.beginReading(r.Context(), id)
	if err != nil {
		return err
	}
	defer blob.end()
	if notModified(w, r, id.String()) {
		return nil
	}
	describe := func() {
		header := w.Header()
		setCacheHeaders(header, id.String())
		header["Content-Type"] = contentType(r)
		header.Set("Content-Length", strconv.FormatInt(blob.Size(), 10))
		header.Set("X-Walrus-Streaming", "true")
	}
	err = blob.send(w, r, describe, func(out *sender) error {
		if out.left = blob.Size(); r.Method == http.MethodHead {
			return nil
		}
		return blob.ReadRange(r.Context(), out, 0, blob.Size())
	})
	if errors.As(err, new(*client.ShortageError)) {
		return fail(http.StatusInternalServerError, "SLIVER_RETRIEVAL_FAILED", "%v", err)
	}
	return err
}

func (g *gateway) concat(w http.ResponseWriter, r *http.Request) error {
	texts, err := g.parseConcat(w, r)
	if err != nil {
		return err
	}
	c, err := g.client()
	if err != nil {
		return err
	}
	// The place is kept to the end, so that a full queue does not break the reply off between two blobs.
	if !g.load.reads.enter() {
		return errBusy
	}
	defer g.load.reads.leave()
	ids, attributes, err := g.resolve(r.Context(), c, texts)
	if err != nil {
		return err
	}
	started := false
	begin := sync.OnceFunc(func() {
		header, sum := w.Header(), sha256.Sum256([]byte(strings.Join(texts, ",")))
		setCacheHeaders(header, base64.RawURLEncoding.EncodeToString(sum[:]))
		header["Content-Type"] = contentType(r)
		g.setAttributeHeaders(header, attributes)
		w.WriteHeader(http.StatusOK)
		started = true
	})
	for _, id := range ids {
		if err := g.sendPart(w, r, c, id, begin); err != nil && started {
			// The reply has no Content-Length, so only a dropped connection tells the caller that it is not whole.
			log.Debugf("the concatenation broke off at %s: %v", id, err)
			_ = http.NewResponseController(w).Flush()
			panic(http.ErrAbortHandler)
		} else if err != nil || r.Method == http.MethodHead {
			return err
		}
	}
	return nil
}

// sendPart sends one blob of a concatenation.
func (g *gateway) sendPart(w http.ResponseWriter, r *http.Request, c *client.Client, id codec.BlobID, begin func()) error {
	blob, grant, err := g.openToRead(r.Context(), c, id)
	if err != nil {
		return err
	}
	defer grant.release()
	out := &sender{gateway: g, w: w, begin: begin, grant: grant, left: blob.Size()}
	defer out.close()
	if r.Method != http.MethodHead {
		err = blob.Read(r.Context(), out)
	}
	grant.release()
	return errors.Join(out.finish(r, err), out.broken)
}

// parseConcat returns the IDs of a request, as text. Each blob gets the strict check, whichever was asked for.
func (g *gateway) parseConcat(w http.ResponseWriter, r *http.Request) ([]string, error) {
	var request struct {
		IDs    []string `json:"ids"`
		Strict bool     `json:"strict_consistency_check"`
		Skip   bool     `json:"skip_consistency_check"`
	}
	q := newQuery(r)
	strict, skip := q.flag("strict_consistency_check"), q.flag("skip_consistency_check")
	if r.Method == http.MethodPost {
		control := http.NewResponseController(w)
		_ = control.SetReadDeadline(time.Now().Add(g.stallTimeout))
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxConcatBody))
		if err == nil {
			_ = control.SetReadDeadline(time.Time{})
			err = json.Unmarshal(body, &request)
		}
		if err != nil {
			q.reject(`the body must be JSON such as {"ids": ["ID", "ID"]}, of at most %d bytes: %.200v`, maxConcatBody, err)
		}
	} else {
		list, _ := q.text("ids")
		for id := range strings.SplitSeq(list, ",") {
			if id = strings.TrimSpace(id); id != "" {
				request.IDs = append(request.IDs, id)
			}
		}
	}
	if len(request.IDs) == 0 || len(request.IDs) > maxConcat {
		q.reject("ids must have 1 to %d blob IDs or object IDs, not %d", maxConcat, len(request.IDs))
	}
	if err := q.finish(); err != nil {
		return nil, err
	}
	if (strict || request.Strict) && (skip || request.Skip) {
		return nil, errStrictAndSkipped
	}
	return request.IDs, nil
}

// resolve turns blob IDs and object IDs into blob IDs that are not blocked. attributes are those of the first, if
// that is an object.
func (g *gateway) resolve(ctx context.Context, c *client.Client, texts []string) (ids []codec.BlobID, attributes []chain.Attribute, err error) {
	for i, text := range texts {
		id, err := codec.ParseBlobID(text)
		if err != nil {
			objectID, err := chain.ParseObjectID(text)
			if err != nil {
				return nil, nil, fail(http.StatusBadRequest, "INVALID_ID_FORMAT", "%.70q is neither a blob ID nor an object ID", text)
			}
			object, err := c.Object(ctx, objectID)
			if errors.Is(err, chain.ErrNoObject) {
				return nil, nil, fail(http.StatusNotFound, "OBJECT_ID_RESOLUTION_FAILED", "there is no blob object %s", objectID)
			} else if err != nil {
				return nil, nil, err
			}
			if id = object.BlobID; i == 0 {
				all, err := c.AttributesOf(ctx, []chain.Blob{object})
				if err != nil {
					return nil, nil, err
				}
				attributes = all[object.ID]
			}
		}
		if err := g.checkBlocklist(id); err != nil {
			return nil, nil, err
		}
		ids = append(ids, id)
	}
	return ids, attributes, nil
}

package gateway

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
)

// This file has the routes under /v1alpha.

const (
	concatPath = "/v1alpha/blobs/concat"
	// maxConcat bounds the IDs of one request, and maxConcatBody the JSON that holds them.
	maxConcat, maxConcatBody = 1000, 128 << 10
)

// stream sends a blob as its slivers arrive, without the check of the whole that would have to come first.
func (g *gateway) stream(w http.ResponseWriter, r *http.Request) error {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	err = g.serveBlob(w, r, id, func(_ *reading, _ source, c *content) error {
		c.Set("X-Walrus-Streaming", "true")
		return nil
	})
	if short, ok := errors.AsType[*client.ShortageError](err); ok && short.What == "slivers" {
		return fail(http.StatusInternalServerError, "SLIVER_RETRIEVAL_FAILED", "%v", err)
	}
	return err
}

func (g *gateway) concat(w http.ResponseWriter, r *http.Request) error {
	texts, err := g.parseConcat(w, r)
	if err != nil {
		return err
	}
	// One place is for all of the blobs, so that a full queue does not break the reply off between two blobs.
	rd, err := g.beginReading(w, r)
	if err != nil {
		return err
	}
	defer rd.end()
	targets, err := rd.resolveAll(texts)
	if err != nil {
		return err
	}
	blob, err := rd.open(targets[0])
	if err != nil {
		return err
	}
	sum := sha256.Sum256([]byte(strings.Join(texts, ",")))
	etag := base64.RawURLEncoding.EncodeToString(sum[:])
	if callerHas(r, etag) { // a 304 vouches for all of the blobs
		for _, t := range targets[1:] {
			if _, err := rd.open(t); err != nil {
				return err
			}
		}
	}
	if notModified(w, r, etag) {
		return nil
	}
	d, started := describe(r, etag), false
	if err := rd.addAttributes(d.Header, targets[0]); err != nil {
		return err
	}
	begin := func(head []byte) {
		if !started {
			d.send(w, http.StatusOK, detectType(head))
		}
		started = true
	}
	if err := rd.sendPart(blob, begin); !started || r.Method == http.MethodHead {
		return err
	} else if err != nil {
		breakOff(w, targets[0].id, err)
	}
	for _, t := range targets[1:] {
		if blob, err = rd.open(t); err == nil {
			err = rd.sendPart(blob, begin)
		}
		if err != nil {
			breakOff(w, t.id, err)
		}
	}
	return nil
}

// breakOff drops the connection. A concatenation has no Content-Length, so nothing else tells that it is not whole.
func breakOff(w http.ResponseWriter, at codec.BlobID, err error) {
	log.Debugf("the concatenation broke off at %s: %v", at, err)
	_ = http.NewResponseController(w).Flush()
	panic(http.ErrAbortHandler)
}

// sendPart sends one blob of a concatenation. For a HEAD it reads only what decides the type.
func (rd *reading) sendPart(blob source, begin func(head []byte)) (err error) {
	if rd.r.Method == http.MethodHead {
		var head bytes.Buffer
		if err = rd.readOf(blob, false)(rd.r.Context(), &head, 0, min(blob.size(), sniffSize)); err == nil {
			begin(head.Bytes())
		}
		return err
	}
	out := rd.newSender(begin)
	defer out.close()
	out.left = blob.size()
	err = out.finish(rd.r, rd.readOf(blob, true)(rd.r.Context(), out, 0, blob.size()))
	return errors.Join(err, out.broken)
}

// parseConcat returns the IDs of a request, as text. Each blob gets the strict check, whichever was asked for.
func (g *gateway) parseConcat(w http.ResponseWriter, r *http.Request) ([]string, error) {
	var request struct {
		IDs    []string `json:"ids"`
		Strict bool     `json:"strict_consistency_check"`
		Skip   bool     `json:"skip_consistency_check"`
	}
	q := newReadQuery(r)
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
	if q.err != nil {
		return nil, q.err
	}
	if (strict || request.Strict) && (skip || request.Skip) {
		return nil, errStrictAndSkipped
	}
	return request.IDs, nil
}

// resolveAll resolves the IDs of a concatenation.
func (rd *reading) resolveAll(texts []string) ([]target, error) {
	targets := make([]target, len(texts))
	for i, text := range texts {
		id, err := pasted.BlobOrObject(text)
		if err != nil {
			return nil, fail(http.StatusBadRequest, "INVALID_ID_FORMAT", "%v", err)
		}
		if targets[i], err = rd.resolve(id); errors.Is(err, errNoObject) {
			return nil, fail(http.StatusNotFound, "OBJECT_ID_RESOLUTION_FAILED", "there is no blob object %s", id)
		} else if err != nil {
			return nil, err
		}
	}
	return targets, nil
}

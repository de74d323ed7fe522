package nodeapi

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// request is one call to a route.
type request struct {
	*Server
	w      http.ResponseWriter
	r      *http.Request
	ctx    context.Context
	origin netip.Prefix
	caller protocols.Caller
	// id and query are parsed already. id is zero on a route that names no blob.
	id    codec.BlobID
	query url.Values
	// held has the releases of the memory that the request has reserved.
	held []func()
	// replying says that a reply has begun, so no error can be sent.
	replying bool
}

func (s *Server) handler(operation string, route func(*request) error) http.Handler {
	operation = "https_" + operation
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !s.running.TryRLock() {
			writeError(w, fmt.Errorf("%w: the node is stopping", errUnavailable))
			return
		}
		defer s.running.RUnlock()
		ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
		defer cancel()
		q := &request{Server: s, w: w, r: r, ctx: ctx, origin: originOf(r.RemoteAddr)}
		defer func() {
			for _, release := range q.held {
				release()
			}
		}()
		// The deadlines must not be touched once the handler has returned, and Drop can come that late.
		var once sync.Once
		defer once.Do(func() {})
		q.caller = protocols.Caller{Peer: peer.ID(q.origin.String()), Arrived: time.Now(), Drop: func() {
			once.Do(func() {
				cancel()
				control := http.NewResponseController(w)
				_ = errors.Join(control.SetReadDeadline(time.Now()), control.SetWriteDeadline(time.Now()))
			})
		}}
		err := q.begin()
		if err == nil {
			err = route(q)
		}
		if err != nil && !q.replying && !writeError(w, err) && ctx.Err() == nil {
			log.Errorf("%s %q failed: %v", r.Method, r.URL.Path, err)
		}
		if s.Observe != nil {
			s.Observe(operation, err)
		}
	})
}

func (q *request) begin() (err error) {
	memory := baseMemory
	if length := q.r.ContentLength; q.r.ProtoMajor == 2 && (length < 0 || length > streamWindow) {
		memory += streamWindow
	} else if q.r.ProtoMajor == 2 {
		memory += int(length)
	}
	if err := q.reserve(memory); err != nil {
		return err
	}
	if q.query, err = url.ParseQuery(q.r.URL.RawQuery); err != nil {
		return fmt.Errorf("%w: the query is malformed", errBadRequest)
	}
	if text := q.r.PathValue("id"); text != "" {
		if q.id, err = codec.ParseBlobID(text); err != nil {
			return fmt.Errorf("%w: %w", errBadRequest, err)
		}
	}
	return nil
}

// reserve counts memory against the server's limit until the request ends.
func (q *request) reserve(bytes int) error {
	release := q.memory.take(q.origin, bytes)
	if release == nil {
		q.sweeps.Do(q.dropStalled)
		// Those that were dropped take a moment to end.
		for end := time.Now().Add(q.sweeps.Interval); release == nil && time.Now().Before(end); release = q.memory.take(q.origin, bytes) {
			time.Sleep(q.sweeps.Interval / 5)
		}
	}
	if release == nil {
		return protocols.Refuse(protocols.Busy, "the node has too many requests; try again shortly")
	}
	q.held = append(q.held, release)
	return nil
}

func (s *Server) dropStalled() {
	for q, since := range s.stalls.Range {
		if time.Since(since.(time.Time)) > stallLimit {
			q.(*request).caller.Drop()
		}
	}
}

// onCaller runs io, which waits for the caller.
func (q *request) onCaller(io func() error) error {
	q.stalls.Store(q, time.Now())
	defer q.stalls.Delete(q)
	return io()
}

// copyBody copies at most limit bytes of the body to w, in steps.
func (q *request) copyBody(w io.Writer, limit int64) (err error) {
	for ; limit > 0 && err == nil; limit -= step {
		err = q.onCaller(func() error {
			_, err := io.CopyN(w, q.r.Body, min(step, limit))
			return err
		})
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// checkContentType accepts a body of BCS, which production's client sends with no type.
func (q *request) checkContentType() error {
	if given := q.r.Header.Get("Content-Type"); given != "" && !strings.HasPrefix(given, binaryType) {
		return fmt.Errorf("%w: the body must be BCS, as %s", errUndecodable, binaryType)
	}
	return nil
}

// readBody reads a body that is no sliver. One above limit gets the error tooLarge.
func (q *request) readBody(limit int, tooLarge kind) ([]byte, error) {
	oversize := fmt.Errorf("%w: the body has more than %d bytes", tooLarge, limit)
	if q.r.ContentLength > int64(limit) {
		return nil, oversize
	} else if q.r.ContentLength >= 0 {
		limit = int(q.r.ContentLength)
	}
	// What is parsed from it takes as much again.
	if err := cmp.Or(q.checkContentType(), q.reserve(2*limit)); err != nil {
		return nil, err
	}
	control := http.NewResponseController(q.w)
	_ = control.SetReadDeadline(time.Now().Add(smallTimeout))
	var body bytes.Buffer
	if err := q.copyBody(&body, int64(limit)+1); err != nil {
		return nil, cutShort(err)
	} else if body.Len() > limit {
		return nil, oversize
	}
	_ = control.SetReadDeadline(time.Time{})
	return body.Bytes(), nil
}

const binaryType = "application/octet-stream"

// writeBCS sends the parts as one body.
func (q *request) writeBCS(parts ...[]byte) error { return q.writeInSteps(func() {}, parts...) }

// writeInSteps is writeBCS, and calls moved after each step.
func (q *request) writeInSteps(moved func(), parts ...[]byte) error {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	q.w.Header().Set("Content-Type", binaryType)
	q.w.Header().Set("Content-Length", strconv.Itoa(length))
	q.replying = true
	for _, part := range parts {
		for next := range slices.Chunk(part, step) {
			if err := q.onCaller(func() error { _, err := q.w.Write(next); return err }); err != nil {
				return err
			}
			moved()
		}
	}
	return nil
}

// flag reads a parameter that is true, false or absent.
func (q *request) flag(name string) (bool, error) {
	if text := q.query.Get(name); q.query.Has(name) && text != "true" && text != "false" {
		return false, fmt.Errorf("%w: %s must be true or false", errBadRequest, name)
	}
	return q.query.Get(name) == "true", nil
}

func parseAxis(name, text string) (codec.Axis, error) {
	i := slices.Index([]string{codec.Primary.String(), codec.Secondary.String()}, text)
	if i < 0 {
		return 0, fmt.Errorf("%w: %s must be primary or secondary", errBadRequest, name)
	}
	return codec.Axis(i), nil
}

// parseIndex reads the index of a pair or a sliver. One from end on gets the error outOfRange.
func parseIndex(text string, end int, outOfRange kind) (codec.SliverIndex, error) {
	index, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0, fmt.Errorf("%w: %.20q is not an index", errBadRequest, text)
	} else if int(index) >= end {
		return 0, fmt.Errorf("%w: index %d is not below %d", outOfRange, index, end)
	}
	return codec.SliverIndex(index), nil
}

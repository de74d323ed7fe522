package gateway

import (
	"io"
	"net/http"
	"strconv"
	"time"
)

const (
	// The rest of a refused upload is read for at most maxDrained bytes and drainTimeout, and given up after a
	// pause of drainPause.
	maxDrained               = 1 << 30
	drainTimeout, drainPause = 30 * time.Second, 5 * time.Second
	// maxRefusal bounds a reply that is held back.
	maxRefusal = 64 << 10
)

// spellings has the headers whose usual names differ from net/http's canonical ones. Some clients compare the case.
var spellings = map[string]string{"Etag": "ETag", "Www-Authenticate": "WWW-Authenticate"}

// exchange is the http.ResponseWriter of every route, the fallback's too. It spells headers as clients expect,
// and sees to it that the refusal of an upload arrives.
//
// Many clients send their whole body before they read, and closing a connection with unread bytes resets it, which
// discards the reply. Others stop sending once they have a complete reply. So a refusal is held back until its length
// is known, then sent, and then the rest of the body is read and discarded.
type exchange struct {
	http.ResponseWriter
	body trackedBody
	// refused is the status of the reply that is held back, or zero.
	refused int
	held    []byte
	begun   bool
}

// trackedBody notes when a request's body has ended, be it by an error.
type trackedBody struct {
	io.ReadCloser
	ended, broken bool
}

func (b *trackedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if err != nil {
		b.ended, b.broken = true, err != io.EOF
	}
	return n, err
}

// serveExchange runs next on an exchange. next gets a copy of r that it may change.
func serveExchange(w http.ResponseWriter, r *http.Request, next func(http.ResponseWriter, *http.Request)) {
	e := &exchange{ResponseWriter: w, body: trackedBody{ReadCloser: r.Body, ended: r.ContentLength == 0}}
	if r = r.WithContext(r.Context()); r.Body != nil {
		r.Body = &e.body
	}
	if next(e, r); e.refused != 0 {
		e.sendRefusal()
	}
}

func (e *exchange) Unwrap() http.ResponseWriter { return e.ResponseWriter }

func (e *exchange) WriteHeader(code int) {
	if e.begun {
		return
	}
	header := e.Header()
	for canonical, usual := range spellings {
		if values, ok := header[canonical]; ok {
			delete(header, canonical)
			header[usual] = values
		}
	}
	if e.begun = code >= http.StatusOK; code >= http.StatusMultipleChoices && (!e.body.ended || e.body.broken) {
		e.refused = code
		return
	}
	e.ResponseWriter.WriteHeader(code)
}

func (e *exchange) Write(p []byte) (int, error) {
	if e.WriteHeader(http.StatusOK); e.refused == 0 {
		return e.ResponseWriter.Write(p)
	}
	e.held = append(e.held, p[:min(len(p), maxRefusal-len(e.held))]...)
	return len(p), nil
}

// Flush implements http.Flusher. A reply that is held back stays so.
func (e *exchange) Flush() {
	if e.WriteHeader(http.StatusOK); e.refused == 0 {
		_ = http.NewResponseController(e.ResponseWriter).Flush()
	}
}

func (e *exchange) sendRefusal() {
	w := e.ResponseWriter
	w.Header().Set("Connection", "close") // otherwise net/http reads from the body before it replies
	w.Header().Set("Content-Length", strconv.Itoa(len(e.held)))
	w.WriteHeader(e.refused)
	_, _ = w.Write(e.held)
	control := http.NewResponseController(w)
	if control.Flush() != nil {
		return
	}
	end, chunk := time.Now().Add(drainTimeout), make([]byte, chunkSize)
	for drained := 0; !e.body.ended && drained < maxDrained && time.Now().Before(end); {
		if control.SetReadDeadline(time.Now().Add(drainPause)) != nil {
			return
		}
		n, _ := e.body.Read(chunk)
		drained += n
	}
	_ = control.SetReadDeadline(time.Now()) // net/http would wait for more of the body as it closes it
}

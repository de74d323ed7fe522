package gateway

import (
	"net/http"
	"strconv"
	"strings"
)

// This file has ranges and caching.

// span is a range of bytes.
type span struct{ start, length int64 }

// selectRange returns the bytes that a request asks for, and the status of the reply.
func selectRange(r *http.Request, etag string, size int64) (part span, code int, err error) {
	header, condition := r.Header.Get("Range"), r.Header.Get("If-Range")
	if header == "" || condition != "" && strings.Trim(condition, `"`) != etag {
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

// callerHas reports whether a request says that its caller has the bytes of that ETag.
func callerHas(r *http.Request, etag string) bool {
	return r.Method != http.MethodPost && matchesETag(r.Header.Get("If-None-Match"), etag)
}

// notModified answers a request whose caller has the bytes of that ETag, and reports whether it did.
func notModified(w http.ResponseWriter, r *http.Request, etag string) bool {
	if !callerHas(r, etag) {
		return false
	}
	setCacheHeaders(w.Header(), etag)
	w.WriteHeader(http.StatusNotModified)
	return true
}

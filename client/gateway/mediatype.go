package gateway

import (
	"bytes"
	"context"
	"mime"
	"net/http"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

const (
	// sniffSize is how many bytes at the start decide a detected type.
	sniffSize = 4 << 10
	// maxDetected bounds the detected types that a gateway remembers.
	maxDetected = 4096
	// storedTypeTimeout bounds the search for a blob's type among its objects' attributes.
	storedTypeTimeout = 2 * time.Second

	unknownType = "application/octet-stream"
	utf8Text    = "text/plain; charset=utf-8"
)

// description is the headers of a reply with stored bytes. They are sent only once the read has begun well.
type description struct {
	http.Header
	// requested says that the Content-Type is the one that the request named.
	requested bool
}

// describe begins a description with the cache headers and the type that the request names, if it names one.
func describe(r *http.Request, etag string) description {
	d := description{Header: http.Header{}}
	setCacheHeaders(d.Header, etag)
	if named := requestedType(r); named != "" {
		d.Set("Content-Type", named)
		d.requested = true
	}
	return d
}

func requestedType(r *http.Request) string {
	if accept := r.Header.Get("Accept"); accept != "" && !strings.Contains(accept, "*") {
		return accept
	}
	return r.Header.Get("Content-Type")
}

// needsDetection reports whether the type depends on the bytes: none is known, or it is text without a charset.
// HTML, XML and CSS get no charset, because one in the header would overrule the one that they declare.
func (d description) needsDetection() bool {
	given := d.Get("Content-Type")
	if d.requested || given == "" {
		return !d.requested
	}
	name, parameters, err := mime.ParseMediaType(given)
	return err == nil && strings.HasPrefix(name, "text/") && parameters["charset"] == "" &&
		!slices.Contains([]string{"text/html", "text/xml", "text/css"}, name)
}

// send writes the headers. detected is the result of detectType, and counts only if needsDetection.
func (d description) send(w http.ResponseWriter, code int, detected string) {
	switch given := d.Get("Content-Type"); {
	case !d.needsDetection():
	case given == "" && d.Get("Content-Encoding") != "": // the bytes show only the encoding
		d.Set("Content-Type", unknownType)
	case given == "":
		d.Set("Content-Type", detected)
	case detected == utf8Text:
		d.Set("Content-Type", strings.TrimRight(given, "; ")+"; charset=utf-8")
	}
	for name, values := range d.Header {
		w.Header()[name] = values
	}
	w.WriteHeader(code)
}

// detectType returns the type of content that begins with head, which is all of it or at least sniffSize bytes.
// It never returns a type that can run script: HTML, XML and SVG count as plain text.
func detectType(head []byte) string {
	head = head[:min(len(head), sniffSize)]
	detected := http.DetectContentType(head)
	isText := len(head) > 0 && !slices.ContainsFunc(head, isBinary)
	switch {
	case detected == "application/pdf", strings.Contains(detected, "charset=utf-16"):
		return detected
	case isText && isUTF8(head): // before the other signatures, since some are words, such as BM and ID3
		return utf8Text
	case len(head) >= 12 && string(head[4:12]) == "ftypavif":
		return "image/avif"
	case detected == "audio/wave": // Chromium does not play it under that name
		return "audio/wav"
	case bytes.HasPrefix(head, []byte("fLaC")):
		return "audio/flac"
	case !strings.HasPrefix(detected, "text/"):
		return detected
	case isText:
		return "text/plain" // the browser guesses the encoding
	}
	return unknownType
}

func isBinary(b byte) bool { return b < ' ' && !strings.ContainsRune("\t\n\f\r\x1b", rune(b)) }

// isUTF8 allows a head of sniffSize bytes to end within a character.
func isUTF8(head []byte) bool {
	for cut := 1; len(head) == sniffSize && cut < utf8.UTFMax; cut++ {
		if rest := head[len(head)-cut:]; utf8.RuneStart(rest[0]) && !utf8.FullRune(rest) {
			head = head[:len(head)-cut]
		}
	}
	return utf8.Valid(head)
}

// storedType returns the content-type attribute of the earliest certified of a blob's objects that has one.
// It returns none on Sui, which cannot find objects by blob ID, and if the ledger does not answer.
func storedType(ctx context.Context, c *client.Client, id codec.BlobID) []chain.Attribute {
	finder, ok := c.Chain().(chain.BlobFinder)
	if !ok {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, storedTypeTimeout)
	defer cancel()
	objects, err := finder.FindBlobs(ctx, id)
	objects = slices.DeleteFunc(objects, func(b chain.Blob) bool { return b.CertifiedEpoch == 0 })
	if err != nil || len(objects) == 0 {
		return nil
	}
	all, _ := c.AttributesOf(ctx, objects)
	slices.SortStableFunc(objects, func(a, b chain.Blob) int { return int(a.CertifiedEpoch) - int(b.CertifiedEpoch) })
	for _, object := range objects {
		if i := slices.IndexFunc(all[object.ID], func(a chain.Attribute) bool { return strings.EqualFold(a.Key, chain.TypeAttribute) }); i >= 0 {
			return all[object.ID][i : i+1]
		}
	}
	return nil
}

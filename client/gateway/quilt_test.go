package gateway

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime/multipart"
	"net/http"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
)

// form encodes pairs of a field's name and its content, and returns the header that goes with them.
func form(fields ...string) (body []byte, header string) {
	var buffer bytes.Buffer
	w := multipart.NewWriter(&buffer)
	for pair := range slices.Chunk(fields, 2) {
		must(io.WriteString(must(w.CreateFormFile(pair[0], "ignored")), pair[1]))
	}
	_ = w.Close()
	return buffer.Bytes(), "Content-Type: " + w.FormDataContentType()
}

func (s site) putQuilt(fields ...string) reply {
	s.t.Helper()
	body, header := form(fields...)
	return s.do(http.MethodPut, "/v1/quilts?epochs=2", bytes.NewReader(body), header)
}

func (r reply) storedQuilt() (stored schema.QuiltReply) {
	r.t.Helper()
	if err := json.Unmarshal(r.body, &stored); err != nil || r.code != http.StatusOK {
		r.t.Fatalf("the store got %d %s (%v)", r.code, r.body, err)
	}
	return stored
}

func TestQuiltAndAlphaRoutes(t *testing.T) {
	t.Parallel()
	network := startNetwork(t)
	s, large := startSite(t, network, Config{}), randomBytes(150_000)
	const tags = `[{"identifier": "../dé/x", "tags": {"content-type": "text/html", "n": [1, null], "Content-Security-Policy": "none", "link": "a\r\nb: c"}},
		{"identifier": "large"}, {"identifier": "absent"}]`
	fields := []string{"large", string(large), "_metadata", tags, "../dé/x", "<p>", "byte-range", ""}
	stored := s.putQuilt(fields...).storedQuilt()
	object := stored.Result.NewlyCreated.BlobObject
	id := object.BlobID.String()
	byName, byID, list := "/v1/blobs/by-quilt-id/"+id+"/", "/v1/blobs/by-quilt-patch-id/", "/v1/quilts/"+id+"/patches"
	page, largeID := byID+stored.Patches[0].ID.String(), byID+stored.Patches[2].ID.String()

	t.Run("store", func(t *testing.T) {
		s := site{s.gateway, t, s.server}
		if again := s.putQuilt(fields...).storedQuilt(); again.Result.AlreadyCertified == nil || !slices.Equal(again.Patches, stored.Patches) || stored.Patches[1].Range != [2]uint16{2, 3} {
			t.Errorf("stored %+v, and then %+v", stored, again)
		}
		if got := must(network.Node(0).Client().Attributes(t.Context(), object.ID)); !slices.Equal(got, []chain.Attribute{{Key: "_walrusBlobType", Value: "quilt"}}) {
			t.Errorf("the quilt has the attributes %v", got)
		}
		var many []string
		for i := range quilt.MaxFiles(testShards) + 1 {
			many = append(many, fmt.Sprint(i), "")
		}
		for _, bad := range [][]string{
			nil, many, {"a", "", "a", ""}, {"a ", ""}, {"", ""}, {"a", "", "_metadata", "{"}, {"a", "", "_metadata", "[{}]"},
			{"a", "", "_metadata", `[{"identifier": "a"}, {"identifier": "a"}]`}, {"a", "", "_metadata", "[]", "_metadata", "[]"},
		} {
			s.putQuilt(bad...).fails(http.StatusBadRequest, "MALFORMED_REQUEST")
		}
		body, header := form("a", "one", "b", "two")
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(bytes.TrimSpace(body)), header).storedQuilt()
		for cut := len("-\r\n"); cut < len(body); cut++ {
			s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body[:len(body)-cut]), header).fails(http.StatusBadRequest, "MALFORMED_REQUEST")
		}
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body)).fails(http.StatusBadRequest, "")
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, "Origin: https://app.example").fails(http.StatusForbidden, "ORIGIN_NOT_ALLOWED")
		startSite(t, network, Config{ReadOnly: true}).putQuilt("a", "").fails(http.StatusForbidden, "READ_ONLY")
		startSite(t, network, Config{MaxBodySize: 100_000}).putQuilt(fields...).fails(http.StatusRequestEntityTooLarge, "")
		limited := startSite(t, network, Config{MaxBodySize: 1, MaxQuiltBodySize: 200_000})
		limited.putQuilt(fields...).storedQuilt()
		limited.putQuilt(append(many[4:], "large", string(large))...).fails(http.StatusRequestEntityTooLarge, "")
	})

	t.Run("read", func(t *testing.T) {
		s := site{s.gateway, t, s.server}
		s.get(largeID+"?v=2").is(http.StatusOK, large, "ETag: "+id, "X-Quilt-Patch-Identifier: large", "Content-Type: "+unknownType, "Accept-Ranges: bytes")
		s.get(largeID, "Range: bytes=70000-").is(http.StatusPartialContent, large[70_000:], "Content-Range: bytes 70000-149999/150000")
		s.get(page, "Range: bytes=1-1").is(http.StatusPartialContent, []byte("p"), "Content-Type: text/html")
		s.get(page, "Range: bytes=1-1", "If-Range: other").is(http.StatusOK, []byte("<p>"))
		s.get(page, "Range: bytes=3-").fails(http.StatusRequestedRangeNotSatisfiable, "INVALID_BYTE_RANGE")
		s.do(http.MethodHead, byName+"large", nil).is(http.StatusOK, nil, "Content-Length: 150000")
		s.get(byName+"byte-range").is(http.StatusOK, nil, "Content-Length: 0")
		s.get(page, "If-None-Match: "+id).is(http.StatusNotModified, nil)
		s.get(byName+"..%2Fd%C3%A9%2Fx").is(http.StatusOK, []byte("<p>"),
			"X-Quilt-Patch-Identifier: ../dé/x", "Content-Type: text/html", "N: ", "Link: ", "B: ", "Content-Security-Policy: sandbox")
		s.get(page, "Accept: text/plain").is(http.StatusOK, []byte("<p>"), "Content-Type: text/plain")
		startSite(t, network, Config{AllTagHeaders: true}).get(page).is(http.StatusOK, []byte("<p>"), "N: [1,null]", "Content-Security-Policy: sandbox")
		listed := s.get(list)
		if want := fmt.Sprintf(`{"identifier":"large","patch_id":"%s","tags":{}}]`, stored.Patches[2].ID); !strings.HasSuffix(string(listed.body), want) {
			t.Errorf("the patches are %s", listed.body)
		}
		listed.is(http.StatusOK, listed.body, "Content-Type: application/json", "Cache-Control: ")

		s.get(byName+"absent").fails(http.StatusNotFound, "QUILT_PATCH_NOT_FOUND")
		s.get("/v1/blobs/by-quilt-id/"+unknownID+"/a").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
		s.get(byID+id).fails(http.StatusBadRequest, "")
		s.get(byID+quilt.Span{Start: 1, End: 999}.ID(object.BlobID).String()).fails(http.StatusBadRequest, "INVALID_QUILT")
		s.get(strings.Replace(s.keep([]byte("plain")), "blobs", "quilts", 1)+"/patches").fails(http.StatusBadRequest, "INVALID_QUILT")
	})

	t.Run("limits", func(t *testing.T) {
		blocking, small := startSite(t, network, Config{Blocklist: []codec.BlobID{object.BlobID}}), startSite(t, network, Config{MaxBlobSize: 1000})
		full := startSite(t, network, Config{}, func(g *gateway) { g.load.reads, g.load.stores = make(slots), make(slots) })
		for _, path := range []string{page, byName + "large", list, "/v1alpha/blobs/" + id + "/stream", concatPath + "?ids=" + object.ID.String()} {
			blocking.get(path).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
			small.get(path).fails(http.StatusForbidden, "BLOB_TOO_LARGE")
			full.get(path).fails(http.StatusTooManyRequests, "")
		}
		blocking.putQuilt(fields...).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
		full.putQuilt(fields...).fails(http.StatusTooManyRequests, "")
	})

	t.Run("alpha", func(t *testing.T) {
		s := site{s.gateway, t, s.server}
		first, second := s.put("", []byte("one")).stored().NewlyCreated.BlobObject, s.put("", large).stored().NewlyCreated.BlobObject.BlobID.String()
		if err := network.Node(0).Client().SetAttributes(t.Context(), first.ID, []chain.Attribute{{Key: "content-type", Value: "text/csv"}}); err != nil {
			t.Fatal(err)
		}
		s.get("/v1alpha/blobs/"+second+"/stream?v=2", "Range: bytes=0-1").is(http.StatusOK, large, "X-Walrus-Streaming: true", "Content-Length: 150000")
		sum := sha256.Sum256([]byte(first.ID.String() + "," + second))
		s.get(concatPath+"?ids="+first.ID.String()+",,%20"+second).is(http.StatusOK, slices.Concat([]byte("one"), large),
			"Content-Type: text/csv; charset=utf-8", "ETag: "+base64.RawURLEncoding.EncodeToString(sum[:]))
		post := func(body string) reply { return s.do(http.MethodPost, concatPath, strings.NewReader(body)) }
		post(fmt.Sprintf(`{"ids": [%q, %q]}`, second, first.ID)).is(http.StatusOK, slices.Concat(large, []byte("one")), "Content-Type: "+unknownType)
		s.do(http.MethodOptions, concatPath, nil, "Origin: https://app.example").is(http.StatusOK, nil, "Access-Control-Allow-Methods: GET, HEAD, POST")

		post("[").fails(http.StatusBadRequest, "")
		post(`{"ids": [`+strings.Repeat(`"a",`, maxConcat)+`"a"]}`).fails(http.StatusBadRequest, "")
		post(`{"ids": ["a"], "strict_consistency_check": true, "skip_consistency_check": true}`).fails(http.StatusBadRequest, "INVALID_CONSISTENCY_CHECK")
		s.get(concatPath+"?ids=,").fails(http.StatusBadRequest, "")
		s.get(concatPath+"?ids="+second+",nonsense").fails(http.StatusBadRequest, "INVALID_ID_FORMAT")
		s.get(concatPath+"?ids="+second+",0x1").fails(http.StatusNotFound, "OBJECT_ID_RESOLUTION_FAILED")
		s.get(concatPath+"?ids="+unknownID).fails(http.StatusNotFound, "BLOB_NOT_FOUND")
		response, err := s.server.Client().Get(s.server.URL + concatPath + "?ids=" + first.BlobID.String() + "," + unknownID)
		if err != nil {
			t.Fatal(err)
		}
		defer response.Body.Close()
		if body, err := io.ReadAll(response.Body); string(body) != "one" || !errors.Is(err, io.ErrUnexpectedEOF) {
			t.Errorf("with its second blob missing, the reply was %q and ended with %v", body, err)
		}
	})

	waitFor(t, "every read and store to give its place back", func() bool { return len(s.load.reads)+len(s.load.stores) == 0 })
}

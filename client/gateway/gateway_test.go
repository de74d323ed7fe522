package gateway

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

func TestStore(t *testing.T) {
	t.Parallel()
	network := startNetwork(t)
	s := startSite(t, network, Config{})

	for _, size := range []int{0, 1, chunkSize, chunkSize + 1, 11 << 20} {
		data := randomBytes(size)
		// Hiding the reader's type makes the upload chunked.
		stored := s.do(http.MethodPut, "/v1/blobs", io.MultiReader(bytes.NewReader(data)), "Expect: 100-continue", "Content-Type: application/x-www-form-urlencoded").stored()
		s.get("/v1/blobs/"+stored.NewlyCreated.BlobObject.BlobID.String()).is(http.StatusOK, data, fmt.Sprint("Content-Length: ", size))
	}

	data := []byte("some other string")
	first := s.put("", data)
	object := first.stored().NewlyCreated.BlobObject
	encoded := must(codec.NewLayout(testShards, 17)).EncodedSize()
	first.is(http.StatusOK, fmt.Appendf(nil, `{"newlyCreated":{"blobObject":{"id":"%s","registeredEpoch":1,"blobId":"%s","size":17,"encodingType":"RS2","certifiedEpoch":1,`+
		`"storage":{"id":"%s","startEpoch":1,"endEpoch":2,"storageSize":%d},"deletable":true},`+
		`"resourceOperation":{"registerFromScratch":{"encodedLength":%[4]d,"epochsAhead":1}},"cost":0}}`+"\n", object.ID, object.BlobID, object.Storage.ID, encoded))
	again := s.put("?deletable=true&encoding_type=RS2", data)
	again.is(http.StatusOK, fmt.Appendf(nil, `{"alreadyCertified":{"blobId":"%s","event":{"txDigest":"%s","eventSeq":"0"},"object":"%s","endEpoch":2}}`+"\n",
		object.BlobID, again.stored().AlreadyCertified.Event.Transaction, object.ID))
	if longer := s.put("?epochs=5", data).stored().NewlyCreated; longer.ResourceOperation["reuseAndExtend"].EpochsExtended != 4 {
		t.Errorf("a longer lifetime gave %+v", longer)
	}
	forced := s.put("?force=true", data).stored().NewlyCreated.BlobObject
	if forced.ID == object.ID {
		t.Error("force made no new object")
	}
	account := must(network.Node(0).Client().Account())
	if _, _, err := account.Delete(t.Context(), forced.ID); err != nil {
		t.Fatal(err)
	}
	if reused := s.put("?permanent=true&reuse_resources=true", data).stored().NewlyCreated; reused.BlobObject.Deletable || reused.ResourceOperation["reuseStorage"].EncodedLength != encoded {
		t.Errorf("a permanent blob in spare storage gave %+v", reused)
	}
	other := startSite(t, network, Config{Client: network.Node(1).Client})
	if again := other.put("?permanent=true", data); again.stored().AlreadyCertified == nil || !bytes.Contains(again.body, []byte(`"eventSeq":"`)) {
		t.Errorf("another account's permanent blob gave %s", again.body)
	}

	recipient := must(network.Node(2).Client().Account())
	sent := s.put("?send_object_to="+recipient.Address().String(), data).stored().NewlyCreated.BlobObject
	waitFor(t, "the object to arrive", func() bool {
		owned := must(recipient.Blobs(t.Context()))
		return len(owned) == 1 && owned[0].ID == sent.ID
	})
	if sent.ID == object.ID {
		t.Error("the account's own object was given away")
	}

	for query, reason := range map[string]string{
		"epochs=0": "MALFORMED_REQUEST", "epochs=54": "MALFORMED_REQUEST", "share=true": "MALFORMED_REQUEST",
		"permanent=true&deletable=true": "INVALID_BLOB_PERSISTENCE",
		"epoch=3":                       "", "epochs=-1": "", "epochs=1&epochs=2": "", "force=1": "", "encoding_type=RS1": "", "send_object_to=0x1": "", "a=%zz": "",
	} {
		s.put("?"+query, data).fails(http.StatusBadRequest, reason)
	}

	small := startSite(t, network, Config{MaxBodySize: 16})
	small.put("", data).fails(http.StatusRequestEntityTooLarge, "")
	small.do(http.MethodPut, "/v1/blobs", io.MultiReader(bytes.NewReader(data))).fails(http.StatusRequestEntityTooLarge, "")
	small.put("", data[:16]).stored()

	stranger := must(client.Dial(t.Context(), client.Config{Peers: network.Node(0).Health().Addrs, Wallet: chain.NewWallet([32]byte{1})}))
	defer stranger.Close()
	outside := startSite(t, network, Config{Client: func() *client.Client { return stranger }})
	outside.put("", data).fails(http.StatusForbidden, "ACCOUNT_NOT_ALLOWED")
	if err := account.(*local.Account).Allow(t.Context(), must(stranger.Account()).Address()); err != nil {
		t.Fatal(err)
	}
	outside.put("", data).stored()
}

func TestRead(t *testing.T) {
	t.Parallel()
	// With the founder as the sole voter, a store gets as far as the members when two are down.
	network := startNetworkOn(t, chain.KeepingRules)
	s := startSite(t, network, Config{})
	data := append([]byte("<html><script>alert(1)</script>"), randomBytes(200_000-31)...)
	object := s.put("", data).stored().NewlyCreated.BlobObject
	id := object.BlobID.String()
	path := "/v1/blobs/" + id

	headers := []string{
		"ETag: " + id, "Cache-Control: public, max-age=86400, stale-while-revalidate=3600", "X-Content-Type-Options: nosniff",
		"Content-Security-Policy: sandbox", "Access-Control-Allow-Origin: *", "Content-Length: 200000", "Accept-Ranges: bytes",
	}
	s.get(path, "Accept: text/html, */*").is(http.StatusOK, data, append(headers, "Content-Type: "+unknownType)...)
	s.get(path, "Accept: text/html").is(http.StatusOK, data, append(headers, "Content-Type: text/html")...)
	s.get(path, "Content-Type: image/svg+xml").is(http.StatusOK, data, append(headers, "Content-Type: image/svg+xml")...)
	s.do(http.MethodHead, path, nil).is(http.StatusOK, nil, headers...)
	s.get("/v1/blobs/by-object-id/"+object.ID.String()).is(http.StatusOK, data, headers...)
	for _, tag := range []string{id, `"` + id + `"`, `"x", W/"` + id + `"`} {
		s.get(path, "If-None-Match: "+tag).is(http.StatusNotModified, nil, "ETag: "+id)
	}
	s.get(path, "If-None-Match: other").is(http.StatusOK, data)

	for spec, want := range map[string][2]int{
		"0-0": {0, 0}, "70000-150000": {70000, 150000}, "199990-": {199990, 199999}, "-10": {199990, 199999},
		"0-": {0, 199999}, "-999999": {0, 199999}, "5-999999": {5, 199999},
	} {
		for _, query := range []string{"", "?strict_consistency_check=true"} {
			s.get(path+query, "Range: bytes="+spec).is(http.StatusPartialContent, data[want[0]:want[1]+1], fmt.Sprintf("Content-Range: bytes %d-%d/200000", want[0], want[1]))
		}
	}
	for _, header := range []string{"bytes=200000-", "bytes=9-3", "bytes=-0", "bytes=0-1,5-6", "lines=1-2", "bytes=-"} {
		s.get(path, "Range: "+header).fails(http.StatusRequestedRangeNotSatisfiable, "INVALID_BYTE_RANGE")
	}
	s.get(path, "Range: bytes=0-0", "If-Range: other").is(http.StatusOK, data)
	s.get(path+"/byte-range?start=10&length=20").is(http.StatusOK, data[10:30], "ETag: "+id+"-10-20")

	s.get(path+"/byte-range?start=199999&length=2").fails(http.StatusBadRequest, "INVALID_BYTE_RANGE")
	s.get(path+"/byte-range?start=0&length=0").fails(http.StatusBadRequest, "INVALID_BYTE_RANGE")
	s.get(path+"/byte-range?start=0").fails(http.StatusBadRequest, "")
	s.get(path+"?strict_consistency_check=true&skip_consistency_check=true").fails(http.StatusBadRequest, "INVALID_CONSISTENCY_CHECK")
	s.get("/v1/blobs/nonsense").fails(http.StatusBadRequest, "")
	s.get("/v1/blobs/"+unknownID, "If-None-Match: *").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
	s.get("/v1/blobs/by-object-id/0x1").fails(http.StatusNotFound, "BLOB_NOT_FOUND")
	s.get("/status").is(http.StatusOK, []byte("OK"))

	startSite(t, network, Config{MaxBlobSize: 199_999}).get(path).fails(http.StatusForbidden, "BLOB_TOO_LARGE")
	blocking := startSite(t, network, Config{Blocklist: []codec.BlobID{object.BlobID}})
	blocking.get(path).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
	blocking.get("/v1/blobs/by-object-id/"+object.ID.String()).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
	blocking.put("", data).fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
	blocking.put("", data[1:]).stored()

	waitFor(t, "nodes 0 and 1 to hold the blob", func() bool { return network.Node(0).Health().MissingBlobs+network.Node(1).Health().MissingBlobs == 0 })
	_ = errors.Join(network.StopNode(2), network.StopNode(3))
	s.get(path, "Range: bytes=1-").is(http.StatusPartialContent, data[1:])
	s.put("", []byte("new")).fails(http.StatusGatewayTimeout, "INSUFFICIENT_CONFIRMATIONS")
	_ = network.StopNode(1)
	unavailable := s.get(path)
	unavailable.fails(http.StatusServiceUnavailable, "BLOB_UNAVAILABLE")
	unavailable.is(http.StatusServiceUnavailable, unavailable.body, "Cache-Control: no-store", "ETag: ")
}

func noClient() *client.Client { return nil }

func TestWhoMayWrite(t *testing.T) {
	const (
		here, there = "127.0.0.1:1000", "192.0.2.1:1000"
		// With no client, a write that passes the guard gets this.
		passes = "BLOB_UNAVAILABLE"
	)
	token := Config{Token: "secret"}
	for name, c := range map[string]struct {
		config               Config
		remote, host, header string
		reason               string
	}{
		"loopback":           {Config{}, here, "127.0.0.1:31415", "", passes},
		"IPv6 loopback":      {Config{}, "[::1]:1000", "[::1]:31415", "", passes},
		"the status page":    {Config{}, here, "localhost:31415", "Origin: http://localhost:31415", passes},
		"another machine":    {Config{}, there, "127.0.0.1:31415", "", "TOKEN_REQUIRED"},
		"a proxy":            {Config{}, here, "127.0.0.1:31415", "X-Forwarded-For: 192.0.2.1", "TOKEN_REQUIRED"},
		"another origin":     {Config{}, here, "localhost:31415", "Origin: https://app.example", "ORIGIN_NOT_ALLOWED"},
		"another port":       {Config{}, here, "localhost:31415", "Origin: http://localhost:8080", "ORIGIN_NOT_ALLOWED"},
		"a stored page":      {Config{}, here, "localhost:31415", "Origin: null", "ORIGIN_NOT_ALLOWED"},
		"an allowed origin":  {Config{AllowOrigins: []string{"https://App.example:443/"}}, here, "localhost", "Origin: https://app.example", passes},
		"a rebound name":     {Config{}, here, "rebound.example:31415", "Origin: http://rebound.example:31415", "HOST_NOT_ALLOWED"},
		"a look-alike name":  {Config{}, here, "localhost.example", "", "HOST_NOT_ALLOWED"},
		"an allowed name":    {Config{AllowHosts: []string{"store.example"}}, here, "Store.example:31415", "", passes},
		"the token":          {token, there, "store.example", "Authorization: bearer secret", passes},
		"a wrong token":      {token, there, "store.example", "Authorization: Bearer secre", "INVALID_TOKEN"},
		"loopback, no token": {token, here, "localhost", "", "INVALID_TOKEN"},
		"read only":          {Config{ReadOnly: true}, here, "localhost", "", "READ_ONLY"},
	} {
		t.Run(name, func(t *testing.T) {
			c.config.Client = noClient
			request := httptest.NewRequest(http.MethodPut, "/v1/blobs", strings.NewReader("x"))
			request.RemoteAddr, request.Host = c.remote, c.host
			if name, value, ok := strings.Cut(c.header, ": "); ok {
				request.Header.Set(name, value)
			}
			recorder := httptest.NewRecorder()
			must(New(c.config)).ServeHTTP(recorder, request)
			if !strings.Contains(recorder.Body.String(), `"reason":"`+c.reason+`"`) {
				t.Errorf("got %d %s, want %s", recorder.Code, recorder.Body, c.reason)
			}
		})
	}

	s := startSite(t, nil, Config{Client: noClient, AllowOrigins: []string{"https://app.example"}})
	s.do(http.MethodOptions, "/v1/blobs", nil, "Origin: https://app.example").is(http.StatusOK, nil, "Access-Control-Allow-Methods: GET, HEAD, PUT")
	s.do(http.MethodOptions, "/v1/blobs", nil, "Origin: https://other.example").is(http.StatusOK, nil, "Access-Control-Allow-Methods: GET, HEAD")
	for _, origin := range []string{"app.example", "https://app.example/page", "null", "https://*.example"} {
		if _, err := New(Config{Client: noClient, AllowOrigins: []string{origin}}); err == nil {
			t.Errorf("%q was taken for an origin", origin)
		}
	}
}

func TestInternalErrorsStayInTheLog(t *testing.T) {
	recorder := httptest.NewRecorder()
	writeFailure(recorder, httptest.NewRequest(http.MethodGet, "/", nil), errors.New("open /private/path"))
	reply{t, recorder.Code, recorder.Header(), recorder.Body.Bytes()}.fails(http.StatusInternalServerError, reasonInternal)
	if body := recorder.Body.String(); strings.Contains(body, "private") || !strings.Contains(body, "TraceID") {
		t.Errorf("the reply is %s", body)
	}
}

func TestOpenAPIHasRealRoutesAndParameters(t *testing.T) {
	s := startSite(t, nil, Config{Client: noClient})
	var api struct {
		Paths map[string]map[string]struct{ Parameters []struct{ Name string } }
	}
	if err := yaml.Unmarshal(s.get("/v1/api").body, &api); err != nil || len(api.Paths) == 0 {
		t.Fatalf("no paths: %v", err)
	}
	fill := strings.NewReplacer("{blob_id}", unknownID, "{object_id}", "0x1")
	for path, methods := range api.Paths {
		for method := range methods {
			if got := s.do(strings.ToUpper(method), fill.Replace(path), nil); got.code == http.StatusNotFound || got.code == http.StatusMethodNotAllowed {
				t.Errorf("%s %s gives %d", method, path, got.code)
			}
		}
	}
	_, list, _ := strings.Cut(strings.TrimSpace(string(s.put("?unknown=1", nil).body)), "this route takes ")
	known, described := strings.Split(list, ", "), api.Paths["/v1/blobs"]["put"].Parameters
	for _, parameter := range described {
		if len(known) != len(described) || !strings.Contains(list, parameter.Name) {
			t.Fatalf("the route takes %v, and the file has %v", known, described)
		}
	}
}

func FuzzParseRange(f *testing.F) {
	for _, seed := range []string{"bytes=0-0", "bytes=-5", "bytes=9223372036854775807-9223372036854775807", "bytes=0-9223372036854775807"} {
		f.Add(seed, uint32(10))
		f.Add(seed, uint32(0))
	}
	f.Fuzz(func(t *testing.T, header string, size uint32) {
		if part, ok := parseRange(header, int64(size)); ok && (part.start < 0 || part.length > int64(size)-part.start) {
			t.Errorf("%q of %d bytes gave %+v", header, size, part)
		}
	})
}

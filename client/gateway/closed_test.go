package gateway

import (
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/node/devnet"
)

// askFrom makes a request from an address. A header named Host or Proto sets that instead.
func askFrom(t *testing.T, handler http.Handler, from, method, path string, headers ...string) reply {
	request, recorder := httptest.NewRequest(method, "http://127.0.0.1:31415"+path, nil), httptest.NewRecorder()
	request.RemoteAddr = from + ":5000"
	for _, header := range headers {
		switch name, value, _ := strings.Cut(header, ": "); name {
		case "Host":
			request.Host = value
		case "Proto":
			request.ProtoMajor, request.ProtoMinor, _ = http.ParseHTTPVersion(value)
		default:
			request.Header.Set(name, value)
		}
	}
	handler.ServeHTTP(recorder, request)
	return reply{t, recorder.Code, recorder.Header(), recorder.Body.Bytes()}
}

func TestWhoMayReadAClosedNetwork(t *testing.T) {
	const here, away, withToken = "127.0.0.1", "192.0.2.1", "Authorization: Bearer secret"
	basic := "Authorization: Basic " + base64.StdEncoding.EncodeToString([]byte("me:secret"))
	network := must(devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 10}))
	defer network.Close()
	remote := must(network.Dial(t.Context()))
	defer remote.Close()
	begun, resume := make(chan struct{}), make(chan struct{})
	others := http.NewServeMux()
	others.Handle("/metrics", plainText("metrics"))
	others.HandleFunc("/slow", func(w http.ResponseWriter, _ *http.Request) {
		_, _ = io.WriteString(w, "before")
		_ = http.NewResponseController(w).Flush()
		close(begun)
		<-resume
		_, _ = io.WriteString(w, "after")
	})
	plain, data := startSite(t, network, Config{Fallback: others, AllowHosts: []string{"nas.example"}}), randomBytes(100)
	guarded := startSite(t, network, Config{Fallback: others, Token: "secret", AllowHosts: []string{"nas.example"}, AllowOrigins: []string{"https://app.example"}})
	aggregator := startSite(t, network, Config{Fallback: others, ReadOnly: true, Client: func() *client.Client { return remote }})
	blob := plain.keep(data)
	if open := askFrom(t, aggregator, away, "GET", blob); open.code != http.StatusOK || !strings.Contains(open.header.Get("Cache-Control"), "public") {
		t.Fatalf("the open network gave %d and %v", open.code, open.header)
	}
	slow := must(http.NewRequest(http.MethodGet, plain.server.URL+"/slow", nil))
	slow.Header.Set("Via", "a proxy")
	download := must(plain.server.Client().Do(slow)) //nolint:bodyclose // closed on the next line
	defer download.Body.Close()
	<-begun

	if err := must(network.Node(0).Client().Account()).(*local.Account).SetClosed(t.Context(), true); err != nil {
		t.Fatal(err)
	}
	close(resume)
	if got, err := io.ReadAll(download.Body); err == nil || string(got) != "before" {
		t.Errorf("a stranger's download went on: %q, %v", got, err)
	}
	waitFor(t, "the aggregator to notice", func() bool { return askFrom(t, aggregator, away, "GET", "/metrics").code == http.StatusUnauthorized })

	for name, c := range map[string]struct {
		site    site
		from    string
		headers []string
		reason  string
	}{
		"this machine":                  {plain, here, nil, ""},
		"this machine, with no token":   {guarded, here, nil, ""},
		"this machine's aggregator":     {aggregator, here, nil, ""},
		"an allowed name":               {plain, here, []string{"Host: nas.example"}, ""},
		"a link on another site":        {plain, here, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: document"}, ""},
		"an allowed origin":             {guarded, here, []string{"Origin: https://app.example", "Sec-Fetch-Site: cross-site"}, ""},
		"the token":                     {guarded, away, []string{withToken, "Origin: https://other.example"}, ""},
		"the token as a password":       {guarded, away, []string{basic}, ""},
		"another machine":               {plain, away, nil, "TOKEN_REQUIRED"},
		"a token where there is none":   {plain, away, []string{"Authorization: Bearer "}, "TOKEN_REQUIRED"},
		"a wrong token":                 {guarded, away, []string{withToken + "s"}, "INVALID_TOKEN"},
		"a proxy":                       {guarded, here, []string{"X-Forwarded-For: " + away}, "INVALID_TOKEN"},
		"a proxy that names the scheme": {guarded, here, []string{"X-Forwarded-Proto: https"}, "INVALID_TOKEN"},
		"a proxy that keeps the name":   {guarded, here, []string{"Host: nas.example"}, "INVALID_TOKEN"},
		"a proxy that keeps the IP":     {plain, here, []string{"Host: " + away}, "TOKEN_REQUIRED"},
		"nginx as it comes":             {plain, here, []string{"Proto: HTTP/1.0"}, "TOKEN_REQUIRED"},
		"a rebound name":                {plain, here, []string{"Host: evil.example", "Origin: http://evil.example"}, "TOKEN_REQUIRED"},
		"another origin":                {plain, here, []string{"Origin: https://evil.example"}, "ORIGIN_NOT_ALLOWED"},
		"an image on another site":      {plain, here, []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Dest: image"}, "ORIGIN_NOT_ALLOWED"},
		"a password that a page rides":  {guarded, away, []string{basic, "Origin: https://evil.example"}, "ORIGIN_NOT_ALLOWED"},
	} {
		t.Run(name, func(t *testing.T) {
			for path, body := range map[string][]byte{blob: data, "/metrics": []byte("metrics")} {
				switch got := askFrom(t, c.site, c.from, "GET", path, c.headers...); c.reason {
				case "":
					got.is(http.StatusOK, body, "Cache-Control: no-store", "Cross-Origin-Resource-Policy: same-origin")
				case "ORIGIN_NOT_ALLOWED":
					got.fails(http.StatusForbidden, c.reason)
				default:
					got.fails(http.StatusUnauthorized, c.reason)
				}
			}
		})
	}
	if asks := askFrom(t, guarded, away, "GET", blob, "Accept: text/html").header["WWW-Authenticate"]; len(asks) != 1 || !strings.HasPrefix(asks[0], "Basic") { //nolint:staticcheck // the gateway spells it so
		t.Errorf("a browser is challenged with %q", asks)
	}
	askFrom(t, guarded, away, "OPTIONS", blob, "Origin: https://other.example").is(http.StatusOK, nil, "Access-Control-Allow-Headers: *, Authorization")
	askFrom(t, guarded, away, "PUT", "/v1/blobs", basic).fails(http.StatusUnauthorized, "INVALID_TOKEN")
}

func TestAGatewayIsClosedUntilItKnowsBetter(t *testing.T) {
	config := Config{Client: func() *client.Client { return nil }, Fallback: plainText("health")}
	askFrom(t, must(New(config)), "192.0.2.1", "GET", "/v1/health").fails(http.StatusServiceUnavailable, "BLOB_UNAVAILABLE")
	askFrom(t, must(New(config)), "127.0.0.1", "GET", "/v1/health").is(http.StatusOK, []byte("health"))
	config.AlwaysOpen = true
	askFrom(t, must(New(config)), "192.0.2.1", "GET", "/v1/health").is(http.StatusOK, []byte("health"))
}

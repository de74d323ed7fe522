package gateway

import (
	"bytes"
	"errors"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
)

func TestAttributesOfAStoreBecomeHeaders(t *testing.T) {
	t.Parallel()
	network := must(devnet.Start(t.Context(), devnet.Config{
		Dir: t.TempDir(), Nodes: 1, Shards: 10, Configure: func(_ int, config *node.Config) { config.Genesis.Rules = 1 },
	}))
	t.Cleanup(func() { _ = network.Close() })
	ctx, s, data := t.Context(), startSite(t, network, Config{}), []byte("<p>a page")
	c := must(s.client())
	store := func(words ...string) (*client.StoreResult, error) {
		return c.Store(ctx, bytes.NewReader(data), int64(len(data)), client.StoreOptions{Attributes: chaintest.Attributes(words...)})
	}
	if _, err := store("a", "b"); !errors.Is(err, chain.ErrNoAttributes) || len(must(c.List(ctx, true))) != 0 {
		t.Fatalf("under the first rules: %v", err)
	}
	object := must(store()).Object.ID
	path := "/v1/blobs/by-object-id/" + object.String()
	s.get(path).is(http.StatusOK, data, "Content-Type: "+utf8Text)

	// An object that is there already gets what it lacks, and keeps what it has.
	must(must(c.Account()).(*local.Account).Upgrade(ctx))
	must(store("Content-TYPE", "text/html", "x-own", "1"))
	must(store("Content-TYPE", "image/png", "link", "a\r\nX-Injected: 1", "content-language", "de"))
	if result, err := store("long", strings.Repeat("x", 4090)); !errors.Is(err, client.ErrAttributesNotSet) || result.Object.ID != object {
		t.Fatalf("with attributes that do not fit: %+v, %v", result, err)
	}
	want := chaintest.Attributes("Content-TYPE", "text/html", "x-own", "1", "link", "a\r\nX-Injected: 1", "content-language", "de")
	if got := must(c.Attributes(ctx, object)); !slices.Equal(got, want) {
		t.Fatalf("the attributes are %q", got)
	}

	s.get(path).is(http.StatusOK, data, "Content-Type: text/html", "Content-Language: de", "Link: ", "X-Injected: ", "X-Own: ", "Content-Security-Policy: sandbox")
	s.do(http.MethodHead, path, nil).is(http.StatusOK, nil, "Content-Type: text/html")
	s.get(path, "Accept: text/plain", "Range: bytes=0-2").is(http.StatusPartialContent, data[:3], "Content-Type: text/plain", "Content-Language: de")
	if failed := s.get(path, "Range: bytes=100-"); failed.code != http.StatusRequestedRangeNotSatisfiable || failed.header.Get("Content-Language") != "" {
		t.Errorf("a failure has %d and %v", failed.code, failed.header)
	}
	s.get("/v1/blobs/"+must(store()).ID.String()).is(http.StatusOK, data, "Content-Type: text/html", "Content-Language: ")
	startSite(t, network, Config{AllowedHeaders: []string{"X-OWN"}}).get(path).is(http.StatusOK, data, "X-Own: 1", "Content-Type: "+utf8Text)
	startSite(t, network, Config{AllowedHeaders: []string{}}).get(path).is(http.StatusOK, data, "Content-Type: "+utf8Text)

	// A new object has them from its registration, or is not made.
	data = []byte("another")
	if _, err := store("a", "\xff"); !errors.Is(err, chain.ErrBadAttributes) || len(must(c.List(ctx, true))) != 1 {
		t.Fatalf("with a value that is no text: %v", err)
	}
	object = must(store("content-type", "text/css")).Object.ID
	s.get("/v1/blobs/by-object-id/"+object.String()).is(http.StatusOK, data, "Content-Type: text/css")
}

func TestNoAttributeTakesOverAReply(t *testing.T) {
	for _, name := range []string{"Content-Security-Policy", "x-content-type-options", "Transfer-Encoding", "access-control-allow-origin", "a b", ""} {
		if _, err := New(Config{Client: func() *client.Client { return nil }, AllowedHeaders: []string{name}}); err == nil {
			t.Errorf("%q can be allowed", name)
		}
	}
	header := http.Header{"Etag": {"own"}, "Content-Type": nil}
	setHeaders(header, chaintest.Attributes(
		"content-security-policy", "", "X-Content-Type-Options", "", "content-length", "1", "Access-Control-Allow-Credentials", "true",
		"etag", "other", "a:b", "1", "\u212aey", "1", "", "1", "nul", "\x00", "long", strings.Repeat("x", maxAttributeHeaders),
		"content-type", "first", "CONTENT-TYPE", "second", "text", "größe\tx",
	))
	if want := (http.Header{"Etag": {"own"}, "Content-Type": {"first"}, "Text": {"größe\tx"}}); !reflect.DeepEqual(header, want) {
		t.Errorf("got %.100q", header)
	}
}

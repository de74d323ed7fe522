package node_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/codec"
)

func TestAGatewaysCacheHidesNoBadEncoding(t *testing.T) {
	t.Parallel()
	n := start(t, 4, 10)
	member := n.Node(0)
	web := must(gateway.New(gateway.Config{Client: member.Client, TempDir: t.TempDir(), Cache: gateway.CacheConfig{Size: 1 << 20, Serves: member.Serves}}))(t)
	expect := func(code int, format string, id codec.BlobID) {
		t.Helper()
		reply := httptest.NewRecorder()
		web.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, fmt.Sprintf(format, id), nil))
		if reply.Code != code || code == http.StatusNotFound && !strings.Contains(reply.Body.String(), "INVALID_BLOB") {
			t.Errorf("%s got %d %.200q, want %d", format, reply.Code, reply.Body, code)
		}
	}
	const bySlivers, whole = "/v1alpha/blobs/%s/stream", "/v1/blobs/%s"
	padded, altered := n.cheatInPadding(content(1, 5001)), n.cheat(content(2, 5000), codec.Primary, 9)
	for _, e := range []*encoding{padded, altered} {
		n.certifyWith(e, span(0, 4)...)
		expect(http.StatusOK, bySlivers, e.meta.ID())
	}
	expect(http.StatusNotFound, whole, padded.meta.ID())

	// Another reader gets this one marked invalid.
	id := altered.meta.ID()
	if expect(http.StatusOK, bySlivers, id); !member.Serves(id) {
		t.Error("the node does not say that it serves a certified blob")
	}
	_ = n.client.Read(n.ctx, id, new(strings.Builder))
	if n.awaitInvalid(id); member.Serves(id) {
		t.Error("the node says that it serves an invalid blob")
	}
	expect(http.StatusNotFound, bySlivers, id)
}

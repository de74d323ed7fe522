package folder_test

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
)

// This test of the gateway is here because it forges a manifest.
func TestAScatteredIndexPageIsAnErrorAndNoListing(t *testing.T) {
	w, dir := newWorld(t), t.TempDir()
	write(dir, "index.html", []byte("x"))
	m := w.manifest(w.store(dir, kept).ID)
	file := &m.Entries[1]
	file.Chunks, file.Size = slices.Repeat(file.Chunks, 4097), 4097
	reply := httptest.NewRecorder()
	handler := must(gateway.New(gateway.Config{Client: func() *client.Client { return w.blobs }}))
	handler.ServeHTTP(reply, httptest.NewRequest(http.MethodGet, "/v1/folders/"+w.forge(m).String()+"/", nil))
	if reply.Code != http.StatusForbidden || !strings.Contains(reply.Body.String(), "walrus read --recursive") {
		t.Errorf("got %d %s", reply.Code, reply.Body)
	}
}

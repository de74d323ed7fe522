package gateway

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/client/internal/uploadrelay"
)

func TestARefusalReachesACallerThatSendsFirst(t *testing.T) {
	t.Parallel()
	network := startOneNode(t)
	small, locked := startSite(t, network, Config{MaxBodySize: 1000}), startSite(t, network, Config{Token: "secret"})
	body := strings.Repeat("x", 8<<20) // more than the sockets can buffer
	for _, c := range []struct {
		site    site
		request string
		code    int
	}{
		{small, "PUT /v1/blobs", http.StatusRequestEntityTooLarge},
		{small, "PUT /v1/blobs?epoch=1", http.StatusBadRequest},
		{small, "POST /v1/blobs", http.StatusMethodNotAllowed},
		{small, "POST " + concatPath, http.StatusBadRequest},
		{small, "PUT /v1/store", http.StatusNotFound},
		{locked, "PUT /v1/blobs", http.StatusUnauthorized},
		{locked, "PUT /v1/quilts", http.StatusUnauthorized},
		{locked, "POST " + uploadrelay.UploadPath, http.StatusUnauthorized},
	} {
		for _, rest := range []string{
			fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body),
			fmt.Sprintf("Transfer-Encoding: chunked\r\n\r\n%x\r\n%s\r\n0\r\n\r\n", len(body), body),
		} {
			conn := c.site.dial("%s HTTP/1.1\r\nHost: localhost\r\n", c.request)
			if _, err := conn.Write([]byte(rest)); err != nil {
				t.Errorf("%s: %v", c.request, err)
				continue
			}
			code, read := begin(conn)
			if text, err := read(); code != c.code || len(text) == 0 || err != nil {
				t.Errorf("%s got %d %q and %v", c.request, code, text, err)
			}
		}
	}

	// A caller that reads first has the whole reply without sending anything, and can send only so much more.
	conn := locked.dial(putHead, 1<<40, "")
	code, read := begin(conn)
	if _, err := read(); code != http.StatusUnauthorized || err != nil {
		t.Fatalf("got %d and %v", code, err)
	}
	chunk := []byte(body)
	for sent := 0; sent < maxDrained+8*len(chunk); sent += len(chunk) {
		if _, err := conn.Write(chunk); err != nil {
			return
		}
	}
	t.Error("the gateway drains without a bound")
}

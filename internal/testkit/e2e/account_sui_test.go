//go:build interop

package e2e

import (
	"archive/tar"
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"testing"
	"testing/fstest"
)

// The status page's routes on Sui, where nothing can be kept and the command beside the node has the same account.
func TestSuiAccountRoutes(t *testing.T) {
	w := newSuiNetwork(t)
	w.found(1, w.flags(w.Endpoint))
	n := w.nodes[0]
	// ask returns the body, or the error for a status other than 200.
	ask := func(method, path string, body []byte) string {
		reply, err := n.Request(method, "/v1/account"+path, body)
		return fmt.Sprint(string(reply), err)
	}
	w.says(ask(http.MethodGet, "", nil), `"canKeep":false`, `"canName":true`, `"paid":true`)
	w.says(ask(http.MethodPut, "/blobs?keep=true", nil), "CANNOT_KEEP")
	w.says(ask(http.MethodPut, "/blobs?epochs=2&name=a.txt", []byte("paid for")), `"endEpoch":3`)

	var archive bytes.Buffer
	files := tar.NewWriter(&archive)
	if err := files.AddFS(fstest.MapFS{"in/b.txt": {Data: []byte("inner")}}); err != nil || files.Close() != nil {
		t.Fatal(err)
	}
	var tree struct{ BlobID, Link string }
	if err := json.Unmarshal(got(n.Request(http.MethodPut, "/v1/account/folders?epochs=2&name=tree", archive.Bytes())), &tree); err != nil {
		t.Fatal(err)
	}
	w.says(ask(http.MethodPost, "/blobs/"+tree.BlobID+"/extend?epochs=4", nil), "204")
	w.says(ask(http.MethodGet, "/blobs", nil), `"total":2`, `"name":"a.txt"`, `"name":"tree"`, `"endEpoch":7`)
	w.says(string(got(n.Request(http.MethodGet, tree.Link+"in/b.txt", nil))), "inner")
	w.says(n.CLI().Must("ls", "--recursive", tree.BlobID), "b.txt")

	w.says(ask(http.MethodDelete, "/blobs/"+tree.BlobID, nil), "204")
	w.says(ask(http.MethodGet, "/blobs", nil), `"total":1}`)
}

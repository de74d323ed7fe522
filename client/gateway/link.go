package gateway

import (
	"mime"
	"net/http"
	"net/url"
	"path"
	"strings"
)

// plainLink returns the path at which whoever may read can open a blob.
func plainLink(b heldBlob) string {
	id := b.object.BlobID.String()
	if b.folder != nil {
		return "/v1/folders/" + id + "/"
	} else if name := linkName(b.name); name != "" {
		return "/v1/files/" + id + "/" + name
	}
	return "/v1/blobs/" + id
}

// linkName returns a name as one element of a path, or "" if browsers would take it for a step in the path. An
// attribute can be any text.
func linkName(name string) string {
	if strings.Trim(name, ".") == "" {
		return ""
	}
	return url.PathEscape(strings.NewReplacer("/", "_", `\`, "_").Replace(name))
}

// readFile serves /v1/files/ID/NAME. A browser saves the blob under that name, and its extension gives the type.
func (g *gateway) readFile(w http.ResponseWriter, r *http.Request) error {
	id, err := parseID(r.PathValue("id"))
	if err != nil {
		return err
	}
	return g.readBlob(w, r, id, mime.TypeByExtension(path.Ext(r.PathValue("path"))))
}

package admin

import (
	"bytes"
	"crypto/rand"
	"embed"
	"net/http"
	"path"
	"strings"
)

// page has the status page, which holds no data of its own. main.js says where its parts are.
//
//go:embed page
var page embed.FS

// pagePolicy lets the page reach nothing but this server. Its scripts and styles go by a nonce, since 'self' would
// take in every stored blob.
const pagePolicy = "default-src 'none'; script-src 'nonce-{nonce}'; style-src 'nonce-{nonce}'; img-src 'self'; connect-src 'self'; " +
	"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; trusted-types 'none'"

// pageTypes does without the machine's table of types, which may be wrong.
var pageTypes = map[string]string{".css": "text/css; charset=utf-8", ".js": "text/javascript; charset=utf-8", ".svg": "image/svg+xml"}

// PagePaths returns the paths of the status page's own files. They hold no data, so anyone may load them, and the
// page can ask for the token.
func PagePaths() []string {
	paths := []string{"/"}
	files, _ := page.ReadDir("page") // it is embedded
	for _, file := range files {
		paths = append(paths, "/page/"+file.Name())
	}
	return paths
}

func servePage(w http.ResponseWriter, _ *http.Request) {
	content, _ := page.ReadFile("page/index.html") // it is embedded
	nonce := rand.Text()
	w.Header().Set("Content-Security-Policy", strings.ReplaceAll(pagePolicy, "{nonce}", nonce))
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	_, _ = w.Write(bytes.ReplaceAll(content, []byte("{nonce}"), []byte(nonce)))
}

func servePageFile(w http.ResponseWriter, r *http.Request) {
	name := r.PathValue("file")
	content, err := page.ReadFile("page/" + name)
	kind, known := pageTypes[path.Ext(name)]
	if err != nil || !known {
		http.NotFound(w, r)
		return
	}
	w.Header().Set("Content-Type", kind)
	_, _ = w.Write(content)
}

package gateway

import (
	"fmt"
	"html"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/node/devnet"
)

func TestFolders(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the folder has a link, and names that other systems refuse")
	}
	network := must(devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 4}))
	t.Cleanup(func() { _ = network.Close() })
	dir, large := t.TempDir(), randomBytes(500_000)
	files := map[string][]byte{"large.png": large, "empty": {}, "site/index.html": []byte("<p>home")}
	odd := []string{`"><script>alert(1)<script>`, "javascript:alert(1)", "a?b#c%41 &amp;", "\xff\u202e\n"}
	for _, name := range odd {
		files["odd/"+name] = []byte(name)
	}
	for i := range maxListed + 1 {
		files[fmt.Sprintf("many/%04d", i)] = nil
	}
	for name, data := range files {
		path := filepath.Join(dir, name)
		must(0, os.MkdirAll(filepath.Dir(path), 0o755))
		must(0, os.WriteFile(path, data, 0o644))
	}
	must(0, os.Symlink("large.png", filepath.Join(dir, "link")))
	folders := folder.New(network.Node(0).Client(), "")
	stored := must(folders.Store(t.Context(), dir, folder.StoreOptions{}))
	s, top := startSite(t, network, Config{}), "/v1/folders/"+stored.ID.String()

	const sandbox = "Content-Security-Policy: sandbox"
	s.get(top+"/large.png?v=2").is(http.StatusOK, large, "Content-Type: image/png", sandbox, "X-Content-Type-Options: nosniff")
	s.get(top+"/large.png", "Range: bytes=200000-").is(http.StatusPartialContent, large[200000:], "Content-Range: bytes 200000-499999/500000")
	s.get(top+"/large.png", "Range: bytes=500000-").fails(http.StatusRequestedRangeNotSatisfiable, "INVALID_BYTE_RANGE")
	s.get(top+"/large.png", "If-None-Match: "+stored.ID.String()).is(http.StatusNotModified, nil)
	s.do(http.MethodHead, top+"/large.png", nil).is(http.StatusOK, nil, "Content-Length: 500000")
	s.get(top+"/empty").is(http.StatusOK, nil, "Content-Type: application/octet-stream")
	s.get(top+"/site").is(http.StatusOK, files["site/index.html"], "Content-Type: text/html; charset=utf-8", sandbox)
	s.get(top+"/link").fails(http.StatusNotFound, "PATH_NOT_FOUND")
	s.get(top+"/site/%2e%2e/empty").fails(http.StatusNotFound, "PATH_NOT_FOUND")
	s.get("/v1/folders/"+stored.Packs[0].String()+"/").fails(http.StatusNotFound, "NOT_A_FOLDER")

	links := func(path string) (found []string) {
		page := s.get(path)
		if text := string(page.body); strings.Contains(text, "<script") || strings.Contains(text, "\u202e") || page.header.Get("Content-Security-Policy") != "sandbox" {
			t.Errorf("the listing is %v %s", page.header, text)
		}
		for _, match := range regexp.MustCompile(`href="(\./[^"]*|\?[^"]*)"`).FindAllSubmatch(page.body, -1) {
			found = append(found, strings.TrimPrefix(html.UnescapeString(string(match[1])), "./"))
		}
		return found
	}
	if got := strings.Join(links(top), " "); got != "empty large.png many/ odd/ site/" {
		t.Errorf("the top has the links %s", got)
	}
	for _, link := range links(top + "/odd/") {
		delete(files, "odd/"+string(s.get(top+"/odd/"+link).body))
	}
	for _, name := range odd {
		if files["odd/"+name] != nil {
			t.Errorf("no link leads to %q", name)
		}
	}
	if first := links(top + "/many/"); len(first) != maxListed+1 || strings.Join(links(top+"/many/"+first[maxListed]), " ") != "1000" {
		t.Errorf("the first page has %d links, and the last is %s", len(first), first[len(first)-1])
	}

	startSite(t, network, Config{Blocklist: stored.Packs[1:]}).get(top+"/large.png").fails(http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB")
	startSite(t, network, Config{MaxBlobSize: 100}).get(top+"/large.png").fails(http.StatusForbidden, reasonTooLarge)
	must(folders.Delete(t.Context(), stored.ID))
	waitFor(t, "the listing to go", func() bool { return s.get(top+"/").code == http.StatusNotFound })
}

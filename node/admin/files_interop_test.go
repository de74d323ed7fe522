//go:build interop && unix

package admin

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/node"
)

// writeFiles makes a folder of that name. A path that ends in a slash is an empty folder.
func writeFiles(t *testing.T, name string, files map[string][]byte) string {
	dir := filepath.Join(t.TempDir(), name)
	for path, content := range files {
		path = dir + "/" + path
		err := os.MkdirAll(filepath.Dir(path), 0o755)
		if !strings.HasSuffix(path, "/") {
			err = errors.Join(err, os.WriteFile(path, content, 0o644), os.Chtimes(path, time.Time{}, modified))
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

var modified = time.UnixMilli(1_700_000_000_125)

func writeFile(t *testing.T, name string, content []byte) string {
	return filepath.Join(writeFiles(t, "", map[string][]byte{name: content}), name)
}

func startLoneSite(t *testing.T, config gateway.Config) site {
	return startSite(t, siteConfig{shards: 12, names: []string{"attic"}, gateway: config})
}

// under returns the site's URL with another host name.
func (s site) under(host string) string { return strings.Replace(s.URL, "127.0.0.1", host, 1) }

func (s site) expectObjects(t *testing.T, want int) {
	t.Helper()
	if objects := must(s.client().List(t.Context(), false)); len(objects) != want {
		t.Errorf("the account has %+v, want %d objects", objects, want)
	}
}

func TestPageWorksByKeyboardWithTheTokenOverPlainHTTP(t *testing.T) {
	s := startLoneSite(t, gateway.Config{Token: "secret"})
	url := s.under("attic.test")
	b := startBrowser(t)
	b.open(url)
	b.expect("navigator.clipboard", "undefined")
	b.waitForText("#locked", "Enter the token")
	for _, wrong := range []string{"wrong", "säkert ✓"} {
		b.tabTo("Token")
		b.write(wrong)
		b.press("Enter")
		b.waitForText("#token-error", "not this node's token")
	}
	b.look("locked", phone, "dark")
	b.checkNames()
	b.write(" secret ")
	b.press("Enter")
	b.waitFor(focused + ` === "Choose files"`)

	b.eval(`$("#keep").click()`)
	b.choose("Choose files", writeFile(t, "a.txt", []byte("first")), writeFile(t, "b.txt", nil))
	b.choose("Choose a folder", writeFiles(t, "notes", map[string][]byte{"in/c.txt": []byte("third")}))
	b.waitFor(`$$("#files li").length === 3`)
	b.open(url) // the tab still has the token
	b.waitForText("#files", "Folder, 1 file")
	b.use("Copy link: a.txt")
	b.waitForText("#said", "The link is copied.")
	b.expect(focused, "Copy link: a.txt")
	link := b.clipboard()
	if !strings.HasPrefix(link, url+"/v1/files/") || get(t, s.URL+strings.TrimPrefix(link, url), http.StatusOK) != "first" {
		t.Errorf("the link is %q", link)
	}

	b.use("Keep: notes")
	b.waitForText("#files li:last-child", "Kept until you delete it")
	b.expect(focused, "notes")
	b.use("Delete: a.txt")
	b.waitForText("#ask", "Delete “a.txt”?")
	b.look("delete", desktop, "light")
	b.checkNames()
	b.press("Enter") // on Cancel
	b.use("Delete: a.txt")
	b.press("Escape")
	b.waitFor(focused + ` === "Delete: a.txt"`)
	s.expectObjects(t, 4)
	for _, name := range []string{"a.txt", "notes"} {
		b.use("Delete: " + name)
		b.use("Delete")
		b.waitFor(focused + ` === "b.txt"`)
	}
	s.expectObjects(t, 1)

	b.use("Forget the token")
	b.waitForText("#locked", "Enter the token")
	b.expect(`[sessionStorage.length, $$("#files li").length]`, "0,0")
	b.checkConduct(url)
	for _, event := range b.events {
		if bytes.Contains(bytes.ReplaceAll(event.Params, []byte(`"Walrus-Token":"secret"`), nil), []byte("secret")) {
			t.Errorf("the token is outside its header: %s %.500s", event.Method, event.Params)
		}
	}
}

func TestPageOnAClosedNetwork(t *testing.T) {
	s := startLoneSite(t, gateway.Config{Token: "secret"})
	s.closeNetwork(t)
	diary := writeFiles(t, "diary", map[string][]byte{"a": {1}})
	must(folder.New(s.client(), "").Store(t.Context(), diary, folder.StoreOptions{StoreOptions: client.StoreOptions{Keep: true, Encrypt: true}}))
	url := s.under("attic.test")
	b := startBrowser(t)
	b.open(url)
	b.waitForText("#locked", "Enter the token")
	b.waitForText("#status", "locked")
	b.look("closed", desktop, "light")
	b.drop(writeFiles(t, "site", map[string][]byte{
		"index.html": []byte(`<img src="dot.svg">`), "dot.svg": []byte(`<svg xmlns="http://www.w3.org/2000/svg" width="7" height="7"/>`),
	}))
	b.waitForText("#uploads", "This needs the node's token")
	b.tabTo("Token")
	b.write("secret")
	b.press("Enter")
	b.waitForText("#members", "attic")
	b.waitForText("#terms", "The network's members")
	b.use("Try again: site")
	b.waitFor(`$$("#files li").length === 2`)
	b.waitForText("#files li:not(:has(a))", "Encrypted")
	b.use("Copy link: site")
	b.waitForText("#said", "It works until")
	link := b.clipboard()
	b.look("closed-unlocked", desktop, "dark")
	b.use("Delete: diary")
	b.use("Delete")
	b.waitFor(focused + ` === "site"`)
	s.expectObjects(t, 2)
	b.checkConduct(url)

	b.open(link)
	b.expect(`[origin, $("img").naturalWidth]`, "null,7")
}

func TestPageStoresADroppedFolderAsItIs(t *testing.T) {
	s := startLoneSite(t, gateway.Config{})
	files := map[string][]byte{
		"empty/": nil, "nothing": nil, ".hidden": {1}, "block": make([]byte, 512), "über/日本 🐋\n.txt": []byte("text"),
		"larger than a blob": bytes.Repeat([]byte("walrus "), 600_000), strings.Repeat("long/", 30) + "name": {2},
	}
	for i := range 130 { // a browser lists 100 at a time, and the lengths of these paths cross from two digits to three
		files["many/"+strings.Repeat("n", i+1)] = fmt.Append(nil, i)
	}
	dir := writeFiles(t, "Photos & more", files)
	b := startBrowser(t)
	b.open(s.URL)
	b.waitForText("#empty", "Nothing here yet")
	b.drop(dir)
	b.waitForText("#files", "Folder, 136 files")
	b.drop(dir)
	b.waitForText("#uploads", "Already stored")
	b.expect(`$$("#files .name").map((e) => e.innerText)`, "Photos & more")

	version := must(folder.New(s.client(), "").Versions(t.Context()))[0]
	out, got := t.TempDir(), map[string][]byte{}
	must(must(folder.Open(t.Context(), s.client(), version.ID)).Extract(t.Context(), out, folder.ExtractOptions{}))
	_ = fs.WalkDir(os.DirFS(out), ".", func(path string, entry fs.DirEntry, _ error) error {
		if !entry.IsDir() {
			if got[path] = must(os.ReadFile(out + "/" + path)); !must(entry.Info()).ModTime().Equal(modified) {
				t.Errorf("%q has the time %v", path, must(entry.Info()).ModTime())
			}
		} else if len(must(os.ReadDir(out+"/"+path))) == 0 {
			got[path+"/"] = nil
		}
		return nil
	})
	if !maps.EqualFunc(got, files, bytes.Equal) || !version.Object.Kept || version.Short > 0 {
		t.Errorf("%+v has %d entries, which differ from the %d that were dropped", version, len(got), len(files))
	}
	b.checkConduct(s.URL)
	b.open(b.eval(`$("#files a").href`))
	b.waitForText("table", "larger than a blob")
}

func TestPageSearchesAndPagesAndExtendsOnTheFirstRules(t *testing.T) {
	s := startSite(t, siteConfig{shards: 12, names: []string{"attic"}, adjust: func(c *node.Config) { c.Genesis.Rules = 1 }})
	for i := range 26 {
		must(s.client().Store(t.Context(), bytes.NewReader([]byte{byte(i)}), 1, client.StoreOptions{}))
	}
	b := startBrowser(t)
	b.open(s.URL)
	b.waitForText("#terms", "records no names")
	b.waitFor(`$$("#files li").length === 25`)
	b.eval(`$("#more").click()`)
	b.waitFor(`$$("#files li").length === 26 && $("#more").hidden && document.activeElement === $("#files li:last-child a")`)

	b.eval(`[scrollTo(0, 0), $("#epochs").value = 3, $("#epochs").oninput()]`)
	b.drop(writeFiles(t, "Letters", map[string][]byte{"a": {1}}), writeFile(t, "plain.txt", []byte("nameless")))
	b.waitFor(`$$("#uploads .good").length === 2`)
	b.waitForText("#uploads", "Stored. Ends in 3 days.")
	b.tabTo("Search your files by name")
	b.write("lett")
	b.waitForText("#total", "1 result")
	b.use("Extend: Letters")
	b.look("extend", phone, "light")
	b.use("Extend")
	b.waitForText("#files", "Ends in 53 days")
	b.look("first-rules", desktop, "light")
	b.checkConduct(s.URL)
}

func TestPageSaysWhyAnUploadFails(t *testing.T) {
	s := startSite(t, siteConfig{shards: 12, names: []string{"attic"}, gateway: gateway.Config{MaxBodySize: 2 << 20}, adjust: func(c *node.Config) { c.Capacity = 1 << 20 }})
	b := startBrowser(t)
	b.open(s.URL)
	b.waitForText("#empty", "Nothing here yet")
	b.drop(writeFile(t, "film.mkv", make([]byte, 3<<20)))
	b.waitForText("#uploads .bad", "It is too large: it has 3 MiB, and this node takes up to 2 MiB")
	b.drop(writeFile(t, "scan.tiff", make([]byte, 2<<20)))
	b.waitForText("#uploads .bad", "The network is full")

	b.call("Fetch.enable", params{"patterns": []params{{"urlPattern": "*stuck.zip*"}}}, nil) // which holds that request for good
	gone := writeFile(t, "gone.txt", []byte("removed while it waits"))
	thinned := writeFiles(t, "thinned", map[string][]byte{"stays": {1}, "in/goes": {2}})
	b.drop(writeFile(t, "stuck.zip", []byte("held")), gone)
	b.choose("Choose a folder", thinned)
	b.waitForText("#uploads", "thinned")
	b.waitForText("#uploads", "Uploading: 0 B")
	if err := errors.Join(os.Remove(gone), os.Remove(thinned+"/in/goes")); err != nil {
		t.Fatal(err)
	}
	b.eval(`[window.skipped = 20e3, Date.now = () => new Date().getTime() + skipped]`)
	b.waitForText("#uploads", "the connection is slow or down")
	b.eval(`skipped = 200e3`)
	b.waitForText("#uploads .bad", "The upload stalled, and nothing was stored.")
	b.waitForText("#uploads .bad", "“gone.txt” has changed or cannot be read.")
	b.waitForText("#uploads .bad", "“in/goes” has changed or cannot be read.")
	b.eval(`scrollTo(0, 0)`)

	b.call("Fetch.disable", params{}, nil)
	b.call("Network.emulateNetworkConditions", params{"offline": false, "latency": 0, "downloadThroughput": -1, "uploadThroughput": 20_000}, nil)
	b.drop(writeFile(t, "slow.zip", make([]byte, 1<<20)), writeFile(t, "later.txt", []byte("later")))
	b.waitForText("#uploads", "left")
	b.look("uploading", desktop, "light")
	b.look("uploading-phone", phone, "dark")
	b.checkNames()
	b.use("Cancel all")
	b.waitForText("#uploads", "Cancelled. Nothing was stored.")

	b.use("Try again: slow.zip")
	b.waitFor(`$("#uploads progress:not([hidden])")?.value > 0`)
	_ = s.Listener.Close() // or the browser would send it again
	s.CloseClientConnections()
	b.waitForText("#uploads .bad", "The connection to the node broke off. Nothing was stored.")
	b.waitForText("#notices", "The node does not answer")
	b.look("errors", desktop, "light")
	if stored := must(s.client().Stored(t.Context())); len(stored) > 0 {
		t.Errorf("the account has %+v", stored)
	}
	b.checkConduct(s.URL)
}

func TestPageRunsNothingOfOthers(t *testing.T) {
	const name = `<img src=x onerror="alert(1)">`
	s := startSite(t, siteConfig{shards: 12, names: []string{name, "<b>bold</b>"}, gateway: gateway.Config{AllowOrigins: []string{"*"}}})
	b := startBrowser(t)
	b.open(s.URL)
	b.waitFor(`$$("#members .good").length === 2`)
	b.waitForText("#empty", "Nothing here yet")
	long := strings.Repeat("w", 250)
	b.drop(writeFile(t, name+"?#%41.html", []byte(`<title>inert</title><script>document.title = "ran"</script>`)),
		writeFile(t, "photo\u202egpj.js", []byte(`document.title = "ran"`)), writeFile(t, long, nil), writeFiles(t, "x<b>&amp;", map[string][]byte{"a": {1}}))
	b.waitFor(`$$("#files li").length === 4`)
	b.expect(`$$("#files .name, #members bdi").map((e) => e.textContent).join(" | ")`, name+"?#%41.html | photo\ufffdgpj.js | "+long+" | x<b>&amp; | <b>bold</b> | "+name)
	b.use("Delete: " + name + "?#%41.html")
	b.waitForText("#ask", name)
	b.expect(`$$("main :is(img, b), h1 img, dialog img, #said img").length`, "0")
	b.press("Escape")
	b.look("hostile", phone, "light")
	b.checkConduct(s.URL)

	// What a page could do to the account, if it ran a script. One that is let through changes the count of objects.
	stored := b.eval(`$("#files a").href`)
	attempts := fmt.Sprintf(`((account, id) => Promise.all([
		fetch(account + "/blobs"), fetch(account + "/blobs/" + id, { method: "DELETE" }), fetch(account + "/blobs?keep=true", { method: "PUT", body: "x" }),
	].map((reply) => reply.then((r) => r.status, () => "blocked"))))(%%q + "/v1/account", %q)`, strings.Split(stored, "/")[5])
	b.open(stored)
	b.expect(`[document.title, origin, (() => { try { return sessionStorage.length } catch (e) { return e.name } })()]`, "inert,null,SecurityError")
	b.expect(fmt.Sprintf(attempts, s.URL), "blocked,blocked,blocked")
	rebound := s.under("rebound.test")
	b.open(rebound)
	b.waitForText("#locked", "does not know this address")
	b.expect(fmt.Sprintf(attempts, rebound), "403,403,403")
	other := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<!doctype html>") }))
	defer other.Close()
	b.open(other.URL)
	b.expect(fmt.Sprintf(attempts, s.URL), "blocked,blocked,blocked")
	s.expectObjects(t, 5)
}

//go:build interop && unix

package admin

import (
	"bytes"
	"encoding/json"
	"flag"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/protocols"
)

var screenshots = flag.String("screenshots", "", "save pictures of the page in this directory")

func (b *browser) screenshot(name string, width int, scheme string) {
	if *screenshots == "" {
		return
	}
	resize := func(height int) {
		b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
	}
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	resize(400)
	resize(must(strconv.Atoi(b.eval("document.documentElement.scrollHeight"))))
	var picture struct{ Data []byte }
	b.call("Page.captureScreenshot", params{}, &picture)
	if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), picture.Data, 0o600); err != nil {
		b.t.Fatal(err)
	}
}

// drop drags a file onto the drop zone.
func (b *browser) drop(name string, content []byte) {
	path := filepath.Join(b.t.TempDir(), name)
	if err := os.WriteFile(path, content, 0o600); err != nil {
		b.t.Fatal(err)
	}
	var box struct{ X, Y float64 }
	b.eval(`document.getElementById("drop").scrollIntoView()`)
	_ = json.Unmarshal([]byte(b.eval(`JSON.stringify(document.getElementById("drop").getBoundingClientRect())`)), &box)
	for _, step := range []string{"dragEnter", "dragOver", "drop"} {
		b.call("Input.dispatchDragEvent", params{
			"type": step, "x": box.X + 20, "y": box.Y + 20, "data": params{"items": []params{}, "files": []string{path}, "dragOperationsMask": 1},
		}, nil)
	}
}

func TestPageShowsTheNetworkAndStoresAFile(t *testing.T) {
	network, url := startSite(t, 1000, "", "attic", "basement", "garage", "office", "studio")
	b := startBrowser(t)
	b.call("Page.navigate", params{"url": url}, nil)
	b.waitFor(`document.querySelectorAll("#members .good").length === 5`)
	if got := b.eval(`[document.querySelectorAll("#map rect").length, ...["name", "status", "shards", "epoch"].map((id) => document.getElementById(id).textContent)]`); got != "1000,attic,active,200 shards,1" {
		t.Errorf("the page shows %s", got)
	}

	content := bytes.Repeat([]byte("walrus "), 500_000)
	b.drop("holiday.jpg", content)
	b.waitFor(`document.querySelector("#uploads li")?.textContent.includes("kept until it is deleted")`)
	if got := get(t, b.eval(`document.querySelector("#uploads a").href`), http.StatusOK); got != string(content) {
		t.Errorf("the link gives %d other bytes", len(got))
	}
	b.waitFor(`[...document.querySelectorAll("#members td")].filter((cell) => cell.textContent.endsWith("MiB")).length === 5`)
	b.call("Input.dispatchMouseEvent", params{"type": "mouseMoved", "x": 0, "y": 0}, nil)
	b.screenshot("status", 1160, "light")

	b.waitFor(`document.getElementById("reads").textContent.includes("any 3 nodes") && document.getElementById("notices").textContent === ""`)

	_ = network.StopNode(3)
	b.waitFor(`/any 2 nodes.*would survive 3.*no answer: office/s.test(document.getElementById("reads").textContent)`)
	b.waitFor(`document.querySelectorAll("#map .down rect").length === 200 && document.getElementById("map-note").textContent.startsWith("800 of 1000")`)
	b.screenshot("dark", 1160, "dark")
	b.screenshot("narrow", 400, "light")

	b.eval(`document.getElementById("keep").click()`)
	b.drop("note.txt", []byte("for a while"))
	b.waitFor(`document.querySelector("#uploads li").textContent.includes("expires when epoch 54")`)

	for _, event := range b.events {
		var sent struct{ Request struct{ URL string } }
		_ = json.Unmarshal(event.Params, &sent)
		outside := event.Method == "Network.requestWillBeSent" && !strings.HasPrefix(sent.Request.URL, url+"/") && !strings.HasPrefix(sent.Request.URL, "data:")
		if outside || event.Method == "Runtime.exceptionThrown" || bytes.Contains(event.Params, []byte(`"level":"error"`)) {
			t.Errorf("%s: %.500s", event.Method, event.Params)
		}
	}
}

func TestPageRunsNothingOfOthers(t *testing.T) {
	const name = `<img src=x onerror="alert(1)">`
	_, url := startSite(t, 12, "secret", name, "<b>bold</b>")
	b := startBrowser(t)
	b.call("Page.navigate", params{"url": url}, nil)
	b.waitFor(`document.querySelectorAll("#members .good").length === 2`)
	if got := b.eval(`[document.querySelectorAll("main img, main b, h1 img").length, ...[...document.querySelectorAll("#members bdi")].map((e) => e.textContent)]`); got != "0,<b>bold</b>,"+name {
		t.Errorf("the names became %s", got)
	}

	stored := []byte(`<title>inert</title><script>document.title = "ran"</script>`)
	b.drop("page.html", stored)
	b.waitFor(`!document.getElementById("token-field").hidden`)
	b.eval(`document.getElementById("token").value = "secret"`)
	b.drop("page.html", stored)
	b.waitFor(`document.querySelector("#uploads a") !== null`)

	// The gateway calls a blob HTML only if the request does.
	b.call("Network.setExtraHTTPHeaders", params{"headers": params{"Content-Type": "text/html"}}, nil)
	b.call("Page.navigate", params{"url": b.eval(`document.querySelector("#uploads a").href`)}, nil)
	b.waitFor(`location.pathname.startsWith("/v1/blobs/") && document.readyState === "complete"`)
	if got := b.eval(`[document.title, origin]`); got != "inert,null" {
		t.Errorf("a stored page has the title and origin %s", got)
	}
}

func TestPageShowsTroubles(t *testing.T) {
	network, _ := startSite(t, 12, "", "attic")
	n := network.Node(0)
	server := httptest.NewServer(must(New(Config{Client: n.Client, Metrics: prometheus.NewRegistry(), Health: func() protocols.Health {
		h := troubledHealth()
		h.PeerID = n.Host().ID().String()
		return h
	}})))
	defer server.Close()
	b := startBrowser(t)
	b.call("Page.navigate", params{"url": server.URL}, nil)
	b.waitFor(`document.getElementById("status").textContent === "forked" && document.getElementById("reads").textContent !== ""`)
	notices := b.eval(`document.getElementById("notices").textContent`)
	for _, want := range []string{
		"<img src=x> the way out", "2 certified blobs from the network, among them <b>id</b>", "This node: full", "5.86 KiB of 5 blobs", "<b>look</b> <i>here</i>",
		"7 blobs (7.81 KiB) will expire within 7 epochs, the first when epoch 3 begins, about ", "walrus keep",
	} {
		if !strings.Contains(notices, want) {
			t.Errorf("the notices lack %q: %s", want, notices)
		}
	}
	if got := b.eval(`document.querySelectorAll("#notices :is(b, i, img)").length`); got != "0" {
		t.Errorf("the texts became %s elements", got)
	}
	b.screenshot("troubles", 1160, "light")
}

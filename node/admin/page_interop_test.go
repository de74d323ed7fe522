//go:build interop && unix

package admin

import (
	"bytes"
	"encoding/json"
	"flag"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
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
	b.waitFor(`document.querySelector("#uploads li")?.textContent.includes("epoch 54")`)
	if got := get(t, b.eval(`document.querySelector("#uploads a").href`), http.StatusOK); got != string(content) {
		t.Errorf("the link gives %d other bytes", len(got))
	}
	b.waitFor(`[...document.querySelectorAll("#members td")].filter((cell) => cell.textContent.endsWith("MiB")).length === 5`)
	b.call("Input.dispatchMouseEvent", params{"type": "mouseMoved", "x": 0, "y": 0}, nil)
	b.screenshot("status", 1160, "light")

	_ = network.StopNode(3)
	b.waitFor(`document.querySelectorAll("#map .down rect").length === 200 && document.getElementById("map-note").textContent.startsWith("800 of 1000")`)
	b.screenshot("dark", 1160, "dark")
	b.screenshot("narrow", 400, "light")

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

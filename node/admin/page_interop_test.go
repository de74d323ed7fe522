//go:build interop && unix

package admin

import (
	"bytes"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/protocols"
)

// The picture that this test calls status is docs/status.png.
func TestPageShowsTheNetworkAndStoresWhatIsDropped(t *testing.T) {
	s := startSite(t, siteConfig{shards: 1000, names: []string{"attic", "basement", "garage", "office", "studio"}})
	b := startBrowser(t)
	b.open(s.URL)
	b.waitFor(`$$("#members .good").length === 5`)
	b.expect(`[$$("#map rect").length, ...$$("#name, #status, #shards, #epoch").map((e) => e.textContent)]`, "1000,attic,active,200 shards,1")
	b.waitForText("#empty", "Nothing here yet")
	b.look("empty", desktop, "light")

	content := bytes.Repeat([]byte("walrus "), 500_000)
	recipes := writeFiles(t, "Recipes", map[string][]byte{"bread.txt": content[:4000], "cakes/lemon.txt": content[:90_000]})
	b.drop(writeFile(t, "holiday.jpg", content), recipes)
	b.waitFor(`$$("#uploads .good").length === 2`)
	b.waitForText("#uploads li", "Stored. Kept until you delete it.")
	if got := get(t, b.eval(`$("#uploads a").href`), http.StatusOK); got != string(content) {
		t.Errorf("the link gives %d other bytes", len(got))
	}
	b.eval(`$("#keep").click()`)
	b.drop(writeFile(t, "Walking tour.pdf", content[:210_000]))
	b.waitForText("#files li", "Ends in 53 days")
	b.eval(`$("#keep").click()`)
	b.look("stored", desktop, "light")

	b.open(s.URL)
	b.waitFor(`$$("#files li").length === 3 && $$("#members td").filter((cell) => cell.textContent.endsWith("MiB")).length === 5`)
	b.expect(`$$("#files .name").map((e) => e.innerText)`, "holiday.jpg,Recipes,Walking tour.pdf")
	b.waitFor(`$("#reads").textContent.includes("any 3 nodes") && $("#notices").textContent === ""`)
	b.look("status", desktop, "light")
	b.checkNames()

	_ = s.network.StopNode(3)
	b.waitFor(`/any 2 nodes.*would survive 3.*no answer: office/s.test($("#reads").textContent)`)
	b.waitFor(`$$("#map .down rect").length === 200 && $("#map-note").textContent.startsWith("800 of 1000")`)
	b.look("dark", desktop, "dark")
	b.look("phone", phone, "light")

	_ = s.network.StopNode(4)
	b.drop(writeFile(t, "late.txt", []byte("no quorum")))
	b.waitForText("#uploads .bad", "Too few of the network's nodes answer")
	b.checkConduct(s.URL)
}

func TestPageShowsTroubles(t *testing.T) {
	n := startSite(t, siteConfig{shards: 12, names: []string{"attic"}}).network.Node(0)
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
	b.look("troubles", desktop, "light")
}

package admin

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/protocols"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func waitFor(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

type siteConfig struct {
	shards  int
	names   []string
	gateway gateway.Config
	// adjust, if set, changes each node's configuration.
	adjust func(*node.Config)
}

type site struct {
	*httptest.Server
	network *devnet.Network
}

// startSite serves the first of some named nodes as walrusd does.
func startSite(t *testing.T, config siteConfig) site {
	metrics := prometheus.NewRegistry()
	network := must(devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: len(config.names), Shards: config.shards, Configure: func(i int, c *node.Config) {
		if c.Name = config.names[i]; i == 0 {
			c.Metrics = metrics
		}
		if config.adjust != nil {
			config.adjust(c)
		}
	}}))
	t.Cleanup(func() { _ = network.Close() })
	n, g := network.Node(0), config.gateway
	g.Client, g.TempDir, g.Metrics, g.ManageAccount, g.PublicPaths = n.Client, t.TempDir(), metrics, true, PagePaths()
	g.Fallback = must(New(Config{Health: n.Health, Client: n.Client, Metrics: metrics}))
	server := httptest.NewServer(must(gateway.New(g)))
	t.Cleanup(server.Close)
	return site{server, network}
}

// closeNetwork does what `walrus access closed` does.
func (s site) closeNetwork(t *testing.T) {
	t.Helper()
	if err := must(s.client().Account()).(*local.Account).SetClosed(t.Context(), true); err != nil {
		t.Fatal(err)
	}
	waitFor(t, "the network to close", func() bool { return must(s.client().Chain().State(t.Context())).Closed })
}

func (s site) client() *client.Client { return s.network.Node(0).Client() }

func get(t *testing.T, url string, code int) string {
	t.Helper()
	response, err := http.Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if response.StatusCode != code {
		t.Fatalf("%s gave %s", url, response.Status)
	}
	return string(must(io.ReadAll(response.Body)))
}

func getJSON[T any](t *testing.T, url string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(get(t, url, http.StatusOK)), &value); err != nil {
		t.Fatal(err)
	}
	return value
}

func TestRunningNode(t *testing.T) {
	s := startSite(t, siteConfig{shards: 12, names: []string{"a", "b", "c"}})
	network, url := s.network, s.URL
	if health := getJSON[protocols.Health](t, url+"/v1/health"); health.Status != protocols.Active || health.Shards != 4 {
		t.Errorf("health is %+v", health)
	}
	for _, file := range regexp.MustCompile(`(?:src|href)="([^"#]+)"`).FindAllStringSubmatch(get(t, url+"/", http.StatusOK), -1) {
		get(t, url+"/"+file[1], http.StatusOK)
	}

	get(t, url+"/v1/blobs/nonsense", http.StatusBadRequest)
	metrics := get(t, url+"/metrics", http.StatusOK)
	for _, line := range []string{`walrus_node_status{status="active"} 1`, "walrus_shards 4", "walrus_committee_members 3", "walrus_chain_stalled 0"} {
		if !strings.Contains(metrics, "\n"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
	for _, name := range regexp.MustCompile(`walrus_\w+`).FindAllString(string(must(os.ReadFile("../../docs/alerts.yml"))), -1) {
		// That one appears with the first request from a peer.
		if name != "walrus_requests_total" && !strings.Contains(metrics, "# TYPE "+name+" ") {
			t.Errorf("an alert uses %s, which is not a metric", name)
		}
	}

	_ = network.StopNode(2)
	var (
		members    []member
		assessment *survey.Assessment
	)
	waitFor(t, "the members to be asked", func() bool {
		view := getJSON[overview](t, url+"/page/overview").Network
		members, assessment = view.Members, view.Assessment
		return members[0].Answer != nil && members[0].Answer.Status == "active" && members[1].Answer.Status == "active"
	})
	if c := members[2]; c.Name != "c" || len(c.Shards) != 4 || c.Answer.Error == "" {
		t.Errorf("the stopped member is shown as %+v, %+v", c, c.Answer)
	}
	if reads := assessment.Reads; reads.Shards != 8 || !slices.Equal(reads.Why, []string{"no answer: c (4 shards)"}) || assessment.Unreadable != "" {
		t.Errorf("the network is assessed as %+v", assessment)
	}
}

func TestClosedNetworkShowsOthersOnlyTheEmptyPageAndItsLinks(t *testing.T) {
	s := startSite(t, siteConfig{shards: 4, names: []string{"attic"}, gateway: gateway.Config{Token: "secret"}})
	id := must(s.client().Store(t.Context(), strings.NewReader("private"), 7, client.StoreOptions{})).ID.String()
	s.closeNetwork(t)
	fromAfar := func(path, token string) *httptest.ResponseRecorder {
		request, got := httptest.NewRequest(http.MethodGet, path, nil), httptest.NewRecorder()
		request.Header.Set("Walrus-Token", token)
		s.Config.Handler.ServeHTTP(got, request)
		return got
	}
	var list struct{ Blobs []struct{ Link string } }
	if got := fromAfar("/v1/account/blobs", "secret"); json.Unmarshal(got.Body.Bytes(), &list) != nil || len(list.Blobs) != 1 {
		t.Fatalf("the list is %s", got.Body)
	}
	link := list.Blobs[0].Link
	if got := fromAfar(link, ""); got.Body.String() != "private" || got.Header().Get("Cache-Control") != "no-store" {
		t.Errorf("%s gave %v %s", link, got.Header(), got.Body)
	}
	for _, path := range []string{"/", "/page/main.js", "/page/status.css", "/page/icon.svg"} {
		if got := fromAfar(path, ""); got.Code != http.StatusOK || strings.Contains(got.Body.String(), "attic") {
			t.Errorf("%s gave %d %.200s", path, got.Code, got.Body)
		}
	}
	for _, path := range []string{
		"/page/overview", "/v1/health", "/v1/account/blobs", "/v1/files/" + id + "/a", "/v1/tickets/" + id + "/a", "/v1/tickets/../blobs/" + id, "/v1/tickets/%2e%2e/health",
	} {
		if got := fromAfar(path, ""); got.Code != http.StatusUnauthorized {
			t.Errorf("%s gave %d %.200s", path, got.Code, got.Body)
		}
	}
}

// troubledHealth has every trouble at once, and markup in each text of a node's own.
func troubledHealth() protocols.Health {
	h := protocols.Health{
		Name: "attic", Status: protocols.Active, Addrs: []string{}, MissingBlobs: 4, MissingShards: 3, UnreadableBlobs: 2, Warnings: []string{"<b>look</b> `<i>here</i>`"},
		SetAside: protocols.SetAsideHealth{Blobs: 5, Bytes: 6000, UnlistedBlobs: 5, UnlistedBytes: 6000},
		Expiring: protocols.ExpiringHealth{Blobs: 7, Bytes: 8000, FirstEpoch: 3},
	}
	h.Healing.Next = []protocols.MissingBlob{{BlobID: "<b>id</b>", Unreadable: true}}
	h.Disk.Full, h.Chain.Fork = true, "<img src=x> the way out"
	return h
}

func TestTroublesHaveMetrics(t *testing.T) {
	server := httptest.NewServer(must(New(Config{Health: troubledHealth, Client: func() *client.Client { return nil }, Metrics: prometheus.NewRegistry()})))
	defer server.Close()
	metrics := get(t, server.URL+"/metrics", http.StatusOK)
	for _, line := range []string{
		"missing_shards 3", "unreadable_blobs 2", "set_aside_blobs 5", "set_aside_bytes 6000", "expiring_blobs 7", "expiring_bytes 8000", "full 1", "chain_forked 1", "warnings 1",
	} {
		if !strings.Contains(metrics, "\nwalrus_"+line+"\n") {
			t.Errorf("the metrics lack %s", line)
		}
	}
}

func TestPageRunsOnlyItsOwnScripts(t *testing.T) {
	handler := must(New(Config{Health: troubledHealth, Client: func() *client.Client { return nil }, Metrics: prometheus.NewRegistry()}))
	nonces := map[string]bool{}
	for range 2 {
		got := httptest.NewRecorder()
		handler.ServeHTTP(got, httptest.NewRequest(http.MethodGet, "/", nil))
		policy := got.Header().Get("Content-Security-Policy")
		nonce := regexp.MustCompile(`^default-src 'none'; script-src 'nonce-(\w{26})';`).FindStringSubmatch(policy)
		if nonce == nil || nonces[nonce[1]] || !strings.Contains(got.Body.String(), `nonce="`+nonce[1]+`"`) {
			t.Fatalf("the policy is %s", policy)
		}
		nonces[nonce[1]] = true
	}
}

func TestStartingNode(t *testing.T) {
	server := httptest.NewServer(must(New(Config{
		Health:  func() protocols.Health { return protocols.Health{Status: protocols.Starting} },
		Client:  func() *client.Client { return nil },
		Metrics: prometheus.NewRegistry(),
	})))
	defer server.Close()
	if view := getJSON[overview](t, server.URL+"/page/overview"); view.Node.Status != protocols.Starting || view.Network != nil {
		t.Errorf("the overview is %+v", view)
	}
	if metrics := get(t, server.URL+"/metrics", http.StatusOK); !strings.Contains(metrics, `{status="starting"} 1`) || strings.Contains(metrics, "walrus_disk_free_bytes") {
		t.Errorf("the metrics are:\n%s", metrics)
	}
}

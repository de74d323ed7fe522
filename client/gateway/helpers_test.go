package gateway

import (
	"bytes"
	"encoding/json"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/devnet"
)

const (
	testShards = 40
	unknownID  = "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func randomBytes(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(size), byte(size >> 8), byte(size >> 16)}).Read(data)
	return data
}

func waitFor(t *testing.T, what string, condition func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !condition(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func startNetwork(t *testing.T) *devnet.Network {
	t.Helper()
	return startNetworkOn(t, chain.VotingRules)
}

func startNetworkOn(t *testing.T, rules uint32) *devnet.Network {
	t.Helper()
	network, err := devnet.Start(t.Context(), devnet.Config{
		Dir: t.TempDir(), Nodes: 4, Shards: testShards, Configure: func(_ int, c *node.Config) { c.Genesis.Rules = rules },
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = network.Close() })
	return network
}

// site is a gateway on a loopback socket.
type site struct {
	*gateway
	t      *testing.T
	server *httptest.Server
}

// startSite uses node 0's client, unless config has one.
func startSite(t *testing.T, network *devnet.Network, config Config, adjust ...func(*gateway)) site {
	if config.TempDir = t.TempDir(); config.Client == nil {
		config.Client = network.Node(0).Client
	}
	g := must(New(config)).(*gateway)
	for _, change := range adjust {
		change(g)
	}
	server := httptest.NewServer(g)
	if g.cache != nil {
		t.Cleanup(g.cache.Close)
	}
	t.Cleanup(server.Close)
	return site{g, t, server}
}

type reply struct {
	t      *testing.T
	code   int
	header http.Header
	body   []byte
}

// do sends a request with headers of the form "Name: value".
func (s site) do(method, path string, body io.Reader, headers ...string) reply {
	s.t.Helper()
	request := must(http.NewRequest(method, s.server.URL+path, body))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	response, err := s.server.Client().Do(request)
	if err != nil {
		s.t.Fatal(err)
	}
	defer response.Body.Close()
	return reply{s.t, response.StatusCode, response.Header, must(io.ReadAll(response.Body))}
}

func (s site) get(path string, headers ...string) reply {
	s.t.Helper()
	return s.do(http.MethodGet, path, nil, headers...)
}

func (s site) put(query string, data []byte, headers ...string) reply {
	s.t.Helper()
	return s.do(http.MethodPut, "/v1/blobs"+query, bytes.NewReader(data), headers...)
}

// keep stores data, and returns its path.
func (s site) keep(data []byte) string {
	s.t.Helper()
	return "/v1/blobs/" + s.put("", data).stored().NewlyCreated.BlobObject.BlobID.String()
}

func (r reply) stored() (stored StoreReply) {
	r.t.Helper()
	if err := json.Unmarshal(r.body, &stored); err != nil || r.code != http.StatusOK {
		r.t.Fatalf("the store got %d %s (%v)", r.code, r.body, err)
	}
	return stored
}

func (r reply) is(code int, body []byte, headers ...string) {
	r.t.Helper()
	if r.code != code || !bytes.Equal(r.body, body) {
		r.t.Errorf("got %d with %d bytes (%.200q), want %d with %d bytes", r.code, len(r.body), r.body, code, len(body))
	}
	for _, header := range headers {
		if name, want, _ := strings.Cut(header, ": "); r.header.Get(name) != want {
			r.t.Errorf("%s is %q, want %q", name, r.header.Get(name), want)
		}
	}
}

// fails checks for a JSON error with that reason or, with none, a plain one.
func (r reply) fails(code int, reason string) {
	r.t.Helper()
	var parsed errorReply
	got := ""
	if json.Unmarshal(r.body, &parsed) == nil && parsed.Error.Code == code && parsed.Error.Status != "" {
		got = parsed.Error.Details[0].Reason
	}
	if r.code != code || got != reason || strings.HasPrefix(r.header.Get("Content-Type"), "text/plain") != (reason == "") {
		r.t.Errorf("got %d %.300s, want %d %s", r.code, r.body, code, reason)
	}
}

package serve_test

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/serve"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/protocols"
)

// exchange is a line of testdata/node-api.jsonl. The first line has only the fields from BlobID on.
type exchange struct {
	Flow, Method, Path, Authorization string
	Node, Status                      int
	Request                           hexBytes        `json:"request_hex"`
	Response                          hexBytes        `json:"response_hex"`
	JSON                              json.RawMessage `json:"response_json"`
	Metadata                          hexBytes        `json:"metadata_hex"`

	BlobID  codec.BlobID `json:"blob_id"`
	Blob    hexBytes     `json:"blob_hex"`
	Members []struct {
		Node   int
		Shards []codec.ShardIndex
		Secret hexBytes `json:"bls_secret_hex"`
	}
}

type hexBytes []byte

func (h *hexBytes) UnmarshalText(text []byte) (err error) {
	*h, err = hex.DecodeString(string(text))
	return err
}

type idleDisputes struct{}

func (idleDisputes) Record(codec.BlobID) error     { return nil }
func (idleDisputes) Collect(protocols.Attestation) {}

// apiNode is one member's API on a loopback port.
type apiNode struct {
	*testkit.Member
	t    *testing.T
	url  string
	http *http.Client
}

func serveAPI(t *testing.T, m *testkit.Member) apiNode {
	api := serve.NewAPI(serve.New(serve.Config{
		Key: m.Key, Custodian: m.Custodian, Follower: m.Follower, Writer: m.Writer, Priority: m.Writer.Priority,
		Healer: idleHealer{}, Disputes: idleDisputes{}, Served: new(atomic.Int64),
		Report: func() protocols.Health { return protocols.Health{Status: protocols.Active, Epoch: 1} },
	}), func(context.Context, codec.BlobID) (*codec.Metadata, error) { return nil, errors.ErrUnsupported })
	key := testkit.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	certificate := testkit.Must(nodeapi.ParseCertificate(testkit.Must(nodeapi.SelfSigned(key, []string{"127.0.0.1"})), key))
	listener := testkit.Must(net.Listen("tcp", "127.0.0.1:0"))
	server := nodeapi.Serve(listener, nodeapi.ServerConfig{Service: api, Key: m.Key.Public(), Certificate: func() *tls.Certificate { return certificate }})
	t.Cleanup(func() { server.Close(); api.Close() })
	trusted := x509.NewCertPool()
	trusted.AddCert(certificate.Leaf)
	transport := &http.Transport{TLSClientConfig: &tls.Config{RootCAs: trusted}, ForceAttemptHTTP2: true}
	return apiNode{m, t, "https://" + listener.Addr().String(), &http.Client{Transport: transport}}
}

func (n apiNode) do(method, path string, body []byte, headers ...string) (int, []byte) {
	n.t.Helper()
	request := testkit.Must(http.NewRequestWithContext(n.t.Context(), method, n.url+path, bytes.NewReader(body)))
	for pair := range slices.Chunk(headers, 2) {
		request.Header.Set(pair[0], pair[1])
	}
	reply, err := n.http.Do(request)
	testkit.Check(n.t, err)
	defer reply.Body.Close()
	if reply.Header.Get("Access-Control-Allow-Origin") != "*" {
		n.t.Errorf("a browser could not read the answer to %s %s", method, path)
	}
	return reply.StatusCode, testkit.Must(io.ReadAll(reply.Body))
}

// want checks a reply's status, and that its body has the words.
func (n apiNode) want(status int, words, method, path string, body []byte, headers ...string) {
	n.t.Helper()
	if got, reply := n.do(method, path, body, headers...); got != status || !strings.Contains(string(reply), words) {
		n.t.Errorf("%s %.150s gave %d %.400q, want %d with %q", method, path, got, reply, status, words)
	}
}

// recording is the network of the vectors, before their blob is registered.
type recording struct {
	*testkit.Chain
	setup     exchange
	exchanges []exchange
	// nodes are by the vectors' numbers.
	nodes  map[int]apiNode
	shards []codec.ShardSet
	path   string
}

func newRecording(t *testing.T) *recording {
	t.Parallel()
	r := &recording{nodes: map[int]apiNode{}}
	for line := range bytes.Lines(testkit.Must(os.ReadFile("testdata/node-api.jsonl"))) {
		var e exchange
		testkit.Check(t, json.Unmarshal(line, &e))
		r.exchanges = append(r.exchanges, e)
	}
	r.setup, r.exchanges, r.path = r.exchanges[0], r.exchanges[1:], "/v1/blobs/"+r.exchanges[0].BlobID.String()
	var keys []*chain.SecretKey
	for _, m := range r.setup.Members {
		keys, r.shards = append(keys, testkit.Must(chain.ParseSecretKey(m.Secret))), append(r.shards, codec.NewShardSet(m.Shards...))
	}
	var members []*testkit.Member
	r.Chain, members = testkit.NewWith(t, keys, r.shards)
	for i, m := range r.setup.Members {
		r.nodes[m.Node] = serveAPI(t, members[i])
	}
	return r
}

func (r *recording) register(object chain.ObjectID, deletable bool) {
	r.Emit(chain.BlobRegistered{BlobID: r.setup.BlobID, Object: object, Size: int64(len(r.setup.Blob)), End: 3, Deletable: deletable})
}

func (r *recording) flow(name string) []exchange {
	return slices.DeleteFunc(slices.Clone(r.exchanges), func(e exchange) bool { return e.Flow != name })
}

// puts returns a node's metadata and slivers, as the official client sent them.
func (r *recording) puts(node int) []exchange {
	return slices.DeleteFunc(r.flow("write"), func(e exchange) bool { return e.Node != node || e.Status != http.StatusCreated })
}

func (r *recording) replay(t *testing.T, exchanges ...exchange) {
	t.Helper()
	if len(exchanges) == 0 {
		t.Fatal("the vectors have no such exchange")
	}
	for _, e := range exchanges {
		status, body := r.nodes[e.Node].do(e.Method, e.Path, e.Request, "Authorization", e.Authorization)
		want := []byte(e.Response)
		if e.JSON != nil {
			want = append(slices.Clone(e.JSON), '\n')
		}
		if status != e.Status || !bytes.Equal(body, want) {
			t.Errorf("%s %s gave %d\n%q, want %d\n%q", e.Method, e.Path, status, body, e.Status, want)
		}
	}
}

func TestTheRecordedExchangesGetTheSameAnswers(t *testing.T) {
	r := newRecording(t)
	write := r.flow("write")
	refused := slices.IndexFunc(write, func(e exchange) bool { return e.Status == http.StatusBadRequest })
	r.nodes[0].want(400, `"details":[{"@type":"ErrorInfo","reason":"NOT_REGISTERED","domain":"storage.walrus.space","metadata":{}}]`, "PUT", write[refused].Path, write[refused].Request)
	r.register(chain.ObjectID{9}, false)
	r.replay(t, slices.Delete(write, refused, refused+1)...)

	// A second object that reaches the same end later does not change the event, though its ID is lower.
	var event chain.EventID
	testkit.Check(t, event.Transaction.UnmarshalText([]byte("DftVstC47hfiuqL8AifD5ezpisUsr1UYuaAXouUiLHC9")))
	r.EmitAs(event, chain.BlobCertified{BlobID: r.setup.BlobID, Object: chain.ObjectID{9}, End: 3})
	r.register(chain.ObjectID{1}, false)
	r.EmitAs(chain.EventID{Sequence: 1}, chain.BlobCertified{BlobID: r.setup.BlobID, Object: chain.ObjectID{1}, End: 3})
	for _, flow := range []string{"read", "status", "recovery", "decoding"} {
		r.replay(t, r.flow(flow)...)
	}

	deletable := r.flow("write-deletable")
	last := deletable[len(deletable)-1].Path
	r.register(testkit.Must(chain.ParseObjectID(last[strings.LastIndex(last, "/")+1:])), true)
	r.replay(t, deletable...)

	proof := r.flow("inconsistency")[0]
	bad := testkit.Must(codec.ParseBlobID(strings.Split(proof.Path, "/")[3]))
	r.Emit(chain.BlobRegistered{BlobID: bad, Object: chain.ObjectID{2}, Size: int64(len(r.setup.Blob)), End: 3})
	r.nodes[0].want(400, "METADATA_NOT_FOUND", "POST", proof.Path, proof.Request)
	r.nodes[0].want(201, "", "PUT", "/v1/blobs/"+bad.String()+"/metadata", proof.Metadata)
	r.nodes[0].want(400, "INVALID_PROOF", "POST", r.path+"/inconsistencyProof/secondary", proof.Request)
	r.nodes[0].want(400, "INVALID_CONTENT_TYPE", "POST", proof.Path, proof.Request[:40])
	r.replay(t, proof)

	sync, giver := r.flow("sync")[0], r.nodes[2]
	giver.want(400, `"metadata":{"request_epoch":2,"server_epoch":1}`, "POST", sync.Path, sync.Request, "Authorization", sync.Authorization)
	moved := codec.NewShardSet(3)
	r.Reassign(r.shards[0], r.shards[1].Minus(moved), r.shards[2].Union(moved))
	testkit.Check(t, giver.Follower.CatchUp(t.Context(), time.Now()))
	r.replay(t, sync)
	ask := func(status int, words string, key *chain.SecretKey, shard uint16, first codec.BlobID, count uint64) {
		t.Helper()
		message := binary.LittleEndian.AppendUint16([]byte{3, 0, 3, 2, 0, 0, 0, 0}, shard)
		message = append(binary.LittleEndian.AppendUint64(slices.Concat(message, []byte{0}, first[:]), count), 2, 0, 0, 0)
		signature := key.Sign(message)
		giver.want(status, words, "POST", sync.Path, slices.Concat([]byte{55}, message, signature[:]), "Authorization", base64.StdEncoding.EncodeToString(key.Public().Bytes()))
	}
	taker := r.nodes[3].Key
	ask(200, "\x00\x01"+string(r.setup.BlobID[:]), taker, 3, r.setup.BlobID, 1)
	ask(200, "\x00\x00", taker, 3, codec.BlobID{0xff}, 1)
	ask(400, "SLIVER_COUNT_EXCEEDS_LIMIT", taker, 3, codec.BlobID{}, 100_001)
	ask(400, "SHARD_NOT_ASSIGNED", taker, 5, codec.BlobID{}, 1)
	ask(403, "REQUEST_UNAUTHORIZED", taker, 4, codec.BlobID{}, 1)
	ask(403, "REQUEST_UNAUTHORIZED", chain.NewSecretKey([32]byte{7}), 3, codec.BlobID{}, 1)
	giver.want(401, "", "POST", sync.Path, sync.Request)
	giver.want(400, "not a BLS key", "POST", sync.Path, sync.Request, "Authorization", "Bearer x")
	giver.want(400, "MESSAGE_VERIFICATION_FAILED", "POST", sync.Path, changed(sync.Request, 20), "Authorization", sync.Authorization)
}

func changed(body []byte, at int) []byte {
	body = slices.Clone(body)
	body[(at+len(body))%len(body)] ^= 1
	return body
}

func TestBadRequestsGetProductionsErrors(t *testing.T) {
	r := newRecording(t)
	n, puts := r.nodes[1], r.puts(1)
	metadata, sliver, foreign := puts[0], puts[1], r.puts(2)[1]
	n.want(400, "NOT_REGISTERED", "PUT", sliver.Path, sliver.Request)
	n.want(404, "METADATA_NOT_FOUND", "GET", metadata.Path, nil)
	n.want(404, "SLIVER_NOT_FOUND", "GET", sliver.Path, nil)
	n.want(200, `"data":"nonexistent"`, "GET", r.path+"/status", nil)
	r.register(chain.ObjectID{1}, true)
	n.want(200, `{"deletable":{"initialCertifiedEpoch":null,"deletableCounts":{"count_deletable_total":1,"count_deletable_certified":0}}}`, "GET", r.path+"/status", nil)
	n.want(400, `"FAILED_PRECONDITION"`, "PUT", sliver.Path, sliver.Request)
	n.want(400, "INVALID_METADATA", "PUT", metadata.Path, changed(metadata.Request, -1))
	n.want(400, "INVALID_CONTENT_TYPE", "PUT", metadata.Path, append(slices.Clone(metadata.Request), 0))
	n.want(400, "INVALID_CONTENT_TYPE", "PUT", metadata.Path, make([]byte, 2<<20+1))
	n.want(400, "INVALID_CONTENT_TYPE", "PUT", metadata.Path, metadata.Request, "Content-Type", "text/plain")
	r.replay(t, metadata)

	confirmation := r.path + "/confirmation/deletable/" + chain.ObjectID{1}.String()
	for _, c := range []struct {
		status              int
		words, method, path string
		body                []byte
	}{
		{400, "INVALID_SLIVER", "PUT", sliver.Path, changed(sliver.Request, 1)},
		{400, "INVALID_SLIVER", "PUT", sliver.Path, changed(sliver.Request, 0)},
		{400, "INVALID_SLIVER", "PUT", sliver.Path, changed(sliver.Request, -4)},
		{400, "SLIVER_INDEX_MISMATCH", "PUT", sliver.Path, changed(sliver.Request, -2)},
		{400, "INVALID_CONTENT_TYPE", "PUT", sliver.Path, sliver.Request[:10]},
		{400, "INVALID_CONTENT_TYPE", "PUT", sliver.Path, append(slices.Clone(sliver.Request), 0)},
		{413, "", "PUT", sliver.Path, make([]byte, 7*65534+129)},
		{400, "unknown parameter", "PUT", sliver.Path + "?x=1", sliver.Request},
		{400, "SHARD_NOT_ASSIGNED", "PUT", foreign.Path, foreign.Request},
		{400, "SHARD_NOT_ASSIGNED", "GET", foreign.Path, nil},
		{400, "SHARD_NOT_ASSIGNED", "GET", foreign.Path + "/status", nil},
		{404, "SLIVER_NOT_FOUND", "GET", sliver.Path, nil},
		{400, "INDEX_OUT_OF_RANGE", "GET", r.path + "/slivers/10/primary", nil},
		{400, "primary or secondary", "GET", r.path + "/slivers/1/third", nil},
		{400, "", "GET", "/v1/blobs/x/status", nil},
		{400, "MISSING_SLIVERS", "GET", confirmation, nil},
		{400, "NOT_REGISTERED", "GET", r.path + "/confirmation/permanent", nil},
		{400, "NOT_REGISTERED", "GET", r.path + "/confirmation/deletable/0x0", nil},
		{400, "NO_SYMBOLS_SPECIFIED", "GET", r.path + "/recoverySymbols", nil},
		{400, "RECOVERY_SYMBOL_OUT_OF_RANGE", "GET", r.path + "/recoverySymbols?id=0-10", nil},
		{400, "SYMBOL_NOT_PRESENT_AT_SHARDS", "GET", r.path + "/recoverySymbols?id=0-0", nil},
		{400, "NO_TARGET_SLIVERS_SPECIFIED", "GET", r.path + "/decodingSymbols?targetType=primary", nil},
		{400, "INDEX_OUT_OF_RANGE", "GET", r.path + "/decodingSymbols?targetType=primary&targetSlivers=4", nil},
		{200, "\x00", "GET", r.path + "/decodingSymbols?targetType=primary&targetSlivers=3", nil},
		{413, "", "POST", r.path + "/inconsistencyProof/primary", make([]byte, 2<<20+1)},
		{200, `"nodeStatus":"Active"`, "GET", "/v1/health", nil},
		{200, `"owned":[{"shard":0,"status":"ready"},`, "GET", "/v1/health?detailed=true", nil},
		{200, "/v1/migrate/sync_shard", "GET", "/v1/api", nil},
		{200, "", "OPTIONS", sliver.Path, nil},
	} {
		n.want(c.status, c.words, c.method, c.path, c.body)
	}

	// A signature follows the sync: by the time there is one, the store has every sliver.
	r.replay(t, puts[1:]...)
	n.want(200, "signed", "GET", confirmation, nil)
	if b := testkit.Must(n.Follower.Blob(r.setup.BlobID)); !b.Complete(r.shards[0]) {
		t.Errorf("it has signed, and holds %+v", b.Held)
	}

	r.EmitAs(chain.EventID{Sequence: 4}, chain.BlobInvalid{BlobID: r.setup.BlobID})
	n.want(200, `{"invalid":{"event":{"txDigest":"11111111111111111111111111111111","eventSeq":"4"}}}`, "GET", r.path+"/status", nil)
	n.want(400, "INVALID_BLOB", "PUT", metadata.Path, metadata.Request)
	n.want(404, "SLIVER_NOT_FOUND", "GET", sliver.Path, nil)
}

func TestABlockedBlobIsNeitherTakenNorServed(t *testing.T) {
	r := newRecording(t)
	r.register(chain.ObjectID{1}, false)
	blocking := *r.nodes[1].Member
	blocking.Custodian.Blocked = custody.NewBlocklist([]codec.BlobID{r.setup.BlobID})
	n := serveAPI(t, &blocking)
	for _, e := range r.puts(1)[:2] {
		n.want(451, "FORBIDDEN_BLOB", "PUT", e.Path+"?pending=true", e.Request)
		n.want(451, "FORBIDDEN_BLOB", "GET", e.Path, nil)
	}
	n.want(451, "FORBIDDEN_BLOB", "GET", r.path+"/recoverySymbols?id=0-0", nil)
	n.want(451, "FORBIDDEN_BLOB", "GET", r.path+"/confirmation/permanent", nil)
}

func TestAFullNodeSignsNothing(t *testing.T) {
	r := newRecording(t)
	r.register(chain.ObjectID{1}, false)
	n, puts := r.nodes[1], r.puts(1)
	r.replay(t, puts[0])
	defer testkit.Must(n.Writer.Admit(1<<20 - testkit.Must(n.Writer.Store.Usage()).LiveBytes))()
	n.want(500, "NO_SPACE", "PUT", puts[1].Path, puts[1].Request)
	n.want(400, "MISSING_SLIVERS", "GET", r.path+"/confirmation/permanent", nil)
}

func TestPendingUploadsAreStoredWhenTheRegistrationComes(t *testing.T) {
	r := newRecording(t)
	n, puts := r.nodes[1], r.puts(1)
	n.want(400, "METADATA_NOT_FOUND", "PUT", puts[1].Path+"?pending=true", puts[1].Request)
	for _, e := range puts {
		n.want(202, "", "PUT", e.Path+"?pending=true", e.Request)
		n.want(200, "", "PUT", e.Path+"?pending=true", e.Request)
	}
	n.want(200, `"nonexistent"`, "GET", r.path+"/metadata/status", nil)
	n.want(200, `"buffered"`, "GET", puts[1].Path+"/status", nil)
	n.want(404, "SLIVER_NOT_FOUND", "GET", puts[1].Path, nil)
	n.want(400, "NOT_REGISTERED", "GET", r.path+"/confirmation/permanent?wait_for_registration=true&wait_millis=1", nil)

	registering := time.AfterFunc(50*time.Millisecond, func() { r.register(chain.ObjectID{1}, false) })
	defer registering.Stop()
	n.want(200, "signed", "GET", r.path+"/confirmation/permanent?wait_for_registration=true", nil)
	n.want(200, `"stored"`, "GET", r.path+"/metadata/status", nil)
	n.want(200, `"stored"`, "GET", puts[1].Path+"/status", nil)

	// Strangers can fill the buffer only so far.
	layout, status, accepted := testkit.Must(codec.NewLayout(testkit.Shards, int64(len(r.setup.Blob)))), 0, -1
	for roots := make([]byte, 64*testkit.Shards); cmp.Or(status, 202) == 202 && accepted < 2000; accepted++ {
		_, _ = rand.Read(roots)
		body := slices.Clone(puts[0].Request[:11])
		for root := range slices.Chunk(roots, 32) {
			body = append(append(body, 1), root...)
		}
		status, _ = n.do("PUT", fmt.Sprintf("/v1/blobs/%s/metadata?pending=true", testkit.Must(codec.NewMetadata(layout, roots)).ID()), body)
	}
	if status != 400 || accepted != 1024 {
		t.Errorf("it has taken %d pending blobs, and then answered %d", accepted, status)
	}
}

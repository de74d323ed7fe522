package nodeapi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// These are production's.
	connectTimeout, pingAfter, pingTimeout = 5 * time.Second, 30 * time.Second, 5 * time.Second

	// maxMembers bounds the members to which a Client keeps a connection.
	maxMembers = 512
	// maxJSON bounds a reply that is JSON.
	maxJSON = 64 << 10
)

// ClientConfig describes the network that a Client calls.
type ClientConfig struct {
	Shards int
	// TempDir is where arriving slivers are buffered when they do not all fit in memory.
	TempDir string
}

// Client calls the members of one network, over one HTTP/2 connection to each. It uses no proxy, and follows no redirect.
type Client struct {
	shards     int
	transports *lru.Cache[endpoint, *http.Transport]
	receiver   *spill.Receiver
	// sending is the bytes of slivers that are buffered on their way out.
	sending *semaphore.Weighted
}

// endpoint is a member's address and network key.
type endpoint struct{ address, key string }

// NewClient returns a client that is safe for concurrent use.
func NewClient(config ClientConfig) *Client {
	// It fails only for a size below 1.
	transports, _ := lru.NewWithEvict(maxMembers, func(_ endpoint, t *http.Transport) { t.CloseIdleConnections() })
	return &Client{shards: config.Shards, transports: transports, receiver: spill.NewReceiver(config.TempDir), sending: semaphore.NewWeighted(sendMemory)}
}

// Close ends the connections that are not in use.
func (c *Client) Close() { c.transports.Purge() }

func newTransport(key []byte) *http.Transport {
	t := &http.Transport{
		DialContext: (&net.Dialer{Timeout: connectTimeout}).DialContext, TLSClientConfig: pinned(key), TLSHandshakeTimeout: connectTimeout,
		Protocols: new(http.Protocols), MaxConnsPerHost: 1, IdleConnTimeout: 45 * time.Second, DisableCompression: true, MaxResponseHeaderBytes: 32 << 10,
		HTTP2: &http.HTTP2Config{
			SendPingTimeout: pingAfter, PingTimeout: pingTimeout, MaxReadFrameSize: 256 << 10, MaxReceiveBufferPerStream: 512 << 10,
		},
	}
	t.Protocols.SetHTTP2(true)
	return t
}

// Member is one node's API. Its methods are as those of protocols.Client.
type Member struct {
	*Client
	address   string
	transport *http.Transport
}

// Member returns the API of a member that has an APIAddress. It does not dial.
func (c *Client) Member(m chain.Member) Member {
	at := endpoint{m.APIAddress, string(m.NetworkKey)}
	transport, known := c.transports.Get(at)
	if !known {
		transport = newTransport(m.NetworkKey)
		if earlier, raced, _ := c.transports.PeekOrAdd(at, transport); raced {
			transport = earlier
		}
	}
	return Member{c, m.APIAddress, transport}
}

func blobPath(id codec.BlobID, rest string) string { return "/v1/blobs/" + id.String() + "/" + rest }

// call is one request.
type call struct {
	method, path, query string
	body                io.Reader
	length              int
}

// do returns a reply with a status of 2xx, whose body the caller closes. For any other the error is a *protocols.Refusal.
func (m Member) do(ctx context.Context, c call) (*http.Response, error) {
	target := url.URL{Scheme: "https", Host: m.address, Path: c.path, RawQuery: c.query}
	request, err := http.NewRequestWithContext(ctx, c.method, target.String(), c.body)
	if err != nil {
		return nil, err
	}
	if request.ContentLength = int64(c.length); c.body != nil {
		request.Header.Set("Content-Type", binaryType)
	}
	reply, err := m.transport.RoundTrip(request)
	if err != nil {
		return nil, fmt.Errorf("https://%s: %w", m.address, err)
	}
	if reply.StatusCode/100 == 2 {
		return reply, nil
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(io.LimitReader(reply.Body, maxJSON)) // the status says enough without it
	return nil, parseError(reply.StatusCode, body)
}

// exchange returns the status and the body of a reply that has at most limit bytes.
func (m Member) exchange(ctx context.Context, timeout time.Duration, c call, limit int) (status int, body []byte, err error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	reply, err := m.do(ctx, c)
	if err != nil {
		return 0, nil, err
	}
	defer reply.Body.Close()
	if body, err = io.ReadAll(io.LimitReader(reply.Body, int64(limit)+1)); err == nil && len(body) > limit {
		err = fmt.Errorf("%w: its reply has more than %d bytes", errProtocol, limit)
	}
	return reply.StatusCode, body, err
}

func (m Member) get(ctx context.Context, path string, limit int) ([]byte, error) {
	_, body, err := m.exchange(ctx, smallTimeout, call{method: http.MethodGet, path: path}, limit)
	return body, err
}

func getJSON[T any](ctx context.Context, m Member, path string) (data T, err error) {
	body, err := m.get(ctx, path, maxJSON)
	if err != nil {
		return data, err
	}
	return parseSuccess[T](body)
}

func withBody(method, path string, body []byte) call {
	return call{method: method, path: path, body: bytes.NewReader(body), length: len(body)}
}

// Confirm asks for the member's signature on c. The member signs for its own epoch, and if that is another, the
// error is protocols.WrongEpoch.
func (m Member) Confirm(ctx context.Context, c chain.Confirmation) (chain.Signature, error) {
	path := "confirmation/permanent"
	if c.Object != (chain.ObjectID{}) {
		path = "confirmation/deletable/" + c.Object.String()
	}
	reply, err := getJSON[confirmationReply](ctx, m, blobPath(c.BlobID, path))
	if err != nil {
		return chain.Signature{}, err
	}
	switch got, err := chain.ParseConfirmation(reply.Signed.Message); {
	case err != nil, got.BlobID != c.BlobID, got.Object != c.Object:
		return chain.Signature{}, fmt.Errorf("%w: it signed another message", errProtocol)
	case got.Epoch != c.Epoch:
		return chain.Signature{}, protocols.Refuse(protocols.WrongEpoch, "it confirms for epoch %d, and not for %d", got.Epoch, c.Epoch)
	}
	return reply.Signed.signature()
}

// Status returns a blob's status, as from Reduced.
func (m Member) Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error) {
	body, err := m.get(ctx, blobPath(id, "status"), maxJSON)
	if err != nil {
		return protocols.BlobStatus{}, err
	}
	return parseStatus(body)
}

// Health returns the few facts that the API's report has in common with walrusd's own.
func (m Member) Health(ctx context.Context) (protocols.Health, error) {
	h, err := getJSON[health](ctx, m, "/v1/health")
	return h.report(), err
}

// Disprove hands the member an inconsistency proof, and returns its attestation, with Member zero.
func (m Member) Disprove(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) (a protocols.Attestation, err error) {
	post := func() (body []byte, err error) {
		request := withBody(http.MethodPost, blobPath(meta.ID(), "inconsistencyProof/"+proof.Axis.String()), appendProof(nil, meta.Layout(), proof))
		_, body, err = m.exchange(ctx, requestTimeout, request, maxJSON)
		return body, err
	}
	body, err := post()
	if errors.Is(err, protocols.NotHeld) { // it checks a proof only against metadata that it has
		if _, err = m.putMetadata(ctx, meta); err == nil {
			body, err = post()
		}
	}
	if err != nil {
		return a, err
	}
	reply, err := parseSuccess[signed](body)
	if err == nil {
		a.Attestation, err = chain.ParseAttestation(reply.Message)
	}
	if err == nil {
		a.Signature, err = reply.signature()
	}
	return a, err
}

var errNoSuchCall = protocols.Refuse(protocols.Malformed, "the HTTPS node API has no such call")

// Announce is refused: the API has no gossip.
func (Member) Announce(context.Context, chain.Certificate) error { return errNoSuchCall }

// Holdings is refused as by a node of the first release, so that the caller asks for a confirmation instead.
func (Member) Holdings(context.Context, []protocols.HoldingQuery, func(int, protocols.Wanted)) error {
	return errNoSuchCall
}

package gateway

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// tipping gives a private network tips, which only Sui has. The interop suite pays real ones.
type tipping struct {
	chain.Reader
	chain.Account
	tips sync.Map
}

func (p *tipping) PayTip(_ context.Context, _ chain.Address, mist uint64, input [72]byte) (chain.Receipt, error) {
	return chain.Receipt{Digest: p.record(chain.Tip{Input: input[:], Received: mist, Time: time.Now()})}, nil
}

func (p *tipping) record(tip chain.Tip) chain.Digest {
	digest := chain.Digest(sha256.Sum256([]byte(tip.Time.String() + string(tip.Input))))
	p.tips.Store(digest, tip)
	return digest
}

func (p *tipping) Tip(_ context.Context, digest chain.Digest, _ chain.Address) (chain.Tip, error) {
	if tip, ok := p.tips.Load(digest); ok {
		return tip.(chain.Tip), nil
	}
	return chain.Tip{}, chain.ErrNoObject
}

func tippingClient(t *testing.T, network *devnet.Network) (*client.Client, *tipping) {
	host, own := must(p2p.New(p2p.Config{})), network.Node(0).Client()
	t.Cleanup(func() { _ = host.Close() })
	p := &tipping{Reader: own.Chain(), Account: must(own.Account())}
	return client.New(protocols.Over(host), p, p, client.Options{}), p
}

func (s site) relayed(request uploadrelay.Request, data []byte, headers ...string) reply {
	s.t.Helper()
	return s.do(http.MethodPost, uploadrelay.UploadPath+"?"+request.Query(), bytes.NewReader(data), headers...)
}

func TestUploadRelay(t *testing.T) {
	t.Parallel()
	network := startNetwork(t)
	user, tips := tippingClient(t, network)
	store := func(data []byte, relay client.UploadRelay, permanent bool) (*client.StoreResult, error) {
		return user.Store(t.Context(), bytes.NewReader(data), int64(len(data)), client.StoreOptions{Relay: &relay, Permanent: permanent})
	}
	plain, data := startSite(t, network, Config{}), randomBytes(50_000)
	result := must(store(data, client.UploadRelay{URL: plain.server.URL + "/"}, false))
	request := uploadrelay.Request{BlobID: result.ID, Object: result.Object.ID}
	plain.get("/v1/blobs/"+result.ID.String()).is(http.StatusOK, data)

	t.Run("without a tip", func(t *testing.T) {
		const foreign = "Origin: https://app.example"
		empty := must(store(nil, client.UploadRelay{URL: plain.server.URL}, true))
		plain.get("/v1/blobs/"+empty.ID.String()).is(http.StatusOK, nil)
		plain.get(uploadrelay.TipPath).is(http.StatusOK, []byte(`"no_tip"`))
		plain.relayed(request, data[1:]).fails(http.StatusBadRequest, "")
		plain.relayed(uploadrelay.Request{BlobID: result.ID}, data).fails(http.StatusInternalServerError, "")
		plain.relayed(request, data, foreign).fails(http.StatusForbidden, "")
		startSite(t, network, Config{ReadOnly: true}).relayed(request, data).fails(http.StatusForbidden, "")
		startSite(t, network, Config{Blocklist: []codec.BlobID{result.ID}}).relayed(request, data).fails(http.StatusUnavailableForLegalReasons, "")
		open := startSite(t, network, Config{Relay: RelayConfig{Open: true}})
		open.do(http.MethodOptions, uploadrelay.UploadPath, nil, foreign).is(http.StatusOK, nil, "Access-Control-Allow-Methods: GET, HEAD, POST")
		must(uploadrelay.ParseCertificate(open.relayed(request, data, foreign).body))
		open.relayed(uploadrelay.Request{BlobID: codec.BlobID{1}}, data).fails(http.StatusBadRequest, "")
		open.relayed(uploadrelay.Request{BlobID: result.ID}, data).fails(http.StatusBadRequest, "")
		// Strangers who have used up the relay's room hold up nobody who may write.
		open.load.relaySpace.TryAcquire(maxSpilled - 100)
		open.relayed(request, data).fails(http.StatusTooManyRequests, "")
		open.put("", data).stored()
		open.put("", data, foreign).fails(http.StatusForbidden, "ORIGIN_NOT_ALLOWED")
	})

	t.Run("with a tip", func(t *testing.T) {
		config := Config{Client: func() *client.Client { return user }, Relay: RelayConfig{Tip: &client.Tip{Base: 100, PerKiB: 3}, Dir: t.TempDir()}}
		s, other := startSite(t, network, config), randomBytes(1000)
		declined := errors.New("declined")
		before := len(must(user.List(t.Context(), false)))
		if _, err := store(other, client.UploadRelay{URL: s.server.URL}, false); err == nil || !strings.Contains(err.Error(), "wants a tip") {
			t.Errorf("a tip that nobody approved gave %v", err)
		}
		if _, err := store(other, client.UploadRelay{URL: s.server.URL, ApproveTip: func(chain.Address, uint64) error { return declined }}, false); !errors.Is(err, declined) {
			t.Errorf("a declined tip gave %v", err)
		}
		if after := len(must(user.List(t.Context(), false))); after != before {
			t.Error("a blob was registered before its tip was approved")
		}
		must(store(other, client.UploadRelay{URL: s.server.URL, ApproveTip: func(chain.Address, uint64) error { return nil }}, false))

		hash, price := sha256.Sum256(data), config.Relay.Tip.For(must(codec.NewLayout(testShards, int64(len(data)))))
		input := uploadrelay.NewTipInput(hash[:], request.Nonce, int64(len(data)))
		tipped := func(mist uint64, age time.Duration) uploadrelay.Request {
			request := request
			request.Tip = tips.record(chain.Tip{Input: input[:], Received: mist, Time: time.Now().Add(-age)})
			return request
		}
		s.relayed(request, data).fails(http.StatusBadRequest, "")
		s.relayed(uploadrelay.Request{BlobID: result.ID, Tip: chain.Digest{1}}, data).fails(http.StatusBadRequest, "")
		s.relayed(tipped(price-1, 0), data).fails(http.StatusPaymentRequired, "")
		s.relayed(tipped(price, tipLifetime+time.Minute), data).fails(http.StatusBadRequest, "")
		good := tipped(price, 0)
		stolen := good
		stolen.Nonce[0] ^= 1
		s.relayed(stolen, data).fails(http.StatusUnauthorized, "")

		// A failed upload leaves the tip usable, and a good one does not, also for a relay that starts later.
		s.relayed(good, other).fails(http.StatusUnauthorized, "")
		busy := startSite(t, network, config, func(g *gateway) { g.load.relays = nil })
		for range tipRetries + 1 {
			busy.relayed(good, data).fails(http.StatusTooManyRequests, "")
		}
		must(uploadrelay.ParseCertificate(s.relayed(good, data).body))
		s.relayed(good, data).fails(http.StatusPaymentRequired, "")
		startSite(t, network, config).relayed(good, data).fails(http.StatusPaymentRequired, "")
		wasted := tipped(price, 0)
		for range tipRetries + 1 {
			s.relayed(wasted, other).fails(http.StatusUnauthorized, "")
		}
		s.relayed(wasted, data).fails(http.StatusPaymentRequired, "")
	})
}

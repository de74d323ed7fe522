package gateway

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"net/http"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/pasted"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// maxRelayed is Walrus's limit on a relayed blob. Config.MaxBodySize replaces it.
	maxRelayed = 1 << 30
	// tipLifetime is how long after its transaction a tip can be used.
	tipLifetime = 10 * time.Hour
)

// RelayConfig opens the upload relay to callers who may not write. The relay spends bandwidth and processor time,
// and none of the account's funds: its callers register and certify their blobs themselves.
type RelayConfig struct {
	// Open lets anyone use it.
	Open bool
	// Tip, on Sui, lets anyone use it who has paid that. Those who may write pay it too.
	Tip *client.Tip
	// Dir records the tips that have been used, and is required with Tip. Relays that share the tip's address
	// must share it.
	Dir string
}

func (c RelayConfig) public() bool { return c.Open || c.Tip != nil }

func (g *gateway) tipConfig(w http.ResponseWriter, _ *http.Request) error {
	answer, err := uploadrelay.MarshalTip(g.config.Relay.Tip)
	if err == nil {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(answer)
	}
	return err
}

// relay answers an upload. As in Walrus, its errors are plain text.
func (g *gateway) relay(w http.ResponseWriter, r *http.Request) error {
	err := g.relayUpload(w, r)
	if errors.Is(err, client.ErrWrongBlob) && wrapping(r) != "" {
		return refuse(http.StatusBadRequest, "%v. The body must be the blob alone, in no form and with no Content-Encoding", err)
	} else if errors.Is(err, client.ErrWrongBlob) {
		return refuse(http.StatusBadRequest, "%v", err)
	} else if errors.As(err, new(*client.ShortageError)) {
		return refuse(http.StatusInternalServerError, "%v", err)
	} else if f := classify(err); f != nil {
		return refuse(f.code, "%s", f.message)
	}
	return err
}

// parseRelay is uploadrelay.ParseRequest for IDs as people paste them. Like every write, it refuses unknown parameters.
func parseRelay(r *http.Request) (request uploadrelay.Request, err error) {
	q := newQuery(r)
	blobText, _ := q.text("blob_id")
	objectText, deletable := q.text("deletable_blob_object")
	for _, name := range []string{"tx_id", "nonce", "encoding_type"} {
		q.text(name)
	}
	id, err := pasted.BlobOrObject(blobText)
	if err != nil {
		q.reject("blob_id: %v", err)
	}
	if deletable {
		object, err := pasted.Object(objectText)
		if err != nil {
			q.reject("deletable_blob_object: %v", err)
		}
		q.values.Set("deletable_blob_object", object.String())
	}
	if err := q.finish(); err != nil {
		return request, err
	}
	if id.Kind == pasted.KindObject {
		// It is not looked up, because strangers could then use up the full node's rate limit before they have paid.
		return request, refuse(http.StatusBadRequest, "blob_id: %s is an object ID; give the blob's ID, and a deletable blob's object as deletable_blob_object", id)
	}
	q.values.Set("blob_id", id.String())
	if request, err = uploadrelay.ParseRequest(q.values.Encode()); err != nil {
		return request, refuse(http.StatusBadRequest, "%v", err)
	}
	return request, nil
}

func (g *gateway) relayUpload(w http.ResponseWriter, r *http.Request) (err error) {
	if !g.config.Relay.public() {
		if err := g.guard.checkWrite(r); err != nil {
			return err
		}
	}
	request, err := parseRelay(r)
	if err != nil {
		return err
	}
	c, err := g.client()
	if err = errors.Join(g.checkBlocklist(request.BlobID), err); err != nil {
		return err
	}
	state, err := c.Chain().State(r.Context())
	if err != nil {
		return err
	} else if g.load.stores.full() {
		return errBusy
	}
	most, reason := g.config.MaxBodySize, "this gateway's --max-body-size"
	if most == 0 {
		most, reason = maxRelayed, "the most that an upload relay takes; store it without one"
	}
	// The tip is checked before the blob is received, so that only those who have paid can send one.
	var input uploadrelay.TipInput
	if g.tips != nil {
		if input, err = g.checkTip(r.Context(), c.Chain(), request, state.Shards); err != nil {
			return err
		}
		if err := g.tips.spend(request.Tip); err != nil {
			return err
		}
		defer func() {
			if errors.Is(err, errBusy) {
				g.tips.unspend(request.Tip)
			} else if err != nil {
				g.tips.giveBack(request.Tip)
			}
		}()
		if input.Size() < most {
			most, reason = max(input.Size(), 1), "the size that the tip is for"
		}
	}
	if g.config.Relay.public() {
		leave, err := g.admitPublic(r, c, request, most)
		if err != nil {
			return err
		}
		defer leave()
	}
	body := spill.NewBuffer(g.config.TempDir, chunkSize)
	defer body.Close()
	if err := g.receive(body, w, r, state.Shards, most, reason); err != nil {
		return err
	}
	leave, err := g.admitStore(r.Context(), body.Size())
	if err != nil {
		return err
	}
	defer leave()
	if g.tips != nil {
		hash := sha256.New()
		if _, err := io.Copy(hash, io.NewSectionReader(body, 0, body.Size())); err != nil {
			return err
		} else if uploadrelay.NewTipInput(hash.Sum(nil), request.Nonce, body.Size()) != input {
			return refuse(http.StatusUnauthorized, "the tip is for another blob")
		}
	}
	certificate, err := c.Upload(r.Context(), body, body.Size(), request.BlobID, request.Object)
	if err != nil {
		return err
	}
	g.extendWriteDeadline(w)
	writeJSON(w, http.StatusOK, uploadrelay.NewReply(request.BlobID, certificate))
	return nil
}

// admitPublic bounds what callers who may not write can take of the gateway's disk and of its stores, before they
// send at most that many bytes. Without a tip, the blob's registration is all that they have paid for.
func (g *gateway) admitPublic(r *http.Request, c *client.Client, request uploadrelay.Request, most int64) (leave func(), err error) {
	if r.ContentLength >= 0 {
		most = min(most, r.ContentLength)
	}
	most = min(most, maxSpilled)
	if !g.load.relays.enter() {
		return nil, errBusy
	} else if !g.load.relaySpace.TryAcquire(most) {
		g.load.relays.leave()
		return nil, errBusy
	}
	leave = func() { g.load.relaySpace.Release(most); g.load.relays.leave() }
	if g.tips == nil {
		if err := awaitRegistration(r.Context(), c, request); err != nil {
			leave()
			return nil, err
		}
	}
	return leave, nil
}

// awaitRegistration gives the members a few seconds to see the blob's registration. Only on Sui can they lag.
func awaitRegistration(ctx context.Context, c *client.Client, request uploadrelay.Request) error {
	_, onSui := c.Chain().(*sui.Chain)
	for pause := 500 * time.Millisecond; ; pause *= 2 {
		status, err := c.Status(ctx, request.BlobID)
		if permanent := request.Object == (chain.ObjectID{}); err != nil || permanent && status.PermanentEnd != 0 || !permanent && status.Deletable > 0 {
			return err
		}
		if !onSui || pause > 4*time.Second {
			return refuse(http.StatusBadRequest, "blob %s is not registered as the request says; register it first", request.BlobID)
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// checkTip returns the first input of the request's tip, if that is the caller's, fresh and enough for the size in it.
func (g *gateway) checkTip(ctx context.Context, reader chain.Reader, request uploadrelay.Request, shards int) (input uploadrelay.TipInput, err error) {
	want := g.config.Relay.Tip
	tips, ok := reader.(chain.TipReader)
	if !ok {
		return input, refuse(http.StatusNotImplemented, "this relay asks for a tip, and its network has no money; its operator must leave the tip out")
	} else if request.Tip == (chain.Digest{}) {
		return input, refuse(http.StatusBadRequest, "this relay takes a tip, so give tx_id and nonce; %s has the amount", uploadrelay.TipPath)
	}
	waiting, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	if g.tips.lookups.Acquire(waiting, 1) != nil {
		return input, errBusy
	}
	tip, err := tips.Tip(ctx, request.Tip, want.Address)
	g.tips.lookups.Release(1)
	if errors.Is(err, chain.ErrNoObject) {
		return input, refuse(http.StatusBadRequest, "transaction %s has failed, or this relay's full node does not know it", request.Tip)
	} else if err != nil {
		return input, err
	}
	copy(input[:], tip.Input)
	if own := uploadrelay.NewTipInput(input.BlobHash(), request.Nonce, input.Size()); !bytes.Equal(tip.Input, own[:]) {
		return input, refuse(http.StatusUnauthorized, "the first input of transaction %s is not the blob's SHA-256, the nonce's and the size", request.Tip)
	}
	layout, err := codec.NewLayout(shards, input.Size())
	switch {
	case err != nil:
		return input, refuse(http.StatusBadRequest, "the size in the tip: %v", err)
	case time.Since(tip.Time) > tipLifetime:
		return input, refuse(http.StatusBadRequest, "the tip is older than %v; pay a new one", tipLifetime)
	case tip.Received < want.For(layout):
		return input, refuse(http.StatusPaymentRequired, "the tip is %d MIST, and this blob takes %d, to %s", tip.Received, want.For(layout), want.Address)
	}
	return input, nil
}

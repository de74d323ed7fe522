package client

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
	"github.com/walrusd/walrusd/codec"
)

const (
	// relayPatience is how long a relay may take for each step: an answer, or the next bytes of an upload.
	relayPatience = 15 * time.Minute
	// A relay that has failed is tried this often with the same tip, and one that is busy for five minutes.
	relayAttempts, busyRelayAttempts = 3, 15
	maxRelayReply                    = 64 << 10
)

// UploadRelay is a server that encodes a registered blob, sends the members their slivers, and returns their
// certificate. It cannot change the blob, and its certificate is checked before it goes on chain.
type UploadRelay struct {
	// URL is the relay's scheme and host, as in https://relay.example.
	URL string
	// ApproveTip is told of the relay's tip before anything is paid for. An error from it ends the store. If it is
	// nil, so does any tip.
	ApproveTip func(to chain.Address, mist uint64) error
}

// Tip is what an upload relay asks for each blob, in MIST: Base, and PerKiB for each started KiB of its encoded size.
type Tip = uploadrelay.Tip

// ErrWrongBlob means that the bytes given to Upload are not those of the blob ID.
var ErrWrongBlob = errors.New("the bytes are another blob")

// Upload does the work of an upload relay. It encodes the first size bytes of src, sends the members their slivers,
// and returns the certificate of a quorum. The blob must be registered, as the deletable object or, if that is zero, as
// permanent. Upload needs no account, and puts nothing on chain.
func (c *Client) Upload(ctx context.Context, src io.ReaderAt, size int64, id codec.BlobID, deletable chain.ObjectID) (certificate chain.Certificate, err error) {
	state, err := c.state(ctx)
	if err != nil {
		return certificate, err
	}
	layout, err := codec.NewLayout(state.Shards, size)
	if err != nil {
		return certificate, err
	}
	w := &write{Client: c, source: newSource(ctx, src, layout, c.codec)}
	defer w.source.close()
	if w.meta, err = w.source.metadata(true); err != nil {
		return certificate, err
	} else if w.meta.ID() != id {
		return certificate, fmt.Errorf("%w: on this network they have the ID %s, and not %s", ErrWrongBlob, w.meta.ID(), id)
	}
	w.result = StoreResult{ID: id, Object: chain.Blob{ID: deletable, Deletable: deletable != chain.ObjectID{}}}
	err = c.acrossEpochs(ctx, state, func(state *chain.State) error {
		return whileUnseen(ctx, func() error {
			return w.newUpload(state).collect(ctx, func(got chain.Certificate) error { certificate = got; return nil })
		}, func() bool { return state.Rules == 0 }) // a private network's members catch up before they refuse
	})
	return certificate, err
}

// relayStatusError is a relay's refusal.
type relayStatusError struct {
	status int
	text   string
}

func (e relayStatusError) Error() string { return fmt.Sprintf("HTTP %d: %.300q", e.status, e.text) }

// call returns the relay's answer. With a body of that size it is a POST.
func (r *UploadRelay) call(ctx context.Context, target string, body io.Reader, size int64, sent func(int64)) ([]byte, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	stalled := time.AfterFunc(relayPatience, func() { cancel(errors.New("it has stalled")) })
	defer stalled.Stop()
	method, total := http.MethodGet, int64(0)
	if body != nil {
		method, body = http.MethodPost, io.TeeReader(body, &meteredWriter{w: io.Discard, count: func(n int) {
			stalled.Reset(relayPatience)
			total += int64(n)
			sent(total)
		}})
	}
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(r.URL, "/")+target, body)
	if err != nil {
		return nil, err
	}
	if request.ContentLength, request.Close = size, true; size > 0 {
		request.Header.Set("Expect", "100-continue") // so that a refusal comes before the blob is sent
	}
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return nil, err
	}
	defer reply.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(reply.Body, maxRelayReply))
	if reply.StatusCode != http.StatusOK {
		return nil, relayStatusError{reply.StatusCode, strings.TrimSpace(string(answer))}
	}
	return answer, err
}

// approveTip asks the relay for its tip, and the caller whether to pay it.
func (w *write) approveTip(ctx context.Context) error {
	relay := w.options.Relay
	asking, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	answer, err := relay.call(asking, uploadrelay.TipPath, nil, 0, nil)
	if err == nil {
		w.tip, err = uploadrelay.ParseTip(answer)
	}
	if err != nil {
		return fmt.Errorf("ask the upload relay for its tip: %w", err)
	} else if w.tip == nil {
		return nil
	}
	mist := w.tip.For(w.meta.Layout())
	if _, ok := w.account.(chain.TipPayer); !ok {
		return errors.New("the upload relay wants a tip, and this network has no money; use another relay, or none")
	} else if relay.ApproveTip == nil {
		return fmt.Errorf("the upload relay wants a tip of %d MIST, and UploadRelay.ApproveTip is not set", mist)
	}
	return relay.ApproveTip(w.tip.Address, mist)
}

// payTip pays what approveTip has approved, and puts the proof into request.
func (w *write) payTip(ctx context.Context, request *uploadrelay.Request) error {
	hash, layout := sha256.New(), w.meta.Layout()
	if _, err := io.Copy(hash, w.source.reader()); err != nil {
		return fmt.Errorf("read the blob: %w", err)
	}
	_, _ = rand.Read(request.Nonce[:])
	input := uploadrelay.NewTipInput(hash.Sum(nil), request.Nonce, layout.Size())
	receipt, err := w.account.(chain.TipPayer).PayTip(ctx, w.tip.Address, w.tip.For(layout), input)
	if err != nil {
		return fmt.Errorf("tip the upload relay: %w", err)
	}
	request.Tip, w.tipped = receipt.Digest, true
	return nil
}

// certifyThroughRelay has the relay upload the slivers, and puts its certificate on chain.
func (w *write) certifyThroughRelay(ctx context.Context, state *chain.State) error {
	if w.result.Object.Storage.End <= state.Epoch {
		return errExpiredFirst
	}
	want := w.newUpload(state).confirmation
	request := uploadrelay.Request{BlobID: want.BlobID, Object: want.Object}
	if w.tipped { // the epoch has changed since, and each upload takes a tip of its own
		if err := w.approveTip(ctx); err != nil {
			return err
		}
	}
	if w.tip != nil {
		if err := w.payTip(ctx, &request); err != nil {
			return err
		}
	}
	certificate, err := w.sendToRelay(ctx, request)
	if err == nil {
		err = w.checkRelayed(ctx, certificate, want)
	}
	if err != nil {
		return fmt.Errorf("the upload relay: %w; the blob is registered, so storing it again, with a relay and a new tip or without, goes on from there", err)
	}
	return w.certify(ctx, certificate)
}

func (w *write) sendToRelay(ctx context.Context, request uploadrelay.Request) (chain.Certificate, error) {
	size := w.meta.Layout().Size()
	sent := func(done int64) { w.options.Progress.of(Uploading)(done, size) }
	for attempt := 1; ; attempt++ {
		answer, err := w.options.Relay.call(ctx, uploadrelay.UploadPath+"?"+request.Query(), w.source.reader(), size, sent)
		if err == nil {
			return uploadrelay.ParseCertificate(answer)
		}
		refusal, refused := errors.AsType[relayStatusError](err)
		attempts := relayAttempts
		if refusal.status == http.StatusTooManyRequests {
			attempts = busyRelayAttempts
		} else if refused && refusal.status < http.StatusInternalServerError {
			attempts = 1
		}
		if attempt >= attempts {
			return chain.Certificate{}, err
		}
		select {
		case <-time.After(min(time.Second<<(attempt-1), 30*time.Second)):
		case <-ctx.Done():
			return chain.Certificate{}, context.Cause(ctx)
		}
	}
}

// checkRelayed keeps a false certificate from costing gas. The relay may have seen a newer epoch than want's.
func (w *write) checkRelayed(ctx context.Context, certificate chain.Certificate, want chain.Confirmation) error {
	got, err := chain.ParseConfirmation(certificate.Message)
	if err != nil || got.BlobID != want.BlobID || got.Object != want.Object {
		return fmt.Errorf("%w: it is not for this blob object", chain.ErrBadCertificate)
	}
	state, err := w.state(ctx)
	if err != nil {
		return err
	}
	if got.Epoch > state.Epoch {
		state = cmp.Or(w.newerState(ctx, state, true), state)
	}
	if got.Epoch != state.Epoch {
		return fmt.Errorf("%w: its certificate is of epoch %d, and this is epoch %d", chain.ErrWrongEpoch, got.Epoch, state.Epoch)
	}
	return state.Current.Verify(certificate, chain.Quorum(state.Shards))
}

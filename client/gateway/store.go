package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway/schema"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
)

type storeRequest struct {
	client.StoreOptions
	// recipient is nil if the gateway's account is to own the object.
	recipient *chain.Address
	// maxEpochs says that the lifetime is the longest that the network allows.
	maxEpochs bool
	// permit is nil unless a JWT allows the store.
	permit *permit
}

func parseStore(r *http.Request) (storeRequest, error) {
	q := newQuery(r)
	text, epochsGiven := q.text("epochs")
	epochs, err := strconv.ParseUint(text, 10, 32)
	maxEpochs := strings.EqualFold(text, "max")
	if epochsGiven && !maxEpochs && err != nil {
		q.reject("epochs must be max or a whole number below 2^32, not %.40q", text)
	}
	request := storeRequest{maxEpochs: maxEpochs, StoreOptions: client.StoreOptions{
		Epochs: uint32(epochs), Keep: q.flag("keep"), Permanent: q.flag("permanent"), Force: q.flag("force"), ReuseStorage: q.flag("reuse_resources"),
	}}
	deletable, share := q.flag("deletable"), q.flag("share")
	if text, given := q.text("send_object_to"); given {
		address, err := chain.ParseAddress(text)
		if err != nil {
			q.reject("send_object_to: %v", err)
		}
		// Always make a new object, so that a caller cannot give away one that the account owns already.
		request.recipient, request.Force = &address, true
	}
	q.oneOf("encoding_type", EncodingType)
	q.oneOf("quilt_version", "v1")
	switch err := q.finish(); {
	case err != nil:
		return request, err
	case epochsGiven && !maxEpochs && epochs == 0:
		return request, fail(http.StatusBadRequest, "MALFORMED_REQUEST", "epochs must be at least 1")
	case deletable && request.Permanent:
		return request, fail(http.StatusBadRequest, "INVALID_BLOB_PERSISTENCE", "a blob cannot be both deletable and permanent")
	case share:
		return request, fail(http.StatusBadRequest, "MALFORMED_REQUEST", "this gateway cannot make shared blob objects; leave share out, or use send_object_to")
	}
	return request, nil
}

// checkStore refuses what can be refused before the caller sends gigabytes. The route then spends the request's permit.
func (g *gateway) checkStore(r *http.Request) (request storeRequest, c *client.Client, state *chain.State, err error) {
	permit, err := g.guard.checkStore(r)
	if err != nil {
		return request, nil, nil, err
	}
	if request, err = parseStore(r); err != nil {
		return request, nil, nil, err
	}
	if c, err = g.client(); err != nil {
		return request, nil, nil, err
	}
	if state, err = c.Chain().State(r.Context()); err != nil {
		return request, nil, nil, err
	}
	if request.permit = permit; request.maxEpochs {
		request.Epochs = state.MaxEpochsAhead
	}
	switch err = permit.checkQuery(request); {
	case err != nil:
	case request.Keep && state.CanKeep() != nil:
		err = state.CanKeep()
	case !request.Keep && request.Epochs > state.MaxEpochsAhead:
		err = fmt.Errorf("%w: this network stores for at most %d at a time", chain.ErrBadEpochs, state.MaxEpochsAhead)
	case g.load.stores.full():
		err = errBusy
	}
	return request, c, state, err
}

func (g *gateway) store(w http.ResponseWriter, r *http.Request) error {
	request, c, state, err := g.checkStore(r)
	if err != nil {
		return err
	}
	if err := request.permit.spendOnBlob(r); err != nil {
		return err
	}
	body := spill.NewBuffer(g.config.TempDir, chunkSize)
	defer body.Close()
	if err := g.receive(body, w, r, state.Shards, g.config.MaxBodySize, "this gateway's --max-body-size"); err != nil {
		return err
	}
	result, err := g.storeBlob(r.Context(), c, body.Size(), request, func(options client.StoreOptions) (*client.StoreResult, error) {
		return c.Store(r.Context(), body, body.Size(), options)
	})
	if err != nil {
		return err
	}
	g.extendWriteDeadline(w)
	reply := schema.NewStoreReply(result)
	if wrapped := wrapping(r); wrapped != "" {
		reply.Warn("the body was stored as it came, " + wrapped)
	}
	writeJSON(w, http.StatusOK, reply)
	return nil
}

// wrapping says how a request's body is wrapped, and how to send a file without that. It returns "" for a plain body.
// Such a body is not unwrapped, since Walrus would give it another blob ID.
func wrapping(r *http.Request) string {
	const fix = " to the same URL, as with `curl -X PUT --data-binary @FILE URL`"
	if kind, _, _ := mime.ParseMediaType(r.Header.Get("Content-Type")); kind == "multipart/form-data" {
		return "as a form with its boundaries and headers; to store the file alone, send it as the whole body" + fix + ", or put the form to /v1/quilts"
	} else if isEncoded(r) {
		return "without undoing its Content-Encoding, so readers get the encoded bytes; to store the file itself, send it without that header" + fix
	}
	return ""
}

func isEncoded(r *http.Request) bool {
	encoding := r.Header.Get("Content-Encoding")
	return encoding != "" && !strings.EqualFold(encoding, "identity")
}

// receive reads the whole upload before the request joins the queue, so that a slow caller holds no slot
// or memory that other requests wait for. most, unless zero, bounds the upload, for that reason.
func (g *gateway) receive(body *spill.Buffer, w http.ResponseWriter, r *http.Request, shards int, most int64, reason string) error {
	limit, why := codec.MaxBlobSize(shards), fmt.Sprintf("the most that a network of %d shards holds; split it", shards)
	if most > 0 && most < limit {
		limit, why = most, reason
	}
	tooLarge := refuse(http.StatusRequestEntityTooLarge, "the blob is too large: it has more than %d bytes, %s", limit, why)
	if r.ContentLength > limit {
		return tooLarge
	}
	control, chunk := http.NewResponseController(w), make([]byte, chunkSize)
	for {
		_ = control.SetReadDeadline(time.Now().Add(g.stallTimeout))
		n, readErr := fill(r.Body, chunk)
		if body.Size()+int64(n) > limit {
			return tooLarge
		}
		if _, err := body.Write(chunk[:n]); err != nil {
			return fmt.Errorf("keep the upload: %w", err)
		}
		switch {
		case errors.Is(readErr, io.EOF):
			_ = control.SetReadDeadline(time.Time{})
			return nil
		case errors.Is(readErr, os.ErrDeadlineExceeded):
			return refuse(http.StatusRequestTimeout, "the upload stalled after %d bytes, and nothing was stored", body.Size())
		case readErr != nil:
			return refuse(http.StatusBadRequest, "the upload broke off after %d bytes, and nothing was stored: %v", body.Size(), readErr)
		}
	}
}

// fill is io.ReadFull, but returns r's own error, so that io.EOF always means a complete body.
func fill(r io.Reader, p []byte) (n int, err error) {
	for n < len(p) && err == nil {
		var more int
		more, err = r.Read(p[n:])
		n += more
	}
	return n, err
}

// admitStore waits for the memory to encode a blob of that size.
func (g *gateway) admitStore(ctx context.Context, size int64) (leave func(), err error) {
	if !g.load.stores.enter() {
		return nil, errBusy
	}
	release, err := g.load.awaitStore(ctx, storeCost(size))
	if err != nil {
		g.load.stores.leave()
		return nil, err
	}
	return func() { release(); g.load.stores.leave() }, nil
}

// storeBlob queues for a blob of size bytes, runs store, and hands the object to the request's recipient or burns it.
func (g *gateway) storeBlob(ctx context.Context, c *client.Client, size int64, request storeRequest,
	store func(client.StoreOptions) (*client.StoreResult, error),
) (*client.StoreResult, error) {
	if err := request.permit.checkSize(size); err != nil {
		return nil, err
	}
	leave, err := g.admitStore(ctx, size)
	if err != nil {
		return nil, err
	}
	defer leave()

	request.Approve = g.checkBlocklist
	result, err := store(request.StoreOptions)
	if err == nil && request.recipient == nil && g.config.BurnAfterStore {
		burnIfNew(ctx, c, result)
	}
	if err != nil || request.recipient == nil {
		return result, err
	}
	account, err := c.Account()
	if err == nil && account.Address() != *request.recipient {
		_, err = account.Transfer(ctx, result.Object.ID, *request.recipient)
	}
	if err != nil {
		return nil, fmt.Errorf("blob %s is stored, but its object %s was not sent on: %w", result.ID, result.Object.ID, err)
	}
	return result, nil
}

// burner is an account on Sui.
type burner interface {
	Burn(ctx context.Context, objects ...chain.ObjectID) ([]chain.ObjectID, error)
}

// burnIfNew burns an object that this store has made. One that the account had before may be in use elsewhere, and
// stays. The blob is stored either way, so a failure is only logged.
func burnIfNew(ctx context.Context, c *client.Client, result *client.StoreResult) {
	account, _ := c.Account() // it has stored the blob
	onSui, ok := account.(burner)
	if !ok || result.Outcome != client.Registered && result.Outcome != client.ReusedStorage {
		return
	}
	if _, err := onSui.Burn(ctx, result.Object.ID); err != nil {
		log.Warnf("blob %s is stored, but its object %s was not burned: %v", result.ID, result.Object.ID, err)
	}
}

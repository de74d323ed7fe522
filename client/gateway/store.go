package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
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
}

func parseStore(r *http.Request) (storeRequest, error) {
	q := newQuery(r)
	epochs, epochsGiven := q.number("epochs", 32)
	request := storeRequest{StoreOptions: client.StoreOptions{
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
	case epochsGiven && epochs == 0:
		return request, fail(http.StatusBadRequest, "MALFORMED_REQUEST", "epochs must be at least 1")
	case deletable && request.Permanent:
		return request, fail(http.StatusBadRequest, "INVALID_BLOB_PERSISTENCE", "a blob cannot be both deletable and permanent")
	case share:
		return request, fail(http.StatusBadRequest, "MALFORMED_REQUEST", "this gateway cannot make shared blob objects; leave share out, or use send_object_to")
	}
	return request, nil
}

// checkStore refuses what can be refused before the caller sends gigabytes.
func (g *gateway) checkStore(r *http.Request) (request storeRequest, c *client.Client, state *chain.State, err error) {
	if err := g.guard.checkWrite(r); err != nil {
		return request, nil, nil, err
	}
	if request, err = parseStore(r); err != nil {
		return request, nil, nil, err
	}
	if c, err = g.client(); err != nil {
		return request, nil, nil, err
	}
	switch state, err = c.Chain().State(r.Context()); {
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
	writeJSON(w, http.StatusOK, schema.NewStoreReply(result))
	return nil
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

// storeBlob queues for a blob of size bytes, runs store, and hands the object to the request's recipient.
func (g *gateway) storeBlob(ctx context.Context, c *client.Client, size int64, request storeRequest,
	store func(client.StoreOptions) (*client.StoreResult, error),
) (*client.StoreResult, error) {
	leave, err := g.admitStore(ctx, size)
	if err != nil {
		return nil, err
	}
	defer leave()

	request.Approve = g.checkBlocklist
	result, err := store(request.StoreOptions)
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

package client

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
	"github.com/walrusd/walrusd/protocols"
)

// streamMemory is how much of a stream StoreStream keeps in memory.
const streamMemory = 16 << 20

// registrationTimeout is how long members are given to see a registration that the writer has seen.
const registrationTimeout = 15 * time.Second

// StoreOptions say how to store a blob. The zero value stores it for the
// current epoch only, as deletable.
type StoreOptions struct {
	// Epochs is the lifetime, the current epoch included. Zero means one.
	Epochs uint32
	// Keep has the network renew the blob for as long as it lives, as
	// Client.Keep does; Epochs then does not count. The blob is certified and kept
	// in one transaction. Where that cannot be, the store fails before it begins,
	// with chain.ErrCannotKeep.
	Keep bool
	// Permanent blobs cannot be deleted before they expire, even by their owner.
	Permanent bool
	// Force makes a new blob object even if the blob is stored for long enough.
	Force bool
	// ReuseStorage takes a fitting reservation of the account before buying one.
	ReuseStorage bool
	// Attributes are given to a new blob object as it is registered. An object that the account has already keeps
	// the values that it has, and gets the other keys by a transaction of its own; see ErrAttributesNotSet. If
	// another owner's object makes one unnecessary, none are set. On a network without attributes the store
	// fails before it begins, with chain.ErrNoAttributes.
	Attributes []chain.Attribute
	// Encrypt stores an age file that Client.Identity opens, in place of the bytes; see Blob.Decrypt. No plain text
	// goes to a temporary file. Each such store makes another blob, so none is found stored already, and one that
	// fails deletes its unfinished object.
	Encrypt bool
	// Recipients can open it too. With any, Encrypt need not be set.
	Recipients []Recipient
	// Approve, if set, is told the blob ID before anything is registered. An
	// error from it ends the store.
	Approve  func(codec.BlobID) error
	Progress Progress
	// Relay, if set, encodes the blob and sends it to the members, so that this client uploads only the blob itself.
	Relay *UploadRelay
}

// Outcome says what a store had to do.
type Outcome int

// The outcomes of a store.
const (
	// AlreadyCertified: the blob was stored for long enough, and nothing was bought.
	AlreadyCertified Outcome = iota
	// Registered: storage was bought, and a blob object made.
	Registered
	// ReusedStorage: a blob object was made from a spare reservation.
	ReusedStorage
	// Resumed: the object of an interrupted store was certified.
	Resumed
	// Extended: the account's certified object was given more epochs, or is now kept.
	Extended
	// ResumedAndExtended: both of the last two.
	ResumedAndExtended
)

// StoreResult describes a certified blob.
type StoreResult struct {
	ID      codec.BlobID
	Outcome Outcome
	// End is the epoch in which the blob expires, unless Object is kept.
	End chain.Epoch
	// Object is the account's blob object. It is zero if the blob is already stored by
	// another owner's permanent object.
	Object chain.Blob
	// Event points at the certification, if the Outcome is AlreadyCertified.
	Event chain.EventID
	// EncodedSize is the storage that the blob takes on chain.
	EncodedSize int64
	// EpochsBought is how many epochs of storage were bought, and Cost their
	// price and the write's, in FROST.
	EpochsBought uint32
	Cost         uint64
}

// StoreStream is Store for bytes that can be read only once. They pass through
// a temporary file, because nothing can be sent until the blob ID is known.
func (c *Client) StoreStream(ctx context.Context, src io.Reader, options StoreOptions) (*StoreResult, error) {
	state, err := c.writable(ctx, options)
	if err != nil {
		return nil, err
	}
	if options.Encrypts() {
		return c.storeEncrypted(ctx, state, src, -1, options)
	}
	buffer := spill.NewBuffer(c.codec.TempDir, streamMemory)
	defer func() { _ = buffer.Close() }()
	if _, err := io.Copy(buffer, io.LimitReader(src, codec.MaxBlobSize(state.Shards)+1)); err != nil {
		return nil, fmt.Errorf("read the blob: %w", err)
	}
	return c.Store(ctx, buffer, buffer.Size(), options)
}

// writable returns the state, or the error with which the chain would refuse the store after all the work.
func (c *Client) writable(ctx context.Context, options StoreOptions) (*chain.State, error) {
	go codec.Warm()
	if err := options.CheckEncryption(); err != nil {
		return nil, err
	}
	state, err := c.stateForAccount(ctx)
	if err == nil && len(options.Attributes) > 0 {
		_, err = c.attributeWriterOn(state)
	}
	if err == nil && options.Keep {
		_, err = c.keeperOn(state)
	} else if err == nil && options.Epochs > state.MaxEpochsAhead {
		err = fmt.Errorf("%w: %d were asked for, and this network stores for at most %d at a time; extend the blob later",
			chain.ErrBadEpochs, options.Epochs, state.MaxEpochsAhead)
	}
	return state, err
}

// Store encodes the first size bytes of src, registers the blob, sends each node
// its slivers and certifies it. When it returns nil, nodes with a quorum of the
// shards have the blob on disk and the chain says so.
//
// Storing a blob again only sends what the members have lost of it, and a store
// that was interrupted goes on where it stopped. src must not change meanwhile.
func (c *Client) Store(ctx context.Context, src io.ReaderAt, size int64, options StoreOptions) (*StoreResult, error) {
	state, err := c.writable(ctx, options)
	if err != nil {
		return nil, err
	}
	layout, err := codec.NewLayout(state.Shards, size)
	if err != nil {
		return nil, err
	}
	if options.Encrypts() {
		return c.storeEncrypted(ctx, state, io.NewSectionReader(src, 0, size), size, options)
	}
	if options.Relay == nil {
		c.dialMembers(state.Current)
	}
	encoding := c.codec
	encoding.Progress = options.Progress.of(Encoding)
	source := newSource(ctx, src, layout, encoding)
	defer source.close()
	meta, err := source.metadata(options.Relay == nil)
	if err != nil {
		return nil, err
	}
	if options.Approve != nil {
		if err := options.Approve(meta.ID()); err != nil {
			return nil, err
		}
	}
	if options.Epochs = max(options.Epochs, 1); options.Keep {
		options.Epochs = state.MaxEpochsAhead
	}

	// A blob object with a short lifetime can expire during the upload. The store then starts over.
	const attempts = 3
	for attempt := 1; ; attempt++ {
		if state, err = c.state(ctx); err != nil {
			return nil, err
		}
		w := &write{Client: c, source: source, meta: meta, options: options, end: state.Epoch + chain.Epoch(options.Epochs)}
		w.result = StoreResult{ID: meta.ID(), EncodedSize: layout.EncodedSize()}
		err := w.run(ctx, state)
		if err == nil {
			return &w.result, w.addLackingAttributes(ctx)
		}
		if !errors.Is(err, chain.ErrExpired) || attempt == attempts {
			return nil, err
		}
	}
}

// write is one attempt to bring an encoded blob to certification.
type write struct {
	*Client
	source  *source
	meta    *codec.Metadata
	options StoreOptions
	end     chain.Epoch
	// keeper is nil unless the blob is to be kept.
	keeper chain.Keeper
	result StoreResult
	// tip is what the relay asks for and the caller has approved, or nil. tipped says that it has been paid.
	tip    *Tip
	tipped bool
}

func (w *write) run(ctx context.Context, state *chain.State) (err error) {
	if w.options.Keep {
		if w.keeper, err = w.keeperOn(state); err != nil {
			return err
		}
	}
	if !w.options.Force {
		if err = w.findExisting(ctx, state); err == nil && (w.result.End != 0 || w.result.Object.CertifiedEpoch != 0) {
			err = w.resend(ctx, state)
		}
		if err != nil || w.result.End >= w.end {
			return err
		}
	}
	if w.options.Relay != nil && w.result.Object.CertifiedEpoch == 0 {
		if err := w.approveTip(ctx); err != nil {
			return err
		}
	}
	if w.result.Object.ID == (chain.ObjectID{}) {
		if err := w.register(ctx, state); err != nil {
			return err
		}
	}
	if w.result.Object.CertifiedEpoch == 0 {
		certify := w.certifyRetrying
		if w.options.Relay != nil {
			certify = w.certifyThroughRelay
		}
		if err := w.acrossEpochs(ctx, state, func(state *chain.State) error { return certify(ctx, state) }); err != nil {
			return err
		}
	}
	if err := w.extendOrKeep(ctx); err != nil {
		return err
	}
	w.result.End = w.result.Object.Storage.End
	return nil
}

// lasts reports whether a certified object lasts as long as was asked.
func (w *write) lasts(object chain.Blob) bool {
	return object.Kept || !w.options.Keep && object.Storage.End >= w.end
}

// extendOrKeep gives the certified object the lifetime that was asked for, if it has less.
func (w *write) extendOrKeep(ctx context.Context) (err error) {
	object := w.result.Object
	var receipt chain.Receipt
	switch {
	case w.lasts(object):
		return nil
	case w.options.Keep:
		if w.result.Object, receipt, err = w.keeper.SetKept(ctx, object.ID, true); err != nil {
			return fmt.Errorf("the blob is stored until epoch %d, but is not kept: %w", object.Storage.End, err)
		}
	default:
		if w.result.Object, receipt, err = w.account.Extend(ctx, object.ID, uint32(w.end-object.Storage.End)); err != nil {
			return fmt.Errorf("extend the blob: %w", err)
		}
	}
	w.result.EpochsBought = uint32(w.result.Object.Storage.End - object.Storage.End)
	w.result.Cost += receipt.Cost
	return nil
}

// certifyRetrying uploads the slivers, and puts the certificate on chain.
func (w *write) certifyRetrying(ctx context.Context, state *chain.State) error {
	if w.result.Object.Storage.End <= state.Epoch {
		return errExpiredFirst
	}
	return whileUnseen(ctx, func() error {
		return w.newUpload(state).collect(ctx, func(certificate chain.Certificate) error { return w.certify(ctx, certificate) })
	}, func() bool {
		_, gone := w.reader.Blob(ctx, w.result.Object.ID)
		return gone == nil
	})
}

var errExpiredFirst = fmt.Errorf("%w before the blob was certified; store it for more epochs", chain.ErrExpired)

func (w *write) certify(ctx context.Context, certificate chain.Certificate) error {
	certify := w.account.Certify
	if w.keeper != nil {
		certify = w.keeper.CertifyKept
	}
	object, _, err := certify(ctx, w.result.Object.ID, certificate)
	if errors.Is(err, chain.ErrAlreadyCertified) {
		object, err = w.reader.Blob(ctx, w.result.Object.ID)
	}
	if err != nil {
		return fmt.Errorf("certify the blob: %w", err)
	}
	w.result.Object = object
	return nil
}

// whileUnseen repeats an upload while members refuse a blob as not registered that may be on chain.
// On Sui each member reads its own full node, which may lag behind the writer's and cannot tell.
func whileUnseen(ctx context.Context, upload func() error, mayBeRegistered func() bool) error {
	started := time.Now()
	for pause := 100 * time.Millisecond; ; pause = min(2*pause, 2*time.Second) {
		err := upload()
		short, ok := errors.AsType[*ShortageError](err)
		if !ok || !errors.Is(errors.Join(short.Causes()...), protocols.NotRegistered) || time.Since(started) > registrationTimeout || !mayBeRegistered() {
			return err
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

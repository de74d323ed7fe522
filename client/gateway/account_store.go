package gateway

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"unicode/utf8"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
)

const (
	// maxFolderUploads archives of maxFolderUpload bytes bound the temporary files of folders.
	maxFolderUploads       = 2
	maxFolderUpload  int64 = 8 << 30
	// maxName bounds the bytes of a name, as the format of folders does.
	maxName = 1024
)

// storedReply is the reply to an upload.
type storedReply struct {
	listedBlob
	// AlreadyStored says that the account had these bytes, or this version of the folder.
	AlreadyStored bool `json:"alreadyStored"`
}

// parseUpload returns the name and the lifetime of an upload. It refuses what it can before the caller sends gigabytes.
func (a *account) parseUpload(r *http.Request, state *chain.State) (name string, options client.StoreOptions, err error) {
	q := newQuery(r)
	options.Approve = a.checkBlocklist
	name, named := q.text("name")
	epochs, epochsGiven := q.number("epochs", 32)
	if options.Epochs, options.Keep = uint32(epochs), q.flag("keep"); options.Keep == epochsGiven {
		q.reject("give either keep=true or epochs")
	}
	switch err = q.finish(); {
	case err != nil:
	case named && (name == "" || name == "." || name == ".." || len(name) > maxName || !utf8.ValidString(name) || strings.ContainsAny(name, "/\x00")):
		err = badForm("%.60q is no name: that is up to %d bytes of UTF-8, without a slash", name, maxName)
	case options.Keep && state.CanKeep() != nil:
		err = state.CanKeep()
	case epochsGiven && (epochs == 0 || options.Epochs > state.MaxEpochsAhead):
		err = badForm("epochs must be from 1 to %d on this network", state.MaxEpochsAhead)
	case a.load.stores.full():
		err = errBusy
	}
	return name, options, err
}

// storeFile stores the body and, if it has a name, records that and its type.
func (a *account) storeFile(w http.ResponseWriter, r *http.Request, c accountClient, state *chain.State) error {
	name, options, err := a.parseUpload(r, state)
	if err == nil && name != "" {
		err = state.CanHaveAttributes()
	}
	if err != nil {
		return err
	}
	body := spill.NewBuffer(a.config.TempDir, chunkSize)
	defer body.Close()
	if err := a.receive(body, w, r, state.Shards, a.config.MaxBodySize, "this gateway's --max-body-size"); err != nil {
		return err
	}
	if name != "" {
		options.Attributes = client.FileAttributes(name, body)
	}
	leave, err := a.admitStore(r.Context(), body.Size())
	if err != nil {
		return err
	}
	defer leave()
	result, err := c.Store(r.Context(), body, body.Size(), options)
	a.changed()
	if err != nil && !errors.Is(err, client.ErrAttributesNotSet) {
		return err
	}
	blob := heldBlob{object: result.Object, deletable: result.Object.Deletable, name: name}
	already := result.Outcome == client.AlreadyCertified || result.Outcome == client.Extended
	if result.Outcome != client.Registered { // an object that was there keeps its name
		attributes, _ := c.AttributesOf(r.Context(), []chain.Blob{result.Object}) // the blob is stored, so a failure only leaves the name out
		blob.name = nameIn(attributes[result.Object.ID])
	}
	a.extendWriteDeadline(w)
	writeJSON(w, http.StatusOK, storedReply{a.listed(state, blob), already})
	return nil
}

// storeFolder stores the tar archive in the body as a folder.
func (a *account) storeFolder(w http.ResponseWriter, r *http.Request, c accountClient, state *chain.State) error {
	name, options, err := a.parseUpload(r, state)
	if err != nil {
		return err
	} else if name == "" {
		return badForm("this route needs the folder's name")
	}
	if !a.folderUploads.enter() {
		return errBusy
	}
	defer a.folderUploads.leave()
	body := spill.NewBuffer(a.config.TempDir, chunkSize)
	defer body.Close()
	limit, why := a.bodyLimit(maxFolderUpload), "the most for a folder over HTTP; use `walrus store --recursive`"
	if limit < maxFolderUpload {
		why = "this gateway's --max-body-size"
	}
	if err := a.receive(body, w, r, codec.MaxShards, limit, why); err != nil { // a folder may be larger than the network's largest blob
		return err
	}

	// One at a time, since a folder's store holds two packs beyond the memory that admitStore grants.
	waiting, cancel := context.WithTimeoutCause(r.Context(), storeQueueTimeout, errBusy)
	defer cancel()
	if err := a.folderTurn.await(waiting); err != nil {
		return err
	}
	defer a.folderTurn.leave()
	leave, err := a.admitStore(r.Context(), body.Size())
	if err != nil {
		return err
	}
	defer leave()
	// The manifest has the name. As with `walrus store`, an attribute repeats it where that is free.
	if state.Rules != 0 && state.CanHaveAttributes() == nil {
		options.Attributes = []chain.Attribute{{Key: chain.NameAttribute, Value: name}}
	}
	result, err := c.folders.StoreArchive(r.Context(), name, body, body.Size(), folder.StoreOptions{StoreOptions: options})
	a.changed()
	if err != nil && !errors.Is(err, client.ErrAttributesNotSet) {
		return err
	}
	object := result.Manifest.Object
	blob := heldBlob{object: object, deletable: object.Deletable}
	blob.setVersion(folder.Version{Summary: result.Summary})
	a.extendWriteDeadline(w)
	writeJSON(w, http.StatusOK, storedReply{a.listed(state, blob), result.Unchanged})
	return nil
}

// await is enter, but waits for a place until ctx ends.
func (s slots) await(ctx context.Context) error {
	select {
	case s <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

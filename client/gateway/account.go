package gateway

import (
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/codec"
)

// The routes under accountPath show and change what the gateway's account has stored, by name, and with a folder as
// one thing. The status page is built on them.
const accountPath = "/v1/account"

// ownerHeader carries the token to these routes. It is not Authorization, because a proxy that opens a publisher to
// everyone adds that to every request.
const ownerHeader = "Walrus-Token"

// changeTimeout bounds keeping, extending and deleting. They go on if the caller hangs up, since a folder takes many steps.
const changeTimeout = 10 * time.Minute

// account serves those routes.
type account struct {
	*gateway
	inventory inventoryCache
	// folderUploads admits the archives that have a temporary file, and folderTurn the one that is being stored.
	folderUploads, folderTurn slots

	mu sync.Mutex // guards last
	// last is kept from one request to the next, since it remembers the manifests that it has read.
	last accountClient
}

// accountClient is a client with the folders of its account.
type accountClient struct {
	*client.Client
	folders *folder.Client
}

// accountRoute is a route whose caller has passed guard.checkOwner.
type accountRoute func(w http.ResponseWriter, r *http.Request, c accountClient, state *chain.State) error

// accountRoutes sends no CORS headers, so no other origin's page can read a reply or pass a preflight.
func (g *gateway) accountRoutes() http.Handler {
	a := &account{gateway: g, inventory: inventoryCache{turn: make(slots, 1)}, folderUploads: make(slots, maxFolderUploads), folderTurn: make(slots, 1)}
	mux := http.NewServeMux()
	for pattern, route := range map[string]accountRoute{
		"GET " + accountPath:                         a.describe,
		"GET " + accountPath + "/blobs":              a.list,
		"PUT " + accountPath + "/blobs":              a.storeFile,
		"PUT " + accountPath + "/folders":            a.storeFolder,
		"POST " + accountPath + "/blobs/{id}/keep":   a.keep,
		"POST " + accountPath + "/blobs/{id}/extend": a.extend,
		"DELETE " + accountPath + "/blobs/{id}":      a.delete,
	} {
		mux.Handle(pattern, g.handle(func(w http.ResponseWriter, r *http.Request) error {
			header := w.Header()
			header.Set("Cache-Control", "no-store")
			header.Set("Content-Security-Policy", "sandbox")
			header.Set("X-Content-Type-Options", "nosniff")
			return accountFailure(a.serve(w, r, route))
		}))
	}
	return mux
}

func (a *account) serve(w http.ResponseWriter, r *http.Request, route accountRoute) error {
	if err := a.guard.checkOwner(r); err != nil {
		return err
	}
	c, err := a.client()
	if err != nil {
		return err
	}
	state, err := c.Chain().State(r.Context())
	if err != nil {
		return err
	}
	return route(w, r, a.withFolders(c), state)
}

func (a *account) withFolders(c *client.Client) accountClient {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.last.Client != c {
		journals := ""
		if a.config.TempDir != "" { // the system's is shared with other users
			journals = filepath.Join(a.config.TempDir, "folders")
		}
		a.last = accountClient{c, folder.New(c, journals)}
	}
	return a.last
}

// accountFailure gives a reply to the errors that only these routes meet.
func accountFailure(err error) error {
	switch {
	case errors.Is(err, folder.ErrIncomplete):
		return fail(http.StatusServiceUnavailable, "FOLDER_INCOMPLETE", "%v", err)
	case errors.Is(err, folder.ErrBadArchive), errors.Is(err, chain.ErrBadAttributes):
		return badForm("%v", err)
	case errors.Is(err, folder.ErrBelongsToFolder):
		return fail(http.StatusBadRequest, "BELONGS_TO_FOLDER", "%v", err)
	case errors.Is(err, chain.ErrNotDeletable):
		return fail(http.StatusBadRequest, "NOT_DELETABLE", "%v", err)
	case errors.Is(err, chain.ErrNoAttributes):
		return fail(http.StatusBadRequest, "CANNOT_NAME", "%v", err)
	case errors.Is(err, chain.ErrNoObject):
		return fail(http.StatusNotFound, "BLOB_NOT_FOUND", "%v", err)
	}
	return folderFailure(err)
}

// accountReply says what the account may store.
type accountReply struct {
	Address   chain.Address `json:"address"`
	CanKeep   bool          `json:"canKeep"`
	CanName   bool          `json:"canName"`
	Paid      bool          `json:"paid"`
	Closed    bool          `json:"closed"`
	MaxEpochs uint32        `json:"maxEpochs"`
	EpochSecs float64       `json:"epochSecs"`
	// MaxFileSize and MaxFolderSize bound the bodies of uploads.
	MaxFileSize   int64 `json:"maxFileSize"`
	MaxFolderSize int64 `json:"maxFolderSize"`
}

func (a *account) describe(w http.ResponseWriter, _ *http.Request, c accountClient, state *chain.State) error {
	signer, err := c.Account()
	if err != nil {
		return err
	}
	writeJSON(w, http.StatusOK, accountReply{
		Address: signer.Address(), CanKeep: state.CanKeep() == nil, CanName: state.CanHaveAttributes() == nil, Paid: state.Rules == 0,
		Closed: state.Closed, MaxEpochs: state.MaxEpochsAhead, EpochSecs: state.EpochDuration.Seconds(),
		MaxFileSize: a.bodyLimit(codec.MaxBlobSize(state.Shards)), MaxFolderSize: a.bodyLimit(maxFolderUpload),
	})
	return nil
}

// bodyLimit returns the less of most and Config.MaxBodySize.
func (a *account) bodyLimit(most int64) int64 {
	if a.config.MaxBodySize > 0 {
		return min(most, a.config.MaxBodySize)
	}
	return most
}

// changed is called after each change to the account.
func (a *account) changed() {
	a.inventory.outdate()
	a.outdateAnswers()
}

// change runs one change to the blob that the request names, and replies 204.
func (a *account) change(w http.ResponseWriter, r *http.Request, q *query, apply func(context.Context, codec.BlobID) error) error {
	id, err := parseBlobID(r)
	if err != nil {
		return err
	}
	if err := q.finish(); err != nil {
		return err
	}
	if !a.load.stores.enter() {
		return errBusy
	}
	defer a.load.stores.leave()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), changeTimeout)
	defer cancel()
	err = apply(ctx, id)
	a.changed()
	if err != nil {
		return err
	}
	a.extendWriteDeadline(w)
	w.WriteHeader(http.StatusNoContent)
	return nil
}

// find returns the account's objects for a blob, and whether that is a folder. It fails if that cannot be told.
func (c accountClient) find(ctx context.Context, id codec.BlobID) (objects client.Objects, isFolder bool, err error) {
	if objects, err = c.Objects(ctx, id); err == nil {
		isFolder, err = c.folders.Is(ctx, objects.Longest())
	}
	return objects, isFolder, err
}

func (a *account) keep(w http.ResponseWriter, r *http.Request, c accountClient, _ *chain.State) error {
	return a.change(w, r, newQuery(r), func(ctx context.Context, id codec.BlobID) error {
		_, isFolder, err := c.find(ctx, id)
		switch {
		case err != nil:
		case isFolder:
			_, err = c.folders.Keep(ctx, id)
		default:
			_, err = c.Keep(ctx, id)
		}
		return err
	})
}

func (a *account) extend(w http.ResponseWriter, r *http.Request, c accountClient, state *chain.State) error {
	q := newQuery(r)
	epochs, _ := q.number("epochs", 32)
	if epochs == 0 {
		q.reject("this route needs epochs, the number to add")
	}
	return a.change(w, r, q, func(ctx context.Context, id codec.BlobID) error {
		objects, isFolder, err := c.find(ctx, id)
		if err != nil {
			return err
		}
		object := objects.Longest()
		switch most := client.MaxExtension(state, object); {
		case !object.Kept && uint32(epochs) > most:
			return badForm("this network stores at most %d epochs ahead, so the blob can be extended by %d now", state.MaxEpochsAhead, most)
		case isFolder:
			_, err = c.folders.Extend(ctx, id, uint32(epochs))
		default:
			_, err = c.Extend(ctx, object, uint32(epochs))
		}
		return err
	})
}

func (a *account) delete(w http.ResponseWriter, r *http.Request, c accountClient, _ *chain.State) error {
	return a.change(w, r, newQuery(r), func(ctx context.Context, id codec.BlobID) error {
		objects, isFolder, err := c.find(ctx, id)
		switch {
		case err == nil && !deletable(objects):
			return chain.ErrNotDeletable
		case isFolder, errors.Is(err, chain.ErrNoObject): // a folder whose deletion was interrupted has no object left
			_, err = c.folders.Delete(ctx, id)
		case err == nil:
			if err = c.folders.CheckAlone(ctx, objects.Longest(), folder.Deleting); err == nil {
				_, err = c.Delete(ctx, objects)
			}
		}
		return err
	})
}

// deletable reports whether deleting a blob's objects would leave none that stores it.
func deletable(objects client.Objects) bool {
	for _, object := range objects {
		if !object.Deletable && object.CertifiedEpoch != 0 {
			return false
		}
	}
	return true
}

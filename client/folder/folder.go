// Package folder stores directory trees as ordinary blobs, and gives them back. A folder's files lie end to end in
// packs, and a manifest lists them; the manifest's blob ID is the ID of that version of the folder.
//
// Start with Client.Store, and with Open and Folder.Extract, which need no account. Versions share packs, so they
// are extended, kept and deleted through a Client. Package client knows nothing of folders: ask Client.CheckAlone
// before using it on a blob that may belong to one. docs/folders.md has the format and the rules, and
// encrypt.go what differs for an encrypted folder.
package folder

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"sync"
	"time"

	"filippo.io/age"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder/internal/journal"
	"github.com/walrusd/walrusd/client/folder/internal/manifest"
	"github.com/walrusd/walrusd/client/folder/internal/tree"
	"github.com/walrusd/walrusd/codec"
)

var (
	// ErrNotFolder means that a blob is not a valid manifest.
	ErrNotFolder = manifest.ErrNotManifest
	// ErrNewerFormat means that a manifest has a version that this package does not know.
	ErrNewerFormat = manifest.ErrNewer
	// ErrEncrypted means that a folder is encrypted, and that no identity was given to open it.
	ErrEncrypted = errors.New("an encrypted folder")
	// ErrWasEncrypted is the refusal that StoreOptions.RefusePlainAfterEncrypted asks for.
	ErrWasEncrypted = errors.New("a folder of that name was stored encrypted before")
	// ErrIncomplete comes with a result: the work was done, but for the files or packs that the error or the result names.
	ErrIncomplete = errors.New("incomplete")
	// ErrBelongsToFolder means that a change to one blob would harm a folder.
	ErrBelongsToFolder = errors.New("it belongs to a folder")

	// ErrChanged is the Problem of a file that changed while it was read.
	ErrChanged = tree.ErrChanged
	// ErrExists is the Problem of an entry whose place on the disk something else has.
	ErrExists = tree.ErrExists
)

// Problem says why an entry was left out. Path has slashes, and starts at the top of the folder.
type Problem struct {
	Path string
	Err  error
}

// Summary describes one version of a folder. Whoever wrote the manifest chose all of it but the ID.
type Summary struct {
	ID codec.BlobID
	// Name is the last element of the path that was stored.
	Name    string
	Created time.Time
	// Files counts the regular files, and Size their bytes.
	Files int
	Size  int64
	// Packs are the blobs that hold those bytes.
	Packs []codec.BlobID
	// Recipients are the public keys that can open an encrypted version, its account's included, in ascending order.
	// A plain one has none.
	Recipients []string
}

func summarize(id codec.BlobID, head *manifest.Head) Summary {
	return Summary{ID: id, Name: head.Name, Created: head.Created, Files: head.Files, Size: head.Size, Packs: packIDs(head.Packs), Recipients: head.Recipients}
}

func packIDs(packs []manifest.Pack) []codec.BlobID {
	ids := make([]codec.BlobID, len(packs))
	for i, pack := range packs {
		ids[i] = pack.ID
	}
	return ids
}

// Client stores and manages the folders of one account. It is safe for concurrent use, also with other
// processes and machines that have the same account.
type Client struct {
	blobs    *client.Client
	stateDir string
	// own reads with the account's identity.
	own reader

	mu sync.Mutex // guards heads
	// heads has the account's blobs of a manifest's size that have been read, with nil for one that is no manifest.
	heads map[codec.BlobID]*manifest.Head
}

// New returns a Client for the account of c. In stateDir it notes how far it has come, so that an interrupted store
// or deletion goes on. That may be empty, or be lost: then more is transferred, and no stored file is at risk.
func New(c *client.Client, stateDir string) *Client {
	own := reader{blobs: c}
	if identity, err := c.Identity(); err == nil {
		own.identities = []age.Identity{identity}
	}
	return &Client{blobs: c, stateDir: stateDir, own: own, heads: map[codec.BlobID]*manifest.Head{}}
}

// openJournal opens the journal of one task of this account on this network.
func (c *Client) openJournal(ctx context.Context, task, subject string) (*journal.Journal, error) {
	account, err := c.blobs.Account()
	if err != nil {
		return nil, err
	}
	state, err := c.blobs.Chain().State(ctx)
	if err != nil {
		return nil, err
	}
	key := sha256.Sum256(fmt.Appendf(nil, "%v %v %s", state.Network, account.Address(), subject))
	j, err := journal.Open(c.stateDir, fmt.Sprintf("%s-%x", task, key[:16]))
	if err != nil {
		return nil, fmt.Errorf("open the journal: %w", err)
	}
	return j, nil
}

// MayBeManifest reports whether a blob of that size can be a manifest. About one in four thousand others can.
func MayBeManifest(size int64) bool { return manifest.MayBeManifest(size) }

// MayBePack is MayBeManifest for a pack.
func MayBePack(size int64) bool { return manifest.MayBePack(size) }

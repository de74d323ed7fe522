package gateway

import (
	"cmp"
	"context"
	"encoding/base64"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

const defaultListLimit, maxListLimit = 100, 1000

// listReply is one page of the account's blobs.
type listReply struct {
	Blobs []listedBlob `json:"blobs"`
	// Total counts the blobs that match the search, on all pages. Next is the next page's parameter after.
	Total int    `json:"total"`
	Next  string `json:"next,omitempty"`
	// LoosePacks counts the packs that no folder lists, as while one is being stored.
	LoosePacks int    `json:"loosePacks,omitempty"`
	Warning    string `json:"warning,omitempty"`
	// Partial says that the account has too many objects for all to be listed.
	Partial bool `json:"partial,omitempty"`
}

// listedBlob is a file or a version of a folder.
type listedBlob struct {
	BlobID codec.BlobID `json:"blobId"`
	Name   string       `json:"name,omitempty"`
	// Size is, for a folder, that of its files.
	Size   int64         `json:"size"`
	Folder *listedFolder `json:"folder,omitempty"`
	Kept   bool          `json:"kept"`
	// EndEpoch, Ends and MaxExtension are left out for a kept blob. Ends is an estimate.
	EndEpoch     chain.Epoch `json:"endEpoch,omitempty"`
	Ends         time.Time   `json:"ends,omitzero"`
	MaxExtension uint32      `json:"maxExtension,omitempty"`
	Deletable    bool        `json:"deletable"`
	// Link is the path at which a browser can open it. An encrypted folder has none.
	Link string `json:"link,omitempty"`
	// LinkEnds is set if the link has a ticket.
	LinkEnds time.Time `json:"linkEnds,omitzero"`
}

type listedFolder struct {
	Files int `json:"files"`
	// Stored is left out if the manifest's time is beyond what JSON can have.
	Stored       time.Time `json:"stored,omitzero"`
	MissingPacks int       `json:"missingPacks,omitempty"`
	ShortPacks   int       `json:"shortPacks,omitempty"`
	Encrypted    bool      `json:"encrypted,omitempty"`
}

func (a *account) listed(state *chain.State, b heldBlob) listedBlob {
	l := listedBlob{
		BlobID: b.object.BlobID, Name: b.name, Size: b.object.Size, Folder: b.folder, Kept: b.object.Kept, Deletable: b.deletable,
	}
	switch {
	case b.folder != nil && b.folder.Encrypted:
	case state.Closed && a.guard.hasToken(): // with no token the caller is on loopback, which may read
		l.Link, l.LinkEnds = a.tickets.link(b)
	default:
		l.Link = plainLink(b)
	}
	if b.folder != nil {
		l.Size = b.folderSize
	}
	if !l.Kept {
		l.EndEpoch, l.MaxExtension = b.object.Storage.End, client.MaxExtension(state, b.object)
		l.Ends = client.EpochStart(state, l.EndEpoch).UTC()
	}
	return l
}

func (a *account) list(w http.ResponseWriter, r *http.Request, c accountClient, state *chain.State) error {
	q := newQuery(r)
	search, _ := q.text("search")
	cursor, _ := q.text("after")
	after, err := base64.RawURLEncoding.DecodeString(cursor)
	if err != nil {
		q.reject("after must be the next of an earlier reply")
	}
	limit, given := q.number("limit", 32)
	if given && (limit == 0 || limit > maxListLimit) {
		q.reject("limit must be from 1 to %d", maxListLimit)
	}
	if err := q.finish(); err != nil {
		return err
	}
	if !a.load.reads.enter() {
		return errBusy
	}
	defer a.load.reads.leave()
	ctx, cancel := context.WithTimeoutCause(r.Context(), inventoryTimeout, errBusy)
	defer cancel()
	held, err := a.inventory.get(ctx, c)
	if err != nil {
		return err
	}

	reply := listReply{Blobs: []listedBlob{}, LoosePacks: held.loosePacks, Warning: held.warning, Partial: held.partial}
	first, found := slices.BinarySearchFunc(held.blobs, string(after), func(b heldBlob, key string) int { return strings.Compare(b.key, key) })
	if found {
		first++
	}
	lowered, last := strings.ToLower(search), ""
	for i, blob := range held.blobs {
		if search != "" && !strings.Contains(strings.ToLower(blob.name), lowered) && !strings.HasPrefix(blob.object.BlobID.String(), search) {
			continue
		}
		switch reply.Total++; {
		case i < first:
		case len(reply.Blobs) < int(cmp.Or(limit, defaultListLimit)):
			reply.Blobs, last = append(reply.Blobs, a.listed(state, blob)), blob.key
		case reply.Next == "":
			reply.Next = base64.RawURLEncoding.EncodeToString([]byte(last))
		}
	}
	a.extendWriteDeadline(w)
	writeJSON(w, http.StatusOK, reply)
	return nil
}

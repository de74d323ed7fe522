package serve

import (
	"context"
	"errors"
	"fmt"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

const (
	// cachedMetadata is how many blobs' metadata stays parsed, since each sliver's PUT needs it.
	cachedMetadata = 128
	// gathersAtOnce and gatherTimeout bound the asking of other nodes that a stranger can cause. They also end the
	// wait of two nodes that ask each other over HTTPS.
	gathersAtOnce, gatherTimeout = 4, 10 * time.Second
)

// wholeMetadata serves the API's callers, who need all of a blob's metadata from one node. A node stores all of it
// while it serves the API. Of blobs that it got earlier it may have only its shares.
type wholeMetadata struct {
	parsed    *lru.Cache[codec.BlobID, *codec.Metadata]
	gather    func(context.Context, codec.BlobID) (*codec.Metadata, error)
	gathering *limit.Gate
}

func newWholeMetadata(gather func(context.Context, codec.BlobID) (*codec.Metadata, error)) wholeMetadata {
	parsed, _ := lru.New[codec.BlobID, *codec.Metadata](cachedMetadata) // fails only for a size below 1
	return wholeMetadata{parsed, gather, limit.NewGate(gathersAtOnce, busyWait)}
}

// storedMetadata returns a blob's metadata if the store has all of it, and otherwise nil.
func (a *API) storedMetadata(b custody.Blob) *codec.Metadata {
	if meta, ok := a.whole.parsed.Get(b.ID); ok && b.Held.Metadata {
		return meta
	}
	part, err := a.store.Metadata(b.ID)
	builder := codec.NewMetadataBuilder(b.ID, a.shards)
	if _, bad := builder.Add(part); err != nil || bad != nil || builder.Metadata() == nil {
		return nil
	}
	a.whole.parsed.Add(b.ID, builder.Metadata())
	return builder.Metadata()
}

func (a *API) storeMetadata(meta *codec.Metadata) error {
	write := a.metadataWrite(meta)
	release, err := a.Writer.Admit(int64(len(write.Metadata)))
	if err != nil {
		return refusalFor(err)
	}
	defer release()
	if err = a.Writer.Write([]store.Write{write}); err == nil {
		a.whole.parsed.Add(meta.ID(), meta)
	}
	return refusalFor(err)
}

func (s *service) metadataWrite(meta *codec.Metadata) store.Write {
	return store.Write{ID: meta.ID(), Metadata: meta.Part(codec.ShardRange(0, s.shards))}
}

// Metadata implements nodeapi.Service.
func (a *API) Metadata(ctx context.Context, from protocols.Caller, id codec.BlobID) (meta *codec.Metadata, err error) {
	b, err := a.find(ctx, from, id, mustBeRegistered)
	if err != nil {
		return nil, err
	}
	if meta = a.storedMetadata(b); meta != nil {
		return meta, nil
	}
	if b.CertifiedEpoch() == 0 || !b.Held.Metadata {
		return nil, protocols.Refuse(protocols.NotHeld, "this node has no metadata of blob %s", id)
	}
	err = a.whole.gathering.Do(ctx, func() (err error) {
		if meta = a.storedMetadata(b); meta != nil { // an earlier caller has gathered it
			return nil
		}
		gathering, cancel := context.WithTimeout(ctx, gatherTimeout)
		defer cancel()
		if meta, err = a.whole.gather(gathering, id); err != nil {
			return protocols.Refuse(protocols.Busy, "this node has only its shares of the metadata, and cannot get the others: %v", err)
		}
		if err := a.storeMetadata(meta); err != nil {
			log.Debugf("store the whole metadata of %s: %v", id, err)
		}
		return nil
	})
	return meta, refusalFor(err)
}

// findForPut returns a blob for an upload. A pending upload does not wait for the node to catch up with the
// chain, and its blob may have no registration.
func (a *API) findForPut(ctx context.Context, from protocols.Caller, id codec.BlobID, pending bool) (custody.Blob, error) {
	if pending {
		return a.find(ctx, from, id, func(custody.Blob) *protocols.Refusal { return nil })
	}
	return a.find(ctx, from, id, mustBeRegistered)
}

// PutMetadata implements nodeapi.Service.
func (a *API) PutMetadata(ctx context.Context, from protocols.Caller, meta *codec.Metadata, pending bool) (nodeapi.Outcome, error) {
	b, err := a.findForPut(ctx, from, meta.ID(), pending)
	switch {
	case (err == nil || errors.Is(err, protocols.NotRegistered)) && a.stages.metadata(meta.ID()) != nil:
		return nodeapi.AlreadyHeld, nil
	case err != nil:
		return 0, err
	case a.Owned().Empty():
		return 0, notAMember(a.Follower.View())
	case len(b.Live) == 0:
		return nodeapi.Buffered, a.stages.addPending(meta)
	case a.storedMetadata(b) != nil:
		return nodeapi.AlreadyHeld, nil
	}
	return nodeapi.Stored, a.storeMetadata(meta)
}

// metadataForPut returns the metadata against which a blob's slivers are verified.
func (a *API) metadataForPut(b custody.Blob) (*codec.Metadata, error) {
	if meta := a.stages.metadata(b.ID); meta != nil {
		return meta, nil
	}
	if meta := a.storedMetadata(b); meta != nil && len(b.Live) > 0 {
		return meta, nil
	}
	return nil, fmt.Errorf("%w: put the metadata of blob %s before its slivers", nodeapi.ErrMetadataFirst, b.ID)
}

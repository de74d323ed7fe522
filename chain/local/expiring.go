package local

import (
	"context"
	"errors"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
)

const (
	// maxExpiring bounds the blob IDs that expiringInSnapshot holds in memory.
	maxExpiring = 1 << 18
	// maxEndingPages keeps a faulty peer from making listExpiring page for ever.
	maxEndingPages = 1 << 16
)

// Expiry counts the blobs that expire at the start of one epoch.
type Expiry struct {
	Blobs int
	// Bytes is the sum of their sizes.
	Bytes int64
}

// Expiring counts the certified blobs, of all accounts, that would expire at the start of epoch end: those
// whose longest-lived object ends then. It may count too many if the network has over 1,024 owners.
func (r *Remote) Expiring(ctx context.Context, end chain.Epoch) (Expiry, error) {
	total, err := r.listExpiring(ctx, end)
	if err != nil && ctx.Err() == nil {
		return r.expiringInSnapshot(ctx, end)
	}
	return total, err
}

func (r *Remote) listExpiring(ctx context.Context, end chain.Epoch) (total Expiry, err error) {
	var after []byte
	for range maxEndingPages {
		page, err := r.list(ctx, &pb.List{Ending: uint32(end), After: after})
		if err != nil {
			return Expiry{}, err
		}
		for _, o := range page.Objects {
			blob, err := rules.ParseBlob(o)
			if err != nil {
				return Expiry{}, err
			}
			total.Blobs, total.Bytes = total.Blobs+1, total.Bytes+blob.Size
		}
		if after = page.More; len(after) == 0 {
			return total, nil
		}
	}
	return Expiry{}, errors.New("the list of blobs that expire does not end")
}

// expiringInSnapshot is Expiring for nodes of the first release, which cannot list those blobs. It reads a
// whole snapshot, twice if any object ends then. Beyond maxExpiring blobs it may count too many.
func (r *Remote) expiringInSnapshot(ctx context.Context, end chain.Epoch) (Expiry, error) {
	var total Expiry
	ending := map[codec.BlobID]int64{}
	err := r.eachCertified(ctx, func(b chain.Blob) {
		if _, counted := ending[b.BlobID]; b.Kept || b.Storage.End != end || counted {
			return
		}
		if total.Blobs, total.Bytes = total.Blobs+1, total.Bytes+b.Size; len(ending) < maxExpiring {
			ending[b.BlobID] = b.Size
		}
	})
	if err != nil || total.Blobs == 0 {
		return Expiry{}, err
	}
	err = r.eachCertified(ctx, func(b chain.Blob) {
		if size, counted := ending[b.BlobID]; counted && (b.Kept || b.Storage.End > end) {
			total.Blobs, total.Bytes = total.Blobs-1, total.Bytes-size
			delete(ending, b.BlobID)
		}
	})
	if err != nil {
		return Expiry{}, err
	}
	return total, nil
}

// eachCertified visits the certified blob objects in a snapshot. A kept object's Storage.End is out of date there.
func (r *Remote) eachCertified(ctx context.Context, visit func(chain.Blob)) error {
	snapshot, err := r.snapshot(ctx)
	if err != nil {
		return err
	}
	defer snapshot.conn.Reset()
	for size := uint64(0); size < snapshot.header.StateBytes; {
		page, err := snapshot.next()
		if err != nil {
			return err
		}
		before := size
		for _, record := range page {
			size += uint64(len(record.Key) + len(record.Value))
			if blob, ok := rules.RecordBlob(record); ok && blob.CertifiedEpoch != 0 {
				visit(blob)
			}
		}
		if size == before {
			return errors.New("the snapshot has an empty page")
		}
	}
	return nil
}

// snapshot opens a voter's snapshot, or else that of a member that the user named.
func (r *Remote) snapshot(ctx context.Context) (s *incomingSnapshot, err error) {
	for _, from := range distinct(r.era().Voters, r.link.givenPeers()) {
		// A node serves each peer one snapshot at a time, and may not have noticed yet that our last one ended.
		for wait := (backoff{limit: r.link.peerTimeout / 4}); ; {
			if s, err = r.link.openSnapshot(ctx, from, &pb.GetSnapshot{}); err == nil {
				return s, nil
			}
			if !errors.Is(err, chain.ErrUnavailable) || wait.last == wait.limit || !wait.sleep(ctx) {
				break
			}
		}
	}
	return nil, err
}

// Shares returns how many shards each admitted node gets, give or take one, when a committee is next
// selected by the stakes of that state.
func Shares(state *chain.State) map[peer.ID]int { return rules.ShardCounts(state) }

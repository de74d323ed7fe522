package rules

import (
	"bytes"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// maxOwnersSearched bounds the work of findBlobs, which takes two seeks for each owner.
const maxOwnersSearched = 1024

// findBlobs returns up to limit objects for a blob ID, whoever owns them. The index is by owner, so it goes from
// one owner to the next.
func findBlobs(r Reader, blobID []byte, limit int) (objects []*pb.Object) {
	// pastOwner sorts after the rest of every key: a blob ID and an object ID.
	pastOwner := bytes.Repeat([]byte{0xff}, len(blobID)+len(chain.ObjectID{})+1)
	start := tableOwnedBlob.key()
	for range maxOwnersSearched {
		var owner []byte
		for key := range r.From(start) {
			if table(key[0]) == tableOwnedBlob {
				owner = slices.Clone(key[1:][:len(chain.Address{})])
			}
			break
		}
		if owner == nil || len(objects) == limit {
			break
		}
		owned, _, _ := List(r, &pb.List{Owner: owner, BlobId: blobID}, limit-len(objects)) // both IDs are well formed
		objects, start = append(objects, owned...), tableOwnedBlob.key(owner, pastOwner)
	}
	return objects
}

package rules

import (
	"bytes"
	"slices"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	// A page of listEnding looks at up to endingPage objects that end, and stops once it has read endingWork
	// objects of their blobs.
	endingPage, endingWork = 256, 4096
	// maxSiblings bounds the objects of one blob that are compared.
	maxSiblings = 1024
)

// listEnding returns one object for each certified blob whose last object ends at an epoch. It goes by the expiry
// index, so it costs what ends. Beyond the limits of findBlobs it may list too many. A page can be empty.
func listEnding(r Reader, end uint32, after []byte, limit int) (objects []*pb.Object, more []byte) {
	prefix, looked, work := tableExpiry.key(be32(end)), 0, 0
	for key := range r.From(slices.Concat(prefix, after)) {
		rest, ok := bytes.CutPrefix(key, prefix)
		if !ok {
			break
		}
		if looked++; looked > min(limit, endingPage) || work >= endingWork {
			return objects, slices.Clone(rest)
		}
		o := indexed(r, key)
		if o.Blob.GetCertifiedEpoch() == 0 {
			continue
		}
		siblings := findBlobs(r, o.Blob.BlobId, maxSiblings)
		if work += len(siblings); !slices.ContainsFunc(siblings, func(other *pb.Object) bool { return outlasts(other, o) }) {
			objects = append(objects, o)
		}
	}
	return objects, nil
}

// outlasts reports whether a holds a blob longer than b does. Of two with one end, the lower ID does.
func outlasts(a, b *pb.Object) bool {
	return a.Blob.CertifiedEpoch != 0 &&
		(isKept(a) || a.Storage.End > b.Storage.End || a.Storage.End == b.Storage.End && bytes.Compare(a.Id, b.Id) < 0)
}

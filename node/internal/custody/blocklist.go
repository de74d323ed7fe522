package custody

import (
	"sync/atomic"

	"github.com/walrusd/walrusd/codec"
)

// Blocklist is the blobs that the operator refuses. It is safe for concurrent use, and a nil one is empty.
type Blocklist struct {
	ids atomic.Pointer[map[codec.BlobID]bool]
}

// NewBlocklist returns a list with those blobs.
func NewBlocklist(ids []codec.BlobID) *Blocklist {
	b := new(Blocklist)
	b.Set(ids)
	return b
}

// Set replaces the list. Machine.TakeBlocklist must follow, so that unblocked blobs are healed.
func (b *Blocklist) Set(ids []codec.BlobID) {
	set := make(map[codec.BlobID]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	b.ids.Store(&set)
}

// Has reports whether a blob is blocked.
func (b *Blocklist) Has(id codec.BlobID) bool { return b != nil && (*b.ids.Load())[id] }

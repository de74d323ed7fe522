package serve

import (
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/ownership"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
)

// noMetadata refuses a request for metadata that the store does not give. If the cause may be a file that belongs
// to another user, it says so, so that the reader does not go looking for nodes that are down.
func (s *service) noMetadata(b custody.Blob) error {
	if s.OwnerFaults != nil && s.OwnerFaults() && !b.OnDisk(codec.Primary).Empty() {
		return protocols.Refuse(protocols.NotHeld, ownership.Refusal)
	}
	return protocols.Refuse(protocols.NotHeld, "this node has no metadata of blob %s", b.ID)
}

package node

import (
	"context"
	"fmt"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custody"
)

// SetBlocklist replaces Config.Blocklist, once the node is ready. The bytes of a blocked blob stay on the disk, and
// what the node lacks of an unblocked one is healed.
func (n *Node) SetBlocklist(ctx context.Context, ids []codec.BlobID) error {
	if err := n.Ready(ctx); err != nil {
		return err
	}
	p := n.parts.Load()
	p.custodian.Blocked.Set(ids)
	if _, err := p.custodian.Decide(func(m *custody.Machine) ([]custody.Action, error) { m.TakeBlocklist(ids); return nil, nil }); err != nil {
		return fmt.Errorf("the new block list is in force, but unblocked blobs may not be healed until the next start: %w", err)
	}
	p.handover.Wake()
	return nil
}

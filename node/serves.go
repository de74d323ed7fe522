package node

import "github.com/walrusd/walrusd/codec"

// Serves reports whether the node would now answer a read of a blob: by the events that it has applied the blob is
// certified and has not ended, and it is neither invalid nor blocked. Serves asks nobody, and is false until Ready.
func (n *Node) Serves(id codec.BlobID) bool {
	p := n.parts.Load()
	if p == nil || p.custodian.Blocked.Has(id) {
		return false
	}
	b, err := p.follower.Blob(id)
	return err == nil && b.Invalid == nil && len(b.Live) > 0 && b.CertifiedEpoch() != 0
}

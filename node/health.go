package node

import (
	"errors"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/version"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// missingShown is how many missing blobs a health report names.
const missingShown = 10

// Health reports on the node. It answers at once, from the start.
func (n *Node) Health() protocols.Health {
	h := protocols.Health{
		PeerID: n.host.ID().String(), Name: n.config.Name, Addrs: []string{}, Reachability: n.host.Reachability().String(),
		Version: version.String(), UptimeSecs: int64(time.Since(n.started).Seconds()),
		Network: n.store.Network(), Status: protocols.Starting,
		Healing: protocols.HealingHealth{
			HealedBlobs: n.stats.healedBlobs.Load(), HealedBytes: n.stats.healedBytes.Load(),
			ScrubbedBytes: n.stats.scrubbedBytes.Load(), Next: []protocols.MissingBlob{},
		},
	}
	for _, addr := range n.host.DialableAddrs() {
		h.Addrs = append(h.Addrs, addr.String())
	}
	if usage, err := n.store.Usage(); err == nil {
		h.Blobs, h.Healing.DamagedSlivers = usage.Blobs, usage.Damaged
		h.Disk = protocols.DiskHealth{StoredBytes: usage.LiveBytes, FileBytes: usage.FileBytes, FreeBytes: usage.FreeBytes, Capacity: usage.Capacity}
	}
	if c := n.core.Load(); c != nil {
		c.describe(&h)
	}
	return h
}

func (c *core) describe(h *protocols.Health) {
	// The view is read after the standing, so that it is no older.
	caughtUp, problem := c.follower.standing()
	v := c.view()
	h.Epoch, h.Shards, h.Chain.Checkpoint, h.Status = v.state.Epoch, v.owned.Len(), v.cursor.Checkpoint, c.status(v, caughtUp)
	err := c.store.View(func(tx *store.Tx) error {
		p, failure := readPosition(tx)
		h.MissingBlobs, h.LeavingShards = tx.TaskCount(), p.Leaving.Union(p.Dropping.ShardSet).Len()
		err := tx.Tasks(func(task store.Task) bool {
			b, err := readBlob(tx, task.ID, v.epoch)
			lacks := b.lacks(v.owned)
			h.Healing.Next = append(h.Healing.Next, protocols.MissingBlob{
				BlobID: task.ID.String(), Slivers: lacks[codec.Primary].Len() + lacks[codec.Secondary].Len(), Attempts: task.Attempts, Lost: task.Lost,
			})
			return err == nil && len(h.Healing.Next) < missingShown
		})
		return errors.Join(failure, err)
	})
	if problem = errors.Join(problem, err); problem != nil {
		h.Chain.Error = problem.Error()
	}
}

func (c *core) status(v *view, caughtUp bool) protocols.NodeStatus {
	switch {
	case v.owned.Empty() && slices.ContainsFunc(v.state.Others, func(m chain.Member) bool { return m.PeerID == c.self && m.Retired }):
		return protocols.Retired
	case v.owned.Empty():
		return protocols.Candidate
	case !caughtUp || chain.Epoch(c.handover.reached.Load()) != v.state.Epoch:
		return protocols.Syncing
	}
	return protocols.Active
}

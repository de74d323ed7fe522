package node

import (
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/version"
	"github.com/walrusd/walrusd/node/internal/census"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/follow"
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
			HealedBlobs: n.stats.healed.Blobs.Load(), HealedBytes: n.stats.healed.Bytes.Load(),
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
	if p := n.parts.Load(); p != nil {
		p.describe(&h)
	}
	h.Warnings = append(h.Warnings, n.host.TwinWarnings()...)
	h.Warnings = append(h.Warnings, n.ownerWarnings()...)
	return h
}

func (p *parts) describe(h *protocols.Health) {
	// The view is read second, so that a node that has caught up never shows an older one.
	caughtUp, problem := p.follower.Progress()
	v := p.follower.View()
	h.Epoch, h.Shards, h.Chain.Checkpoint, h.Status = v.State.Epoch, v.Owned.Len(), v.Cursor.Checkpoint, p.status(v, caughtUp)
	h.Disk.Full = p.writer.Full()
	counts := p.census.Recent()
	err := p.custodian.Store.View(func(tx *store.Tx) error {
		m, err := p.custodian.Machine(tx)
		if err != nil {
			return err
		}
		h.MissingBlobs, h.LeavingShards = tx.TaskCount(), m.Leaving.Union(counts.Leaving).Minus(m.Owned.ShardSet).Len()
		h.Chain.Fork = forkReport(m.Position, counts.SetAside)
		h.Healing.Next, err = nextMissing(tx, v)
		return err
	})
	describeCensus(h, counts)
	if fork := p.follower.Fork(); fork != nil {
		h.Chain.Fork = fork.Error()
	}
	voting := p.controlPlane.voting()
	h.Chain.Digest = hex.EncodeToString(voting.Digest)
	if h.Chain.Voter, h.Chain.VotersMissing = voting.Voter, len(voting.Missing); voting.Problem != nil {
		h.Chain.CannotVote = voting.Problem.Error()
	}
	if h.Status == protocols.Syncing && v.State.Changing && h.UnreadableBlobs > 0 {
		h.Warnings = append(h.Warnings, heldChangeWarning(v.State, h.UnreadableBlobs))
	}
	if problem = errors.Join(problem, err); problem != nil {
		h.Chain.Error = problem.Error()
	}
}

func nextMissing(tx *store.Tx, v *follow.View) ([]protocols.MissingBlob, error) {
	next := []protocols.MissingBlob{}
	var failure error
	err := tx.Tasks(func(task store.Task) bool {
		var b custody.Blob
		b, failure = custody.ReadBlob(tx, task.ID, v.Epoch)
		lacks := b.Lacks(v.Owned)
		next = append(next, protocols.MissingBlob{
			BlobID: task.ID.String(), Slivers: lacks[codec.Primary].Len() + lacks[codec.Secondary].Len(),
			Attempts: task.Attempts, Lost: task.Lost, Unreadable: task.Unreadable,
		})
		return failure == nil && len(next) < missingShown
	})
	return next, errors.Join(err, failure)
}

// describeCensus adds the figures of a census, which may be older than the rest
// of the report, and keeps them from contradicting it.
func describeCensus(h *protocols.Health, c *census.Census) {
	h.SetAside, h.Expiring = c.SetAside, c.Expiring
	h.Blobs = max(h.Blobs-c.SetAside.UnlistedBlobs, 0)
	for _, blob := range h.Healing.Next {
		if blob.Unreadable || blob.Lost {
			h.UnreadableBlobs++
		}
	}
	if h.MissingBlobs > len(h.Healing.Next) {
		h.UnreadableBlobs = max(h.UnreadableBlobs, min(c.Unreadable, int64(h.MissingBlobs)))
	}
	if h.MissingBlobs > 0 {
		h.MissingShards = min(c.Missing.Len(), h.Shards)
	}
}

// forkReport is for a node that has gone over to another history of the ledger.
// It is empty unless that has left the node with blobs that are not listed.
func forkReport(p custody.Position, aside protocols.SetAsideHealth) string {
	if !p.Forked || aside.UnlistedBlobs == 0 {
		return ""
	}
	return fmt.Sprintf("the ledger has forked: this node now follows a history that does not list %d of its blobs. "+
		"They are set aside until their lifetime has passed, and can be read again once a ledger lists them. "+
		"Keep every ledger.db and every data directory, and see Recovery in docs/ledger.md for how to put the other history back. "+
		"`walrusd salvage` gets the files out without a ledger. If this is the history that you want, salvage them and then "+
		"run `walrusd free`, which ends this report", aside.UnlistedBlobs)
}

func heldChangeWarning(state *chain.State, unreadable int64) string {
	text := fmt.Sprintf("this node cannot finish taking over its shards of epoch %d: %d blobs cannot be read from the nodes that answer. Start the nodes that are away",
		state.Epoch, unreadable)
	switch state.Rules {
	case 0: // on Sui
		return text
	case 1:
		return text + ". If they are gone for good, run `walrus retire` for each. For that, or for a blob on a node's block list, also run `walrus upgrade-network`; the change then ends without those blobs, and nothing is deleted"
	}
	return text + ". If they are gone for good, run `walrus retire` for each; the change then ends without those blobs, and nothing is deleted"
}

func (p *parts) status(v *follow.View, caughtUp bool) protocols.NodeStatus {
	self, _ := v.NodeOf(p.custodian.Self)
	switch {
	case v.Owned.Empty() && self.Retired:
		return protocols.Retired
	case v.Owned.Empty():
		return protocols.Candidate
	case !caughtUp || p.handover.Reached() != v.State.Epoch:
		return protocols.Syncing
	}
	return protocols.Active
}

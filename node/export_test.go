package node

import (
	"context"
	"crypto/ecdsa"
	"errors"
	"net"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/heal"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// The failure points of a handover.
const (
	FailHandoverCopied    = heal.FailCopied
	FailHandoverSignalled = heal.FailSignalled
)

// WalkPage is how many blobs one transaction of a walk covers.
const WalkPage = custodian.Page

// WithoutGossip cuts the node off from both topics.
func (c *Config) WithoutGossip() { c.noGossip = true }

// WithFileSize makes payload files small.
func (c *Config) WithFileSize(size int64) { c.fileSize = size }

// WithScrubRest sets the pause between scrubbing passes.
func (c *Config) WithScrubRest(rest time.Duration) { c.scrubRest = rest }

// WithHealDelay sets how long the node waits after a certification on chain.
func (c *Config) WithHealDelay(delay time.Duration) { c.healDelay = delay }

// WithFollower puts wrap between the node and its chain.
func (c *Config) WithFollower(wrap func(chain.Follower) chain.Follower) { c.wrapFollower = wrap }

// WithAPIListener has the node serve the HTTPS API there, and returns the key of its certificate.
func (c *Config) WithAPIListener(l net.Listener) (*ecdsa.PrivateKey, error) {
	c.API.Listen, c.apiListener = l.Addr().String(), l
	return tlsKey(c.Key)
}

// Store returns the node's store.
func (n *Node) Store() *store.Store { return n.store }

// Owned returns the node's shards.
func (n *Node) Owned() codec.ShardSet { return n.parts.Load().follower.View().Owned }

// Signalled returns the last epoch whose handover the node has recorded as done.
func (n *Node) Signalled() (chain.Epoch, error) {
	p, err := n.parts.Load().custodian.Position()
	return p.Signalled, err
}

// Intercept answers other peers with wrap's service in place of the node's own.
// The node's own background work goes on unchanged.
func (n *Node) Intercept(wrap func(honest protocols.Service) protocols.Service) *protocols.Server {
	c := n.parts.Load()
	return protocols.Serve(n.host, protocols.ServerConfig{Network: c.follower.View().State.Network, Shards: c.custodian.Shards}, wrap(c.service))
}

// Traffic is what a node's healing has downloaded, and how many blobs it read whole.
type Traffic struct{ Slivers, Symbols, Metadata, Reads int64 }

// Traffic returns the node's counts.
func (n *Node) Traffic() Traffic {
	return Traffic{n.stats.sliverBytes.Load(), n.stats.symbolBytes.Load(), n.stats.metadataBytes.Load(), n.stats.healed.Decoded.Load()}
}

// Lose drops a blob's slivers of some shards and queues it, as damage does.
func (n *Node) Lose(shards codec.ShardSet, ids ...codec.BlobID) error {
	defer n.parts.Load().healWake.Send()
	return n.store.Update(func(tx *store.Tx) error {
		for _, id := range ids {
			if err := tx.DropShards(id, shards); err != nil {
				return err
			}
			if err := tx.PutTask(store.Task{ID: id, Due: time.Now()}); err != nil {
				return err
			}
		}
		return nil
	})
}

// Review makes a whole review now, beside the node's own.
func (n *Node) Review(ctx context.Context) error {
	c := n.parts.Load()
	if err := c.follower.CatchUp(ctx, time.Now()); err != nil {
		return err
	}
	_, _, err := c.reviewer.Review(ctx)
	return err
}

// SkipPause makes a blob's task due now, and returns its attempts so far.
func (n *Node) SkipPause(id codec.BlobID) (attempts int, err error) {
	defer n.parts.Load().healWake.Send()
	err = n.store.Update(func(tx *store.Tx) error {
		task, queued, err := tx.Task(id)
		if err != nil || !queued {
			return errors.Join(err, errors.New("the blob has no task"))
		}
		attempts, task.Due = task.Attempts, time.Now()
		return tx.PutTask(task)
	})
	return attempts, err
}

// ParsePosition parses the stored node state and reports its failure.
func ParsePosition(stored []byte) error {
	_, err := custody.ParsePosition(stored)
	return err
}

// Drop is Lose without the healing.
func (n *Node) Drop(shards codec.ShardSet, id codec.BlobID) error {
	return n.store.Update(func(tx *store.Tx) error { return tx.DropShards(id, shards) })
}

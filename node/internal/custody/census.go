package custody

import (
	"cmp"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// Census is the figures of a health report that take a walk over all blobs.
type Census struct {
	SetAside protocols.SetAsideHealth
	Expiring protocols.ExpiringHealth
	// Missing has the node's shards in which it lacks a sliver of a certified blob,
	// and Leaving the shards of others in which it has one.
	Missing, Leaving codec.ShardSet
	// ForkSeen is set by the caller, and is as for Machine.Expire. Expired blobs then count as unlisted,
	// since they will be set aside.
	ForkSeen bool
}

// Count adds the next page of a walk to a census.
func (m *Machine) Count(w *Walk, c *Census) error {
	var failure error
	_, err := m.visit(w, func(b Blob) []Action {
		failure = cmp.Or(failure, m.countSetAside(b, c))
		end := chain.Epoch(b.longest().End)
		if end == 0 {
			return nil
		}
		lacks := b.Lacks(m.Owned.ShardSet)
		if c.Leaving = c.Leaving.Union(b.Shards().Minus(m.Owned.ShardSet)); !m.Blocked.Has(b.ID) {
			c.Missing = c.Missing.Union(lacks[codec.Primary]).Union(lacks[codec.Secondary])
		}
		if e := &c.Expiring; end <= m.Epoch+protocols.ExpiryHorizon {
			if e.Blobs, e.Bytes = e.Blobs+1, e.Bytes+b.Size; e.FirstEpoch == 0 || end < e.FirstEpoch {
				e.FirstEpoch = end
			}
		}
		return nil
	})
	return cmp.Or(err, failure)
}

func (m *Machine) countSetAside(b Blob, c *Census) error {
	sum, unlisted := &c.SetAside, b.unlisted() || c.ForkSeen && len(b.Live) == 0
	if !b.hasBytes() || len(b.Live) == 0 && !unlisted {
		return nil // an expired blob is about to go
	}
	layout, err := codec.NewLayout(m.Shards, b.Size)
	if err != nil {
		return err
	}
	var metadata int64
	if unlisted || b.Held.UnreadableMetadata {
		if metadata, err = m.Index.MetadataSize(b.ID); err != nil {
			return err
		}
	}
	onDisk, before := protocols.Wanted{b.OnDisk(codec.Primary), b.OnDisk(codec.Secondary)}, sum.Bytes
	if unlisted {
		sum.UnlistedBlobs++
		sum.UnlistedBytes += onDisk.Bytes(layout) + metadata
	} else {
		var leaving, unreadable protocols.Wanted
		for axis := range onDisk {
			leaving[axis], unreadable[axis] = onDisk[axis].Minus(m.Owned.ShardSet), b.Held.Unreadable[axis].Intersect(m.Owned.ShardSet)
		}
		sum.LeavingBytes += leaving.Bytes(layout)
		sum.UnreadableBytes += unreadable.Bytes(layout) + metadata
	}
	if sum.Bytes = sum.UnlistedBytes + sum.LeavingBytes + sum.UnreadableBytes; sum.Bytes > before {
		sum.Blobs++
	}
	return nil
}

// CountUnreadable returns how many blobs could not be read at their last attempt.
func (m *Machine) CountUnreadable() (count int64, err error) {
	err = m.Index.Tasks(func(task store.Task) bool {
		if task.Unreadable || task.Lost {
			count++
		}
		return true
	})
	return count, err
}

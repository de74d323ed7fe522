package node

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store"
)

const (
	// expiryPage is how many registrations one transaction expires.
	expiryPage = 512
	// sweepPace is the least time between two sweeps, and sweepRest the most.
	sweepPace, sweepRest = 500 * time.Millisecond, time.Minute

	// scrubStep is how much is checked between two pauses.
	scrubStep = 16 << 20
	// scrubRest is the pause between two passes, and scrubDelay that before the first.
	scrubRest, scrubDelay = 6 * time.Hour, 10 * time.Second
)

// sweep deletes what has expired and the shards that have been handed over, and
// gives the space back to the file system.
func (c *core) sweep(ctx context.Context) {
	failing := trouble{what: "cannot free disk space"}
	var expired chain.Epoch
	for {
		v := c.view()
		var expiry error
		if v.epoch > expired {
			if expiry = c.expire(ctx, v.epoch); expiry == nil {
				expired = v.epoch
			}
		}
		// Each part runs even if another has failed.
		dropping := c.dropShards(ctx)
		_, reclaiming := c.store.Reclaim(ctx)
		rest := sweepRest
		if err := errors.Join(expiry, dropping, reclaiming); err != nil {
			rest = failing.note(ctx, err)
		}
		select {
		case <-v.replaced:
		case <-time.After(rest):
		case <-ctx.Done():
		}
		if !pause(ctx, sweepPace) {
			return
		}
	}
}

func (c *core) expire(ctx context.Context, epoch chain.Epoch) error {
	for count := expiryPage; count == expiryPage; {
		err := c.store.Update(func(tx *store.Tx) (err error) {
			count, err = tx.Expire(store.Epoch(epoch), expiryPage)
			return err
		})
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (c *core) dropShards(ctx context.Context) error {
	p, err := c.position()
	for err == nil && p.Drop.Active && ctx.Err() == nil {
		var thinned []codec.BlobID
		err = c.update(func(tx *store.Tx, at *position) error {
			defer func() { p = *at }()
			err := at.Drop.step(tx, func(blob store.Blob) error {
				if at.Owned.Empty() && at.Leaving.Empty() {
					return tx.DropData(blob.ID)
				}
				thinned = append(thinned, blob.ID)
				return tx.DropShards(blob.ID, at.Dropping.ShardSet)
			})
			if !at.Drop.Active {
				at.Dropping = shardSet{}
			}
			return err
		})
		if err == nil {
			c.thinMetadata(ctx, thinned)
		}
	}
	return err
}

// thinMetadata replaces whole metadata by shares, now that those are smaller.
// It only saves space, so a failure is left at that.
func (c *core) thinMetadata(ctx context.Context, ids []codec.BlobID) {
	out := &outbox{core: c, ctx: ctx}
	for _, id := range ids {
		old, err := c.store.Metadata(id)
		if err != nil {
			continue
		}
		if covered, err := codec.PartShards(old, c.shards); err != nil || covered.Len() < c.shards {
			continue
		}
		builder := codec.NewMetadataBuilder(id, c.shards)
		b, err := c.blob(id)
		if _, addErr := builder.Add(old); addErr != nil || err != nil || builder.Metadata() == nil {
			continue
		}
		if part := metadataPart(builder.Metadata(), c.view().owned, b.held); len(part) < len(old)/2 {
			if out.add(store.Write{ID: id, Metadata: part}) != nil {
				return
			}
		}
	}
	_ = out.flush()
}

// scrub reads all stored bytes, slowly, so that damage is found and healed
// before anyone needs them.
func (c *core) scrub(ctx context.Context) {
	rate := cmp.Or(c.config.ScrubRate, DefaultScrubRate)
	if rate < 0 {
		return
	}
	failing := trouble{what: "cannot check stored data"}
	for wait := cmp.Or(c.config.scrubRest, scrubDelay); pause(ctx, wait); {
		step := min(rate, scrubStep)
		c.priority.Yield(ctx, yieldFor(int(step)))
		checked, passDone, err := c.store.Scrub(ctx, step)
		c.stats.scrubbedBytes.Add(checked)
		wait = time.Duration(float64(checked) / float64(rate) * float64(time.Second))
		if err != nil {
			wait += failing.note(ctx, err)
		} else if passDone {
			wait += cmp.Or(c.config.scrubRest, scrubRest)
		}
	}
}

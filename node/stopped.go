package node

import (
	"errors"

	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/protocols"
	"github.com/walrusd/walrusd/store"
)

// Inspection is the part of a health report that a stopped node's index gives.
type Inspection struct {
	SetAside protocols.SetAsideHealth
	// Fork is as in protocols.ChainHealth, for a fork that has left blobs set aside.
	Fork string
}

// Inspect reports on the data directory of a stopped node, and changes nothing.
// A directory without an index gives the zero Inspection.
func Inspect(dir string) (report Inspection, err error) {
	err = store.Peek(dir, func(tx *store.Tx, _ string, shards int) error {
		m, err := custodian.Custodian{Config: custody.Config{Shards: shards, Page: custodian.Page}}.Machine(tx)
		var counts custody.Census
		for walk := (custody.Walk{Active: true}); err == nil && walk.Active; {
			err = m.Count(&walk, &counts)
		}
		report = Inspection{SetAside: counts.SetAside, Fork: forkReport(m.Position, counts.SetAside)}
		return err
	})
	return report, err
}

// FreeSetAside frees, in the data directory of a stopped node, the blobs that the
// chain does not list. With leaving it also frees the slivers of shards that
// their new owners have not confirmed. Either may be the last copy. Blobs that
// the node has not looked up on the chain since it rebuilt its index stay. The
// disk space comes back when the node next runs.
func FreeSetAside(dir string, leaving bool) (err error) {
	var options store.Options
	c := custodian.Custodian{Config: custody.Config{Page: custodian.Page}}
	err = store.Peek(dir, func(_ *store.Tx, owner string, shards int) error {
		options.Owner, c.Shards = owner, shards
		return nil
	})
	if err != nil || c.Shards == 0 {
		return err
	}
	if c.Store, err = store.Open(dir, options); err != nil {
		return err
	}
	for walk := (custody.Walk{Active: true}); err == nil && walk.Active; {
		err = c.Update(func(d custodian.Decision) error { return d.Do(d.Discard(&walk, leaving)) })
	}
	return errors.Join(err, c.Store.Close())
}

package store

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/store/internal/kv"
)

// Check verifies that the tables of the index agree with each other and that every byte held is
// intact. Damage that the store has not come across yet is an error. Check adopts files that have
// appeared, but repairs nothing. It reads everything and needs memory for each blob: it is for
// tests.
func (s *Store) Check() error {
	return s.call(func() error {
		s.reclaiming.Lock() // no file may be deleted while it is checked
		defer s.reclaiming.Unlock()
		if _, err := s.reconcileFolder(); err != nil {
			return err
		}
		if err := s.update(func(t *Tx) error { t.kv.Check(); return nil }); err != nil {
			return err
		}
		present, err := listFiles(s.dir)
		if err != nil {
			return err
		}
		c := checker{live: map[fileID]int64{}, derived: map[kv.Table]map[string]string{}}
		err = s.view(func(t *Tx) error {
			c.Tx = t
			c.blobs()
			c.pools()
			c.files(s, present)
			c.derivedTables()
			return nil
		})
		if err != nil {
			return err
		}
		f := fetcher{store: s}
		defer f.close()
		for _, e := range c.all {
			if err := f.fetch(e, e.held(), e.held(), nil); err != nil {
				return err
			}
		}
		for _, l := range f.findings {
			c.faultf("blob %s, %s %s, in %s: %s", l.extent.id, l.extent.kind, l.shards, l.extent.file.name(), l.cause)
		}
		return errors.Join(c.faults...)
	})
}

// checker computes from the records of blobs, pools and files what the derived tables and totals
// must hold.
type checker struct {
	*Tx
	sums    totals
	all     []extent
	live    map[fileID]int64
	derived map[kv.Table]map[string]string
	faults  []error
}

func (c *checker) faultf(format string, args ...any) {
	if len(c.faults) < 20 {
		c.faults = append(c.faults, fmt.Errorf(format, args...))
	}
}

func (c *checker) expect(table kv.Table, key, value []byte) {
	if c.derived[table] == nil {
		c.derived[table] = map[string]string{}
	}
	c.derived[table][string(key)] = string(value)
}

func (c *checker) blobs() {
	var last []byte
	for key := range c.kv.Scan(tableBlobs, nil) {
		if len(key) <= idSize || key[idSize] >= tagEnd {
			c.faultf("key %x has no place among the blobs", key)
		} else if !bytes.Equal(key[:idSize], last) {
			last = key[:idSize]
			c.oneBlob(codec.BlobID(last))
		}
	}
}

func (c *checker) oneBlob(id codec.BlobID) {
	_, valid := c.validBlob(id)
	registrations, extents := c.registrations(id), c.extents(id)
	task, queued := c.task(id)
	if valid {
		c.sums.blobs++
	}
	if valid != (len(registrations) > 0) || !valid && (queued || len(extents) > 0) {
		c.faultf("blob %s: valid %t, queued %t, with %d registrations and %d extents", id, valid, queued, len(registrations), len(extents))
	}
	for _, r := range registrations {
		table, key := r.expiryKey(id)
		c.expect(table, key, nil)
		if _, ok := c.poolEnd(r.Pool); r.pooled() && !ok {
			c.faultf("blob %s is in unknown pool %x", id, r.Pool)
		}
	}
	if queued {
		c.sums.tasks++
		c.expect(tableQueue, task.queueKey(), nil)
	}
	var held, live [kindMetadata + 1]codec.ShardSet
	for _, e := range extents {
		if twice := held[e.kind].Intersect(e.live).Union(live[e.kind].Intersect(e.held())); !twice.Empty() {
			c.faultf("blob %s holds %s %s twice", id, e.kind, twice)
		}
		held[e.kind], live[e.kind] = held[e.kind].Union(e.held()), live[e.kind].Union(e.live)
		c.live[e.file] += e.bytes(e.live)
		c.expect(tableLocations, e.locationKey(), e.locationValue())
		if !e.unreadable.Empty() {
			c.sums.unreadable += e.bytes(e.unreadable)
			c.expect(tableUnreadable, e.locationKey(), e.locationValue())
		}
	}
	c.all = append(c.all, extents...)
}

func (c *checker) pools() {
	for key := range c.kv.Scan(tablePools, nil) {
		p := parser{rest: key}
		pool := p.id()
		end, _ := c.poolEnd(pool)
		c.expect(tablePoolExpiry, poolExpiryKey(pool, end), nil)
	}
}

func (c *checker) files(s *Store, present filePaths) {
	recorded, unsettled := c.totals(), c.fileIDs(tableUnsettled)
	for _, id := range c.fileIDs(tableFiles) {
		f, _ := c.file(id)
		if f.live != c.live[id] || f.dead() < 0 || id > recorded.lastFile {
			c.faultf("%s is recorded as %+v, and its extents have %d bytes", id.name(), f, c.live[id])
		}
		// Damage may have cut a file short, but only an unsettled file may be larger than its
		// record.
		if size := stampOf(s.path(id)).size; size > f.size && !slices.Contains(unsettled, id) && s.leftAlone[s.path(id)].size != size {
			c.faultf("%s is recorded with %d bytes and has %d", id.name(), f.size, size)
		}
		if f.sparse() {
			c.expect(tableSparse, id.key(), nil)
		}
		c.sums.live, c.sums.size = c.sums.live+f.live, c.sums.size+f.size
		delete(c.live, id)
		delete(present, id)
	}
	maps.DeleteFunc(present, func(_ fileID, paths []string) bool { _, ok := s.leftAlone[paths[0]]; return ok })
	for _, id := range slices.Concat(slices.Collect(maps.Keys(c.live)), slices.Collect(maps.Keys(present)), unsettled) {
		if _, ok := c.file(id); !ok {
			c.faultf("%s has no record", id.name())
		}
	}
	if c.sums.lastFile = recorded.lastFile; c.sums != recorded {
		c.faultf("the totals are %+v and should be %+v", recorded, c.sums)
	}
}

func (c *checker) derivedTables() {
	for _, table := range []kv.Table{tableExpiry, tablePoolRegistrations, tablePoolExpiry, tableQueue, tableLocations, tableUnreadable, tableSparse} {
		want := c.derived[table]
		for key, value := range c.kv.Scan(table, nil) {
			if v, ok := want[string(key)]; !ok || v != string(value) {
				c.faultf("table %q has a stray entry %x", table, key)
			}
			delete(want, string(key))
		}
		for key := range want {
			c.faultf("table %q lacks entry %x", table, key)
		}
	}
}

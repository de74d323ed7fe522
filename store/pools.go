package store

// Pools calls fn for each storage pool with an ID above after, in ascending
// order, until fn returns false.
func (t *Tx) Pools(after ObjectID, fn func(pool ObjectID, end Epoch) bool) error {
	for key := range t.kv.Scan(tablePools, nil) {
		if string(key) <= string(after[:]) {
			continue
		}
		p := parser{rest: key}
		pool := ObjectID(p.id())
		if end, _ := t.poolEnd(pool); !fn(pool, end) {
			break
		}
	}
	return t.kv.Err()
}

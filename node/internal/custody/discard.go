package custody

// Discard takes the next page of a walk that frees what is set aside because the
// operator has said so: the blobs that the chain does not list and, if asked,
// the slivers of other nodes' shards. Unreadable slivers of the node's own shards stay.
func (m *Machine) Discard(w *Walk, leaving bool) ([]Action, error) {
	return m.visit(w, func(b Blob) []Action {
		if m.discardable(b) {
			return []Action{freeUnlisted{b.ID}}
		}
		if surplus := b.Shards().Minus(m.Owned.ShardSet); leaving && len(b.Live) > 0 && !surplus.Empty() {
			return []Action{m.freeShards(b, surplus)}
		}
		return nil
	})
}

// discardable is false for bytes that the node has not yet compared with the
// chain. After a rebuild of the index that is all of them, live blobs too.
func (m *Machine) discardable(b Blob) bool {
	return b.unlisted() && !b.unreviewed() && !m.Loading
}

package custody

import (
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// world is a network of machines, and the invariants that they must keep.
type world struct {
	shards int
	nodes  []*simNode
	// active is the history that the founder runs. other is nil until the ledger has forked.
	active, other *simHistory
	// stored counts the blob IDs that are used up.
	stored int
}

// violation ends a schedule, by way of a panic.
type violation struct{ error }

func (w *world) failf(format string, args ...any) { panic(violation{fmt.Errorf(format, args...)}) }

func (w *world) check(err error) {
	if err != nil {
		panic(violation{err})
	}
}

func newWorld(shards, founders, page int) *world {
	w := &world{shards: shards, active: newHistory(shards, founders)}
	for i, id := range simPeers {
		n := &simNode{world: w, index: i, disk: &simDisk{}, history: w.active}
		n.Machine = &Machine{Index: n.disk, Config: Config{
			Self: id, Key: simKey, Shards: shards, MaxEpochsAhead: simEpochsAhead, Blocked: NewBlocklist(nil), Page: page,
		}}
		n.forgetPosition()
		w.nodes = append(w.nodes, n)
	}
	return w
}

func (n *simNode) forgetPosition() {
	n.Position, _ = ParsePosition(nil)
	n.at, n.told, n.toldKept = nil, [simBlobs]chain.Epoch{}, [simBlobs]bool{}
	n.mayBeRenewed = [simBlobs]chain.Epoch{}
	n.restart()
}

// slivers returns, for each blob, the slivers whose bytes are on any disk.
func (w *world) slivers() (all [simBlobs]protocols.Wanted) {
	for _, n := range w.nodes {
		for _, b := range n.disk.blobs {
			for axis := range b.rotten {
				all[b.ID[0]][axis] = all[b.ID[0]][axis].Union(b.intact(codec.Axis(axis)))
			}
		}
	}
	return all
}

func (w *world) suffices(slivers protocols.Wanted) bool {
	return slivers[codec.Primary].Len() >= codec.SliversNeeded(w.shards, codec.Primary) ||
		slivers[codec.Secondary].Len() >= codec.SliversNeeded(w.shards, codec.Secondary)
}

// mustKeep reports whether a blob is live, as far as a node can be held to that.
// For a blob of the other history, the node answers until its own history has
// passed the last end that it was told of, or the owner has ended it there.
func (w *world) mustKeep(n *simNode, blob int) bool {
	if n.history.head().live(blob) && (n.at == nil || slices.Contains(n.history.entries, n.at)) {
		return true
	}
	for _, h := range []*simHistory{w.active, w.other} {
		if h != nil && h.head().live(blob) {
			return !n.history.head().objects[blob].ended && (n.Epoch < max(n.told[blob], n.mayBeRenewed[blob]) || n.toldKept[blob])
		}
	}
	return false
}

// checkNothingLost is the invariant: if the bytes on all disks could give a live
// blob before a node's own action, they can after it.
func (w *world) checkNothingLost(n *simNode, before [simBlobs]protocols.Wanted) {
	for blob, after := range w.slivers() {
		if w.suffices(before[blob]) && !w.suffices(after) && w.mustKeep(n, blob) {
			w.failf("node %d destroyed blob %d: the disks had slivers %v, and now have %v", n.index, blob, before[blob], after)
		}
	}
}

// checkOnlyCopiesFreed holds for a review by a node that has room.
func (w *world) checkOnlyCopiesFreed(n *simNode, actions []Action, before [simBlobs]protocols.Wanted) {
	if n.work.state.Changing && slices.ContainsFunc(actions, func(a Action) bool { _, ok := a.(FreeShards); return ok }) {
		w.failf("node %d freed shards during a change", n.index)
	}
	for blob, after := range w.slivers() {
		// The confirming node may have learnt first that the blob has ended.
		if after != before[blob] && w.other == nil && w.mustKeep(n, blob) {
			w.failf("node %d freed the last copy of slivers of blob %d: the disks had %v, and now have %v", n.index, blob, before[blob], after)
		}
	}
}

// checkMaySignal holds when a node tells the chain that it has its shards.
func (w *world) checkMaySignal(n *simNode) {
	for blob := range simBlobs {
		b := n.read(blobID(blob))
		if n.Owes(b, n.Owned.ShardSet) && b.CertifiedEpoch() < n.Epoch && n.failures[blob] < 2 {
			w.failf("node %d signalled without blob %d, after %d failed attempts", n.index, blob, n.failures[blob])
		}
	}
}

// store registers a new blob, uploads it to the members that are not left out,
// and certifies it if they are a quorum.
func (w *world) store(epochs chain.Epoch, keep bool, leftOut int) {
	if w.stored == simBlobs {
		return
	}
	blob, e := w.stored, w.active.append()
	w.stored++
	e.objects[blob].end = e.state.Epoch + epochs
	e.emitRegistered(blob)
	weight := e.weight(func(node int) bool {
		n := w.nodes[node]
		if node == leftOut || n.down || n.full || n.disk.away || n.Blocked.Has(blobID(blob)) || !n.catchUp() {
			return false
		}
		n.disk.write(blobID(blob), codec.Primary, n.Owned.ShardSet)
		n.disk.write(blobID(blob), codec.Secondary, n.Owned.ShardSet)
		return true
	})
	if weight >= chain.Quorum(w.shards) {
		e = w.active.append()
		e.objects[blob].certified, e.objects[blob].kept = e.state.Epoch, keep
		e.emitCertified(blob)
	}
}

// renew extends a certified blob for as long as can be, or keeps it.
func (w *world) renew(blob int, keep bool) {
	if old := w.active.head(); old.live(blob) && old.objects[blob].certified != 0 {
		e := w.active.append()
		o := &e.objects[blob]
		o.end, o.kept, o.ended = e.state.Epoch+simEpochsAhead, keep, o.ended || o.kept && !keep
		e.emitCertified(blob)
	}
}

// end deletes a blob. An invalid blob is invalid in every history.
func (w *world) end(blob int, invalid bool) {
	if !w.active.head().live(blob) || invalid && w.other != nil {
		return
	}
	e := w.active.append()
	if e.objects[blob] = (simObject{ended: true}); invalid {
		e.emit(e.state.Epoch, chain.BlobInvalid{BlobID: blobID(blob)})
	} else {
		e.emit(e.state.Epoch, chain.BlobDeleted{BlobID: blobID(blob), Object: objectID(blob)})
	}
}

// fork starts the founder on an older copy of its ledger, or the second time, on the other history.
func (w *world) fork(back int) {
	if w.other == nil {
		entries := w.active.entries
		if slices.ContainsFunc(entries, func(e *simEntry) bool {
			return slices.ContainsFunc(e.events, func(e chain.Event) bool { _, ok := e.Body.(chain.BlobInvalid); return ok })
		}) {
			return
		}
		w.other = &simHistory{entries: slices.Clone(entries[:max(len(entries)-back, 1)])}
		w.other.append()
	}
	w.active, w.other = w.other, w.active
}

func (w *world) setAdmitted(node int, admitted bool) {
	next := w.active.head().admitted
	if next[node] = admitted; next != [simNodes]bool{} && (!admitted || !w.nodes[node].gone) {
		w.active.append().admitted = next
	}
}

// awaited reports whether any node holds a confirmation that it has not acted
// on. Bytes that are lost in that moment are beyond any protocol.
func (w *world) awaited() bool {
	return slices.ContainsFunc(w.nodes, func(n *simNode) bool { return len(n.work.answers) > 0 })
}

// recover ends all faults, and checks that every change ends, that owners get
// all that can be had, and that nothing stays set aside.
func (w *world) recover() {
	for _, n := range w.nodes {
		if !n.gone {
			n.full, n.disk.away, n.history = false, false, w.active
			n.Blocked.Set(nil)
			n.restart()
			w.setAdmitted(n.index, w.active.head().admitted[n.index] || n.index == 0)
			for blob := range simBlobs {
				n.disk.read(blobID(blob)) // as a scrub does
			}
		}
	}
	for _, n := range w.nodes {
		if n.gone {
			w.setAdmitted(n.index, false)
			n.disk.blobs = nil
		}
	}
	w.changeEpoch()
	w.changeEpoch()
	w.runAll()
	w.runAll()
	w.checkOwnersHoldAll()

	last := w.active.head().state.Epoch
	if w.other != nil {
		last = max(last, w.other.head().state.Epoch)
	}
	for blob, o := range w.active.head().objects {
		if o.kept {
			w.renew(blob, false)
		}
	}
	for w.active.head().state.Epoch < last+simEpochsAhead {
		w.changeEpoch()
	}
	w.runAll()
	for _, n := range w.nodes {
		for _, b := range n.disk.blobs {
			if b.Invalid == nil {
				w.failf("after every lifetime has passed, node %d still has blob %d with refs %+v", n.index, b.ID[0], b.refs)
			}
		}
		if !n.gone && (!n.Leaving.Empty() || n.Forked) {
			w.failf("with nothing stored, node %d is at %+v", n.index, n.Position)
		}
	}
}

func (w *world) runAll() {
	for _, n := range w.nodes {
		if !n.down {
			n.runAlone()
		}
	}
}

// changeEpoch starts a change if it can, and checks that the one under way ends.
func (w *world) changeEpoch() {
	w.active.advance(0)
	for round := 0; w.active.head().state.Changing; round++ {
		if round > 2*goneAfter {
			w.failf("the change to epoch %d does not end", w.active.head().state.Epoch)
		}
		w.runAll()
	}
}

func (w *world) checkOwnersHoldAll() {
	head := w.active.head()
	for blob, slivers := range w.slivers() {
		if !head.live(blob) || head.objects[blob].certified == 0 || !w.suffices(slivers) {
			continue
		}
		for _, n := range w.nodes {
			b, owned := n.disk.find(blobID(blob)), head.state.Current.ShardsOf(n.Self)
			if b.intact(codec.Primary) != owned || b.intact(codec.Secondary) != owned {
				w.failf("node %d owns shards %v, and has %v and %v of blob %d", n.index, owned, b.intact(codec.Primary), b.intact(codec.Secondary), blob)
			}
		}
	}
}

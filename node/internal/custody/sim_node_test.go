package custody

import (
	"encoding/json"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// simKey is every node's own BLS key. The members on the simulated chain have none.
var simKey = chain.NewSecretKey([32]byte{1}).Public()

// simTime is the only time there is: the schedule says when a task is due.
var simTime time.Time

// simNode drives a Machine as package node does. Each of its steps is one
// transaction or one message, so a schedule can put anything in between.
type simNode struct {
	*Machine
	world *world
	index int
	disk  *simDisk

	down, gone, full bool
	// history is that of the node's copy of the ledger, and at the entry that the cursor stands after.
	history *simHistory
	at      *simEntry
	work    simWork

	// What the invariants know of the node: the latest end that it was told for each
	// blob, whether it was told that the blob is kept, and how often it failed to fetch it.
	told     [simBlobs]chain.Epoch
	toldKept [simBlobs]bool
	failures [simBlobs]int
	// mayBeRenewed is the latest end of a blob that expired while the node knew of a fork, until it is listed again.
	mayBeRenewed [simBlobs]chain.Epoch
}

// simWork is all that a crash loses.
type simWork struct {
	state    *chain.State
	caughtUp bool

	snapshot       *simEntry
	snapshotHeight int
	unapplied      []chain.Event
	unlisted       Walk

	handover *Handover

	review     *Review
	page       *Page
	unanswered []Question
	answers    []Answer
}

// commit is one transaction of the node, and checks the invariants across it.
func (n *simNode) commit(actions []Action, err error) {
	n.world.check(err)
	if len(actions) == 0 {
		return
	}
	before := n.world.slivers()
	for _, action := range actions {
		n.world.check(action.Do(n.disk, simTime))
	}
	n.world.checkNothingLost(n, before)
}

func (n *simNode) restart() {
	stored, err := json.Marshal(n.Position)
	n.world.check(err)
	n.Position, err = ParsePosition(stored)
	n.world.check(err)
	var blocked []codec.BlobID
	for blob := range simBlobs {
		if n.Blocked.Has(blobID(blob)) {
			blocked = append(blocked, blobID(blob))
		}
	}
	n.down, n.work = false, simWork{state: n.history.head().state}
	n.Start(n.work.state, blocked)
}

func (n *simNode) apply(e chain.Event) {
	switch body := e.Body.(type) {
	case chain.BlobRegistered:
		n.mayBeRenewed[body.BlobID[0]] = 0
		n.told[body.BlobID[0]] = max(n.told[body.BlobID[0]], body.End)
	case chain.BlobCertified:
		blob := body.BlobID[0]
		if n.toldKept[blob] = body.Kept; body.Kept {
			n.told[blob] = 0
		} else {
			n.told[blob] = max(n.told[blob], body.End)
		}
	}
	n.commit(n.Apply(e, 0))
}

func (n *simNode) atHead() bool { return n.at == n.history.head() && !n.Loading }

// follow applies the next entry, or takes the next step of a snapshot.
func (n *simNode) follow() {
	w, h, height := &n.work, n.history, int(n.Cursor.Checkpoint)
	forked := height > len(h.entries) || height > 0 && h.entries[height-1] != n.at
	switch {
	case w.snapshot != nil:
		n.loadSnapshot()
	case n.Loading || forked || height < h.pruned:
		for blob, kept := range n.toldKept {
			if kept {
				n.told[blob], n.toldKept[blob] = n.Epoch+simEpochsAhead, false
			}
		}
		n.BeginSnapshot(forked)
		w.snapshot, w.snapshotHeight = h.head(), len(h.entries)
		w.unapplied, w.unlisted = w.snapshot.snapshot(), Walk{Active: true}
	case height < len(h.entries):
		n.at, n.Cursor.Checkpoint = h.entries[height], uint64(height+1)
		for _, e := range n.at.events {
			n.apply(e)
		}
		w.state = h.head().state
		n.TakeAssignment(w.state)
	}
}

func (n *simNode) loadSnapshot() {
	switch w := &n.work; {
	case len(w.unapplied) > 0:
		n.apply(w.unapplied[0])
		w.unapplied = w.unapplied[1:]
	case w.unlisted.Active:
		n.commit(n.SetAsideUnlisted(&w.unlisted))
	default:
		n.at, w.snapshot, w.state = w.snapshot, nil, n.history.head().state
		n.EndSnapshot(chain.Cursor{Checkpoint: uint64(w.snapshotHeight)}, w.state)
	}
}

// catchUp reports whether the node has reached the founder's newest entry.
func (n *simNode) catchUp() bool {
	for !n.atHead() {
		n.follow()
	}
	reached := n.history == n.world.active
	n.work.caughtUp = n.work.caughtUp || reached
	return reached
}

func (n *simNode) expire() (more bool) {
	forkSeen := slices.ContainsFunc(n.world.nodes, func(other *simNode) bool { return !other.down && other.history != n.history })
	for walk := (Walk{Active: true}); walk.Active && !forkSeen; {
		n.commit(n.SetAsideExpired(&walk))
	}
	for blob := range simBlobs {
		if b := n.read(blobID(blob)); forkSeen && !n.Loading && b.hasBytes() && len(b.expired) > 0 {
			n.mayBeRenewed[blob] = n.Epoch + simEpochsAhead
		}
	}
	free, safe := n.Expire(forkSeen)
	if !safe {
		return false
	}
	before := n.world.slivers()
	more, err := free.Do(n.disk)
	n.world.check(err)
	n.world.checkNothingLost(n, before)
	return more
}

func (n *simNode) read(id codec.BlobID) Blob {
	b, err := n.blob(id)
	n.world.check(err)
	return b
}

// serves reports whether the node answers requests for a blob's slivers.
func (n *simNode) serves(id codec.BlobID) bool {
	return !n.down && !n.Blocked.Has(id) && n.read(id).CertifiedEpoch() != 0
}

// heal makes one attempt at a blob's task. One that is cut short writes only secondary slivers.
func (n *simNode) heal(blob int, cutShort bool) {
	id := blobID(blob)
	b := n.disk.find(id)
	if b == nil || b.task == nil {
		return
	}
	if n.Owes(n.read(id), n.Owned.ShardSet) {
		reached, s := n.world.search(n, id)
		if !n.world.suffices(reached) {
			n.failures[blob]++
			*b.task = Failed(*b.task, s, n.work.state)
			return
		}
		if n.full || n.disk.away {
			*b.task = Failed(*b.task, Shortfall{}, n.work.state)
			return
		}
		if n.disk.write(id, codec.Secondary, n.Owned.ShardSet); cutShort {
			return
		}
		n.disk.write(id, codec.Primary, n.Owned.ShardSet)
	}
	b.task = nil
}

// handOver signals in one step, and records that in the next.
func (n *simNode) handOver() {
	w := &n.work
	if w.handover != nil {
		n.HandedOver(*w.handover)
		w.handover = nil
		return
	}
	h, done, err := n.Handover(w.state, w.caughtUp)
	if n.world.check(err); !done {
		return
	}
	if h.Signal {
		n.world.checkMaySignal(n)
		if n.history != n.world.active || !n.history.signal(n.index, w.state.Epoch) {
			return
		}
	}
	w.handover = &h
}

// reviewStep takes the next step of a review, and reports whether one is under way.
func (n *simNode) reviewStep() bool {
	w := &n.work
	switch {
	case w.review == nil:
		if n.catchUp() && n.ReviewDue() {
			w.review = n.BeginReview(w.state, n.full)
		}
	case len(w.unanswered) > 0:
		q := w.unanswered[0]
		member := n.world.nodes[slices.Index(simPeers[:], w.review.state.Current.Members[q.Member].PeerID)]
		w.unanswered, w.answers = w.unanswered[1:], append(w.answers, member.confirm(q)...)
	case w.page != nil:
		before := n.world.slivers()
		actions, err := n.ApplyAnswers(w.review, *w.page, w.answers)
		n.commit(actions, err)
		if !w.review.full {
			n.world.checkOnlyCopiesFreed(n, actions, before)
		}
		w.page, w.answers = nil, nil
	case w.review.More():
		page, err := n.Ask(w.review)
		n.world.check(err)
		w.page, w.unanswered = &page, page.Questions
	default:
		n.EndReview(w.review)
		w.review = nil
	}
	return w.review != nil
}

// confirm answers another node's question, from slivers that it reads back.
func (n *simNode) confirm(q Question) (answers []Answer) {
	for _, item := range q.Items {
		if n.serves(item.BlobID) {
			shards := n.Confirmable(n.read(item.BlobID), item.Shards)
			got := n.disk.read(item.BlobID)
			answers = append(answers, Answer{q.Member, item.BlobID, shards.Intersect(got[codec.Primary]).Intersect(got[codec.Secondary])})
		}
	}
	return answers
}

// search is a node's attempt to read a blob from all who answer.
func (w *world) search(n *simNode, id codec.BlobID) (reached protocols.Wanted, s Shortfall) {
	state := n.work.state
	for _, other := range w.nodes {
		if other.serves(id) {
			got := other.disk.read(id)
			reached = protocols.Wanted{reached[0].Union(got[0]), reached[1].Union(got[1])}
		} else if other.down {
			silent := state.Current.ShardsOf(other.Self).Union(state.Previous.ShardsOf(other.Self)).Len()
			if s.Silent += silent; !n.history.head().admitted[other.index] {
				s.Retired += silent
			}
		}
	}
	s.Reached, s.Needed = reached[codec.Primary].Len(), codec.SliversNeeded(w.shards, codec.Primary)
	return reached, s
}

// runAlone gives each of the node's tasks a full turn.
func (n *simNode) runAlone() {
	n.catchUp()
	for n.Gaining.Active {
		n.commit(n.Gain())
	}
	for blob := range simBlobs {
		n.heal(blob, false)
	}
	n.handOver()
	n.handOver()
	for n.reviewStep() {
		continue
	}
	for n.expire() {
		continue
	}
}

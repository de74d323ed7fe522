package custody

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/store"
)

const (
	// lostAfter is the attempt from which a blob can count as lost.
	lostAfter = 4
	// goneAfter is the attempt from which a retired node that does not answer counts
	// as gone. With the healer's pauses that is about half a minute.
	goneAfter = 7
	// confirmingRules is the first version of the ledger's rules under which no node
	// frees a shard on the strength of a signal alone.
	confirmingRules = 2
	// onSui and firstRules are the other values of chain.State.Rules that matter here.
	onSui, firstRules = 0, 1
)

// Shortfall says how a failed attempt fell short of reading a blob. It counts
// shards. The zero value is an attempt that failed for another reason.
type Shortfall struct {
	Reached, Needed int
	// Silent counts the shards whose holders gave no clear answer, and Retired
	// those of them whose holders an administrator has retired.
	Silent, Retired int
	// Blocked says that holders of one-honest weight refuse to serve the blob, and
	// SomeBlock that at least one does.
	Blocked, SomeBlock bool
}

// Failed returns a blob's task after a failed attempt. The caller sets its due time.
//
// A lost blob stops holding up the node's signal. The node goes on trying to
// fetch it, and whoever holds some of it keeps that.
func Failed(task store.Task, s Shortfall, state *chain.State) store.Task {
	task.Attempts++
	// Under the first rules a holder may run the first release, which deletes its shards on this
	// node's signal. So there the node goes on waiting for holders that are retired or block the blob.
	if task.Attempts >= goneAfter && state.Rules >= confirmingRules {
		s.Silent -= s.Retired
	}
	hopeless := s.Blocked || s.Reached+s.Silent < s.Needed
	if state.Rules == firstRules && (s.Blocked || s.SomeBlock) {
		hopeless = false
	}
	// Members that are healing too hold more by the next attempt, so one short answer is not enough.
	task.Lost = hopeless && task.Unreadable && task.Attempts >= lostAfter
	task.Unreadable = s.Blocked || s.Reached < s.Needed
	return task
}

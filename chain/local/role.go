package local

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// errRoleEnded ends what a node was doing as a voter, or as none, when the voters change.
var errRoleEnded = fmt.Errorf("%w: the voters have just changed; try again", chain.ErrUnavailable)

// role is what a node does in one era. A sole voter has a sequencer and a restorer, and one of several voters
// has a voter. Every node but a sole voter follows the log.
type role struct {
	era       *rules.Era
	sequencer *sequencer
	restorer  *restorer
	voter     *voter

	end   context.CancelCauseFunc
	tasks sync.WaitGroup
	// replaced is closed when the next role has begun.
	replaced chan struct{}
}

// fits reports whether the role is right for an era. It outlasts a change of a sole voter's administrators.
func (r *role) fits(era *rules.Era) bool {
	return r.era == era || era.Sole() != "" && era.Sole() == r.era.Sole() && era.Start.TakenOverBy == ""
}

// role returns the role for the replica's present era. A role's own tasks must not call it, since the next
// role waits for them.
func (l *Ledger) role() *role {
	for {
		r := l.current.Load()
		if r.fits(l.era()) {
			return r
		}
		select {
		case <-r.replaced:
		case <-l.life.Done():
			return &role{era: l.era()}
		}
	}
}

// beginRole starts the tasks for the replica's present era. founded says that the log has just been made here.
func (l *Ledger) beginRole(founded bool) {
	life, end := context.WithCancelCause(l.life)
	r := &role{era: l.era(), end: end, replaced: make(chan struct{})}
	switch sole := r.era.Sole(); sole {
	case l.self:
		r.restorer = newRestorer(life, l, founded)
		r.sequencer = newSequencer(life, l, r.restorer)
		r.tasks.Go(r.sequencer.run)
		r.tasks.Go(r.restorer.run)
	case "":
		if slices.Contains(r.era.Voters, l.self) {
			r.voter = newVoter(life, l, r.era)
			r.tasks.Go(r.voter.run)
			r.tasks.Go(r.voter.pool.run)
		}
		// Two streams from disjoint halves of the voters, so that no one voter can hold entries back.
		others := slices.DeleteFunc(slices.Clone(r.era.Voters), func(id peer.ID) bool { return id == l.self })
		rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
		r.tasks.Go(func() { l.followVoters(life, others[:len(others)/2]) })
		r.tasks.Go(func() { l.followVoters(life, others[len(others)/2:]) })
		r.tasks.Go(func() { l.followMembers(life, r.era) })
	default:
		r.tasks.Go(func() { l.followSole(life, sole) })
		r.tasks.Go(func() { l.followMembers(life, r.era) })
	}
	if old := l.current.Swap(r); old != nil {
		close(old.replaced)
	}
}

// changeRoles begins a new role whenever the era calls for one, until the ledger is closed.
func (l *Ledger) changeRoles() {
	for r := l.current.Load(); ; r = l.current.Load() {
		for tip := l.db.Tip(); r.fits(tip.Header.Next) && l.life.Err() == nil; tip = l.db.Tip() {
			select {
			case <-tip.Superseded:
			case <-l.life.Done():
			}
		}
		r.end(errRoleEnded)
		if r.tasks.Wait(); l.life.Err() != nil {
			return
		}
		if voters := l.era().Voters; !slices.Equal(voters, r.era.Voters) {
			log.Infof("the ledger's voters are now %s", rules.ListPeers(voters))
		}
		l.beginRole(false)
	}
}

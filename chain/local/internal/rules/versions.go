package rules

import (
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// The versions of the rules. All replicas must reach the same state, so any change to what a transaction does
// needs a new version, and the code for the older versions must stay.
const (
	// First is the first release's. It is stored and sent as zero, since that
	// release has no such fields.
	First = 1
	// keeping adds kept blobs, extensions that need no free capacity, and a
	// record of the rules that each node knows.
	keeping = chain.KeepingRules
	// Voting adds voters and administrators, who take the place of the founder, attributes, closed access and invitations.
	Voting = chain.VotingRules
	// Newest is the last version that this program can execute.
	Newest = Voting
)

// ErrNewerRules means that the network has moved to rules beyond Newest.
var ErrNewerRules = errors.New("the network follows newer rules than this program knows")

// Version reads a field that holds a version of the rules.
func Version(field uint32) uint32 { return max(field, First) }

// CheckRules returns ErrNewerRules if the state after that header is under rules beyond Newest.
func (h Header) CheckRules() error {
	if h.Rules > Newest {
		return fmt.Errorf("%w (version %d, and it knows %d): upgrade walrusd, and leave its data as it is", ErrNewerRules, h.Rules, Newest)
	}
	return nil
}

// HeaderRules is the value of Header.rules for the present state.
func (m *Machine) HeaderRules() uint32 { return m.system.Rules }

func (m *Machine) rules() uint32 { return Version(m.system.Rules) }

// checkRulesInForce returns the outcome of a transaction that must stay out of the log: a call that the rules
// in force lack, or an upgrade to an unknown version or to one that is not newer.
func (m *Machine) checkRulesInForce(tx *Transaction) (outcome Outcome, stopped bool) {
	switch {
	case tx.Keep != nil && m.rules() < keeping:
		return Outcome{Err: m.View().State.CanKeep()}, true
	case tx.Administer != nil && m.rules() < Voting:
		return Outcome{Err: ErrNoVoters}, true
	case tx.ChangeAttributes != nil && m.rules() < Voting:
		return Outcome{Err: m.View().State.CanHaveAttributes()}, true
	case tx.Upgrade == nil:
	case tx.Upgrade.Rules > Newest:
		return Outcome{Err: fmt.Errorf("%w: the founder %s knows the rules only up to version %d; upgrade its walrusd first", chain.ErrNotAllowed, m.net.Founder, Newest)}, true
	case tx.Upgrade.Rules <= m.rules():
		return Outcome{}, true
	}
	return Outcome{}, false
}

// setRules puts a version in force from the next transaction on.
func (s *Step) setRules(version uint32) {
	s.system.Rules, s.system.RulesSince = version, s.height
	s.saveSystem()
}

// ErrNoVoters refuses a call that needs the rules Voting.
var ErrNoVoters = fmt.Errorf("%w: on this network's rules only the founder orders and administers; upgrade every node, and have the founder run `walrus upgrade-network`", chain.ErrNotAllowed)

// checkFollows refuses to admit a node that has not announced the rules in force. A node that has stake
// passes: it was checked at its admission, or asked by the founder at the upgrade.
func (m *Machine) checkFollows(node *pb.Node) error {
	if node.Stake > 0 || Version(node.Rules) >= m.rules() {
		return nil
	}
	return fmt.Errorf("%w: this network follows version %d of the ledger's rules, and the node has not announced that it knows them; upgrade its walrusd, start it, give it ten seconds and admit it again",
		chain.ErrNotAllowed, m.rules())
}

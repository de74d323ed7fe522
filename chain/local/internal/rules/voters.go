package rules

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	// MinVoters is the fewest nodes that vote together. An entry needs over two thirds of the voters, so two or
	// three would all have to be up, and one of them votes alone instead.
	MinVoters = 4
	// maxVoters is small because the work for each entry grows with its square.
	maxVoters         = 10
	maxAdministrators = 16
)

// voters returns the voters and administrators. Before the rules Voting, that is the founder alone.
func (m *Machine) voters() *pb.Voters {
	if m.system.Voters != nil {
		return m.system.Voters
	}
	founder := m.node([]byte(m.net.Founder))
	return &pb.Voters{Voters: []*pb.Voter{{PeerId: founder.PeerId}}, Administrators: []*pb.Administrator{{Account: founder.Profile.Account}}}
}

func (m *Machine) isVoter(node *pb.Node) bool {
	return slices.ContainsFunc(m.system.Voters.GetVoters(), func(v *pb.Voter) bool { return bytes.Equal(v.PeerId, node.PeerId) })
}

// beginEra makes the next entry the first of a new era.
func (s *Step) beginEra(voters []*pb.Voter, administrators []*pb.Administrator) {
	s.system.Voters, s.system.Ballots = &pb.Voters{Voters: voters, Administrators: administrators, Since: s.height}, nil
	s.roster = nil
	s.dropInvitations(func(i *pb.Invitation) bool { return s.administrator(i.Inviter) == nil })
	s.saveSystem()
	s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
}

// NextVoters is the value of Header.next_voters, once the entry is finished.
func (s *Step) NextVoters() []byte {
	if s.system.Voters.GetSince() != s.height {
		return nil
	}
	return Encode(s.system.Voters)
}

// selectVoters begins an era if the nodes that should vote are not those that do.
func (s *Step) selectVoters() {
	if s.rules() < Voting {
		return
	}
	present, wanted := s.voters(), s.wantedVoters()
	if s.system.Voters == nil || !slices.EqualFunc(wanted, present.Voters, func(a, b *pb.Voter) bool { return bytes.Equal(a.PeerId, b.PeerId) }) {
		s.beginEra(wanted, present.Administrators)
	}
}

func (m *Machine) wantedVoters() (wanted []*pb.Voter) {
	var ready []*pb.Node
	for _, id := range m.system.Active {
		node := m.nodes[string(id)]
		if node.VoterKey != nil && !slices.ContainsFunc(ready, func(other *pb.Node) bool { return bytes.Equal(other.VoterKey, node.VoterKey) }) {
			ready = append(ready, node)
		}
	}
	bySeniority := func(a, b *pb.Node) int { return cmp.Or(cmp.Compare(a.Admitted, b.Admitted), bytes.Compare(a.Id, b.Id)) }
	if len(ready) >= MinVoters {
		slices.SortFunc(ready, func(a, b *pb.Node) int { return cmp.Or(cmp.Compare(b.Stake, a.Stake), bySeniority(a, b)) })
		for _, node := range ready[:min(len(ready), maxVoters)] {
			wanted = append(wanted, &pb.Voter{PeerId: node.PeerId, Key: node.VoterKey})
		}
		slices.SortFunc(wanted, func(a, b *pb.Voter) int { return bytes.Compare(a.PeerId, b.PeerId) })
		return wanted
	}
	present, founder := m.voters().Voters, m.node([]byte(m.net.Founder))
	switch {
	case len(ready) == 0, len(present) == 1 && m.node(present[0].PeerId).Stake > 0:
		return present
	case slices.Contains(ready, founder):
		return []*pb.Voter{{PeerId: founder.PeerId}}
	}
	senior := slices.MinFunc(ready, bySeniority)
	return []*pb.Voter{{PeerId: senior.PeerId, Key: senior.VoterKey}}
}

// forgetVoterKeys has every node announce its key again. A sole voter then shares its vote only with nodes that
// are running, since a group of which a third is down could decide nothing.
func (s *Step) forgetVoterKeys() {
	for _, id := range s.system.Active {
		if node := s.nodes[string(id)]; node.VoterKey != nil {
			node.VoterKey = nil
			s.saveNode(node)
		}
	}
}

// checkTakeover keeps a takeover out of every entry but the one that its node signs for it.
func (s *Step) checkTakeover(tx *Transaction, takeover *pb.Takeover) error {
	voter := takeover.Voter
	if node := s.node(voter.PeerId); !bytes.Equal(node.GetVoterKey(), voter.Key) {
		return fmt.Errorf("%w: peer %s is not an admitted node with that voter key; `walrus info` lists the members", chain.ErrNotMember, peer.ID(voter.PeerId))
	}
	if !bytes.Equal(tx.Raw, s.Takeover) {
		return fmt.Errorf("%w: only peer %s itself can take over, in an entry of its own", chain.ErrNotAllowed, peer.ID(voter.PeerId))
	}
	return nil
}

func (s *Step) takeOver(voter *pb.Voter) {
	s.beginEra([]*pb.Voter{{PeerId: voter.PeerId, Key: voter.Key}}, s.voters().Administrators)
	s.forgetVoterKeys()
}

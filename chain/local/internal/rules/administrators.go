package rules

import (
	"bytes"
	"fmt"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// administrator returns nil if the account is none.
func (m *Machine) administrator(account []byte) *pb.Administrator {
	for _, a := range m.voters().Administrators {
		if bytes.Equal(a.Account, account) {
			return a
		}
	}
	return nil
}

func (m *Machine) notAdministrator(sender chain.Address) error {
	founder := m.node([]byte(m.net.Founder)).Profile.Account
	if len(m.voters().Administrators) == 1 && m.administrator(founder) != nil {
		return fmt.Errorf("%w: only the founder's account 0x%x may do this, and the sender is %s; run the command on the founder's machine", chain.ErrNotAllowed, founder, sender)
	}
	return fmt.Errorf("%w: only an administrator may do this, and the sender %s is none; `walrus administrators` lists them", chain.ErrNotAllowed, sender)
}

func (s *Step) administer(sender []byte, a *pb.Administer) error {
	switch call := a.Call.(type) {
	case *pb.Administer_Add:
		return s.addAdministrator(call.Add)
	case *pb.Administer_Remove:
		return s.removeAdministrator(call.Remove)
	case *pb.Administer_Elect:
		s.castBallot(sender, call.Elect)
	case *pb.Administer_Takeover:
		s.takeOver(call.Takeover.Voter)
	case *pb.Administer_SetAccess:
		s.setAccess(call.SetAccess.Closed)
	case *pb.Administer_Invite:
		return s.invite(sender, call.Invite)
	case *pb.Administer_Withdraw:
		return s.withdraw(call.Withdraw)
	}
	return nil
}

func (s *Step) addAdministrator(account []byte) error {
	present := s.voters()
	switch {
	case s.administrator(account) != nil:
	case len(present.Administrators) == maxAdministrators:
		return fmt.Errorf("%w: the network has its limit of %d administrators; remove one first", chain.ErrNotAllowed, maxAdministrators)
	default:
		s.beginEra(present.Voters, append(slices.Clone(present.Administrators), &pb.Administrator{Account: account, Since: s.height}))
	}
	return nil
}

func (s *Step) removeAdministrator(account []byte) error {
	present := s.voters()
	left := slices.DeleteFunc(slices.Clone(present.Administrators), func(a *pb.Administrator) bool { return bytes.Equal(a.Account, account) })
	if len(left) == 0 {
		return fmt.Errorf("%w: 0x%x is the last administrator; add another first", chain.ErrNotAllowed, account)
	}
	if len(left) < len(present.Administrators) {
		s.beginEra(present.Voters, left)
	}
	return nil
}

// moveAdministrator lets a founder that has lost its wallet keep its powers, on the word of its peer key.
func (s *Step) moveAdministrator(from, to []byte) {
	if s.system.Voters == nil || s.administrator(from) == nil || s.administrator(to) != nil {
		return
	}
	moved := slices.Clone(s.system.Voters.Administrators)
	moved[slices.Index(moved, s.administrator(from))] = &pb.Administrator{Account: to, Since: s.height}
	s.beginEra(s.system.Voters.Voters, moved)
}

// votesOf counts the voters whose nodes have that account.
func (m *Machine) votesOf(account []byte) (count int) {
	for _, voter := range m.voters().Voters {
		if bytes.Equal(m.node(voter.PeerId).Profile.Account, account) {
			count++
		}
	}
	return count
}

func (m *Machine) authorizeBallot(tx *Transaction) (since uint64, err error) {
	if m.votesOf(tx.Sender) == 0 {
		return 0, fmt.Errorf("%w: %s is not the account of a voter; run the command on a machine that `walrus info` lists as one", chain.ErrNotAllowed, tx.From)
	}
	return m.voters().Since, nil
}

// castBallot replaces the sender's ballot. Once over two thirds of the voters have chosen one account, that
// becomes the only administrator.
func (s *Step) castBallot(sender, choice []byte) {
	ballots := slices.DeleteFunc(s.system.Ballots, func(b *pb.Ballot) bool { return bytes.Equal(b.Voter, sender) || s.votesOf(b.Voter) == 0 })
	s.system.Ballots = append(ballots, &pb.Ballot{Voter: sender, Choice: choice})
	votes := 0
	for _, ballot := range s.system.Ballots {
		if bytes.Equal(ballot.Choice, choice) {
			votes += s.votesOf(ballot.Voter)
		}
	}
	if voters := s.voters().Voters; votes >= chain.Quorum(len(voters)) {
		s.beginEra(voters, []*pb.Administrator{{Account: choice, Since: s.height}})
	} else {
		s.saveSystem()
	}
}

package rules

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	defaultStake = 1000
	maxStake     = 1 << 56 // so that a full active set sums to under 2^64
	maxActive    = 111
	// maxIdle bounds the remembered candidates and, separately, the remembered former members.
	maxIdle = 128
)

func (m *Machine) node(peerID []byte) *pb.Node { return m.nodes[string(nodeID(peer.ID(peerID)))] }

// isActiveOrMember reports whether a node has stake, or is retired but still has shards in the current committee.
func (m *Machine) isActiveOrMember(node *pb.Node) bool {
	return node.Stake > 0 || findMember(m.current.GetSeats(), node.Id) != nil
}

// mustRemember reports whether a node's record is still needed, so that evictIdle must not drop it.
func (m *Machine) mustRemember(node *pb.Node) bool {
	return m.isActiveOrMember(node) || peer.ID(node.PeerId) == m.net.Founder || m.isVoter(node) ||
		findMember(m.previous.GetSeats(), node.Id) != nil || findMember(m.next.GetSeats(), node.Id) != nil
}

// Admitted returns the nodes that have stake.
func (m *Machine) Admitted() (peers []peer.ID) {
	for _, id := range m.system.Active {
		peers = append(peers, peer.ID(m.nodes[string(id)].PeerId))
	}
	return peers
}

func indexOf(ids [][]byte, id []byte) int {
	return slices.IndexFunc(ids, func(other []byte) bool { return bytes.Equal(other, id) })
}

func (s *Step) saveNode(node *pb.Node) {
	node.Changed = s.height
	s.nodes[string(node.Id)] = node
	s.store.Put(tableNode.key(node.Id), Encode(node))
	s.roster = nil
}

// found executes the first entry, which makes the founding members the committee of epoch 1.
func (s *Step) found(foundings [][]byte) error {
	if len(foundings) > maxActive {
		return fmt.Errorf("a network can have %d members, not %d", maxActive, len(foundings))
	}
	for i, raw := range foundings {
		var f pb.Founding
		if err := proto.Unmarshal(raw, &f); err != nil {
			return fmt.Errorf("unreadable founding member: %w", err)
		}
		if i == 0 && f.Rules > First {
			s.setRules(f.Rules)
		}
		node, err := parseAnnounce(f.Announce, nil)
		if err != nil {
			return err
		}
		if s.rules() < keeping {
			node.Rules = 0
		}
		if s.rules() < Voting || peer.ID(node.PeerId) != s.net.Founder { // only the founder is known to run
			node.VoterKey = nil
		}
		if s.node(node.PeerId) != nil {
			return fmt.Errorf("peer %s is a founding member twice", peer.ID(node.PeerId))
		}
		s.saveNode(node)
		if err := s.setStake(node, cmp.Or(f.Stake, defaultStake)); err != nil {
			return err
		}
	}
	if s.node([]byte(s.net.Founder)) == nil {
		return fmt.Errorf("the founder %s is not among the founding members", s.net.Founder)
	}
	s.selectCommittee()
	s.startChange()
	s.endChange()
	return nil
}

func (s *Step) announce(announced *pb.Node) {
	node := s.nodes[string(announced.Id)]
	if node == nil {
		s.evictIdle(false)
		node = &pb.Node{Id: announced.Id, PeerId: announced.PeerId}
	}
	if peer.ID(node.PeerId) == s.net.Founder {
		s.moveAdministrator(node.Profile.Account, announced.Profile.Account)
	}
	if node.Profile = announced.Profile; s.rules() >= keeping {
		node.Rules = announced.Rules
	}
	if s.rules() >= Voting && node.Stake > 0 && node.VoterKey == nil {
		node.VoterKey = announced.VoterKey
	}
	s.saveNode(node)
	s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
}

// evictIdle makes room for one more candidate or, if retired, one more former member, by dropping those that
// have been idle longest. So the limit of maxIdle never causes a refusal.
func (s *Step) evictIdle(retired bool) {
	var idle []*pb.Node
	for _, node := range s.nodes {
		if node.Retired == retired && !s.mustRemember(node) {
			idle = append(idle, node)
		}
	}
	slices.SortFunc(idle, func(a, b *pb.Node) int { return cmp.Or(cmp.Compare(a.Changed, b.Changed), bytes.Compare(a.Id, b.Id)) })
	for _, node := range idle[:max(len(idle)-maxIdle+1, 0)] {
		delete(s.nodes, string(node.Id))
		s.store.Delete(tableNode.key(node.Id))
	}
}

func (s *Step) admit(a *pb.Admit) error {
	node := s.node(a.PeerId)
	if node == nil {
		return fmt.Errorf("%w: peer %s has not announced itself; on its machine run `walrusd --peer-key KEY --join %s` (if that is running, give it ten seconds), then admit it again",
			chain.ErrNotMember, peer.ID(a.PeerId), s.joinAddress())
	}
	if err := s.checkFollows(node); err != nil {
		return err
	}
	isNew := node.Stake == 0
	if err := s.setStake(node, cmp.Or(a.Stake, s.meanStake(node))); err != nil {
		return err
	}
	if isNew && len(s.system.Active) >= MinVoters && len(s.system.Voters.GetVoters()) == 1 {
		s.forgetVoterKeys()
	}
	s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
	return nil
}

// joinAddress returns an address of a voter, for advice.
func (m *Machine) joinAddress() string {
	voter := m.voters().Voters[0].PeerId
	addrs := ParseAddrs(m.node(voter).Profile.Addrs)
	if len(addrs) == 0 {
		return "ADDRESS"
	}
	remote := slices.IndexFunc(addrs, func(a multiaddr.Multiaddr) bool { return !manet.IsIPLoopback(a) })
	return fmt.Sprintf("%s/p2p/%s", addrs[max(remote, 0)], peer.ID(voter))
}

// meanStake returns the mean stake of the admitted nodes other than node.
func (m *Machine) meanStake(node *pb.Node) uint64 {
	var total, count uint64
	for _, id := range m.system.Active {
		if !bytes.Equal(id, node.Id) {
			total, count = total+m.nodes[string(id)].Stake, count+1
		}
	}
	if count == 0 {
		return cmp.Or(node.Stake, defaultStake)
	}
	return total / count
}

func errStakeOverLimit(stake uint64) error {
	return fmt.Errorf("%w: %d is over the limit of %d; only the ratio of stakes matters", ErrBadStake, stake, uint64(maxStake))
}

func (s *Step) setStake(node *pb.Node, stake uint64) error {
	if stake > maxStake {
		return errStakeOverLimit(stake)
	}
	switch active := s.system.Active; {
	case indexOf(active, node.Id) >= 0:
	case len(active) < maxActive:
		s.system.Active = append(active, node.Id)
	default:
		least := slices.MinFunc(active, func(a, b []byte) int { return cmp.Compare(s.nodes[string(a)].Stake, s.nodes[string(b)].Stake) })
		loser := s.nodes[string(least)]
		if stake <= loser.Stake {
			return fmt.Errorf("%w: the network has its limit of %d members; retire one, or give a --stake above %d to displace peer %s",
				ErrBadStake, maxActive, loser.Stake, peer.ID(loser.PeerId))
		}
		active[indexOf(active, least)] = node.Id
		s.unstake(loser)
	}
	if !s.isActiveOrMember(node) || node.ShutOut {
		node.Admitted = s.height
	}
	node.Stake, node.Retired, node.ShutOut = stake, false, false
	s.saveNode(node)
	s.saveSystem()
	return nil
}

func (s *Step) unstake(node *pb.Node) {
	s.evictIdle(true)
	node.Stake, node.Retired, node.VoterKey = 0, true, nil
	s.saveNode(node)
}

func (s *Step) retire(r *pb.Retire) error {
	node, active := s.node(r.PeerId), s.system.Active
	switch {
	case node == nil || node.Admitted == 0:
		return fmt.Errorf("%w: peer %s was never admitted; `walrus info` lists the members", chain.ErrNotMember, peer.ID(r.PeerId))
	case node.Retired:
		s.shutOut(node, r)
		return nil
	case len(active) == 1:
		return fmt.Errorf("%w: peer %s is the last node with stake, and nobody would hold the blobs; admit another node first", ErrBadStake, peer.ID(r.PeerId))
	}
	last := len(active) - 1
	active[indexOf(active, node.Id)] = active[last]
	s.system.Active = active[:last]
	s.unstake(node)
	s.shutOut(node, r)
	s.saveSystem()
	s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
	return nil
}

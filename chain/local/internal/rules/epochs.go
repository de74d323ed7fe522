package rules

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// selectCommittee selects the next epoch's committee by stake, like the contracts' voting_end.
func (s *Step) selectCommittee() {
	stakes := make([]uint64, len(s.system.Active))
	for i, id := range s.system.Active {
		stakes[i] = s.nodes[string(id)].Stake
	}
	s.setNext(reassign(s.current.GetSeats(), s.system.Active, apportion(stakes, s.net.Shards)))
}

func (m *Machine) retired(member *pb.Seat) bool { return m.nodes[string(member.Node)].Retired }

func (s *Step) setNext(members []*pb.Seat) {
	for _, member := range members {
		member.BlsKey = s.nodes[string(member.Node)].Profile.BlsKey
	}
	s.next, s.roster = &pb.Committee{Epoch: s.system.Epoch + 1, Seats: members}, nil
	s.store.Put(tableCommittee.key(be32(s.next.Epoch)), Encode(s.next))
	s.emit(&pb.Event{Kind: pb.Event_SELECTED, Epoch: s.next.Epoch})
}

// startChange begins the next epoch with the selected committee, like the contracts' initiate_epoch_change.
func (s *Step) startChange() {
	if s.previous != nil {
		s.store.Delete(tableCommittee.key(be32(s.previous.Epoch)))
	}
	s.previous, s.current, s.next, s.roster = s.current, s.next, nil, nil
	s.system.Epoch++
	s.system.Changing, s.system.Synced, s.system.StartedBy = true, nil, s.cause
	s.system.ChangeStart, s.system.SetBack = max(s.time, s.system.EpochStart), 0
	s.saveSystem()
	s.usage.Bytes = s.usage.Bytes[min(1, len(s.usage.Bytes)):]
	s.saveUsage()
	s.emit(&pb.Event{Kind: pb.Event_CHANGE_START})
}

func (s *Step) endChange() {
	s.system.Changing, s.system.EpochStart, s.system.ChangeStart = false, max(s.time, s.system.ChangeStart), 0
	s.system.SetBack = s.setBackAt(s.time)
	s.saveSystem()
	s.emit(&pb.Event{Kind: pb.Event_CHANGE_DONE})
}

// signals returns the weight of the members that have sent SyncDone in this epoch, and the members that have not.
func (m *Machine) signals() (weight int, missing []*pb.Seat) {
	synced := map[string]bool{}
	for _, id := range m.system.Synced {
		synced[string(id)] = true
	}
	for _, member := range m.current.Seats {
		if synced[string(member.Node)] {
			weight += len(member.Shards)
		} else {
			missing = append(missing, member)
		}
	}
	return weight, missing
}

func (s *Step) syncDone(d *pb.SyncDone) error {
	if d.Epoch != s.system.Epoch {
		return fmt.Errorf("%w: the signal is for epoch %d, and this is epoch %d", chain.ErrWrongEpoch, d.Epoch, s.system.Epoch)
	}
	member := findMember(s.current.Seats, nodeID(peer.ID(d.PeerId)))
	if member == nil {
		return fmt.Errorf("%w: peer %s has no shards in epoch %d", chain.ErrNotMember, peer.ID(d.PeerId), d.Epoch)
	}
	if indexOf(s.system.Synced, member.Node) >= 0 {
		return nil
	}
	s.system.Synced = append(s.system.Synced, member.Node)
	s.saveSystem()
	if weight, _ := s.signals(); s.system.Changing && weight >= chain.Quorum(s.net.Shards) {
		s.endChange()
	}
	s.emit(&pb.Event{Kind: pb.Event_SHARDS_RECEIVED, Shards: shardSet(member).Bytes()})
	return nil
}

func (s *Step) advanceEpoch() error {
	if !s.system.Changing {
		s.selectCommittee()
		s.startChange()
		return nil
	}
	weight, missing := s.signals()
	reachable := weight
	var peers []peer.ID
	var gone []*pb.Seat
	for _, member := range missing {
		if s.retired(member) {
			gone = append(gone, member)
			continue
		}
		reachable += len(member.Shards)
		peers = append(peers, peer.ID(s.nodes[string(member.Node)].PeerId))
	}
	if reachable >= chain.Quorum(s.net.Shards) {
		return fmt.Errorf("%w: in epoch %d members with %d of %d shards have taken over, and %d are needed.%s",
			chain.ErrChangeUnderWay, s.system.Epoch, weight, s.net.Shards, chain.Quorum(s.net.Shards), s.explainWait(peers))
	}
	s.supersede(gone)
	return nil
}

// explainWait says, in sentences, why those members have not signalled and what helps.
func (s *Step) explainWait(peers []peer.ID) (text string) {
	var running, away []peer.ID
	for _, id := range peers {
		if s.Running != nil && s.Running(id) {
			running = append(running, id)
		} else {
			away = append(away, id)
		}
	}
	if len(away) > 0 {
		text += " It waits for nodes that this voter does not hear from: " + ListPeers(away) +
			". Start them; only if one is gone for good, `walrus retire` it and advance again."
	}
	if len(running) == 0 {
		return text
	}
	text += " It waits for nodes that are running, but lack blobs for their shards: " + ListPeers(running) +
		". They are still fetching, are full, or cannot recover blobs whose holders are away; `walrus health` shows which. Do not retire them, " +
		"unless one is full and cannot get more room: then `walrus retire` it, advance again, and leave it running."
	switch {
	case !slices.ContainsFunc(s.previous.GetSeats(), s.retired):
	case s.rules() < keeping:
		text += " Some of those holders are retired: start them if you can. If they are gone for good, run `walrus upgrade-network`, after which nodes stop waiting for blobs that only retired nodes could give."
	default:
		text += " Some of those holders are retired: start them if you can. After about half a minute, nodes stop waiting for blobs that only retired nodes could give."
	}
	return text
}

// supersede starts a new epoch in place of a change that cannot end without the retired members in gone,
// whose shards go to the others. Transfers and first reads go to a shard's previous and current owner, so the
// previous committee stays the same, and no remaining member loses a shard.
func (s *Step) supersede(gone []*pb.Seat) {
	var members []*pb.Seat
	for _, member := range s.current.Seats {
		if !slices.Contains(gone, member) {
			members = append(members, &pb.Seat{Node: member.Node, Shards: slices.Clone(member.Shards)})
		}
	}
	if len(members) == 0 {
		s.selectCommittee()
	} else {
		for _, member := range gone {
			for _, shard := range member.Shards {
				recipient := s.nextRecipient(members)
				recipient.Shards = append(recipient.Shards, shard)
			}
		}
		s.setNext(members)
	}
	// Put the previous committee in the current one's place, so that it is still the previous one after startChange.
	s.current = &pb.Committee{Epoch: s.system.Epoch, Seats: s.previous.Seats}
	s.store.Put(tableCommittee.key(be32(s.current.Epoch)), Encode(s.current))
	s.startChange()
}

// nextRecipient returns the first member that would have the most stake per shard after gaining a shard.
func (m *Machine) nextRecipient(members []*pb.Seat) *pb.Seat {
	return slices.MaxFunc(members, func(a, b *pb.Seat) int {
		aHi, aLo := bits.Mul64(m.nodes[string(a.Node)].Stake, uint64(len(b.Shards)+1))
		bHi, bLo := bits.Mul64(m.nodes[string(b.Node)].Stake, uint64(len(a.Shards)+1))
		return cmp.Or(cmp.Compare(aHi, bHi), cmp.Compare(aLo, bLo))
	})
}

// ListPeers names the first few peers, for a message.
func ListPeers(peers []peer.ID) string {
	const most = 10
	var names []string
	for _, id := range peers[:min(len(peers), most)] {
		names = append(names, id.String())
	}
	if len(peers) > most {
		names = append(names, fmt.Sprintf("and %d more", len(peers)-most))
	}
	return strings.Join(names, ", ")
}

package rules

import (
	"fmt"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// selectCommittee is the contracts' voting_end.
func (s *Step) selectCommittee() {
	stakes := make([]uint64, len(s.system.Active))
	for i, id := range s.system.Active {
		stakes[i] = s.nodes[string(id)].Stake
	}
	seats := reassign(s.current.GetSeats(), s.system.Active, apportion(stakes, s.net.Shards))
	for _, seat := range seats {
		seat.BlsKey = s.nodes[string(seat.Node)].Profile.BlsKey
	}
	s.next, s.roster = &pb.Committee{Epoch: s.system.Epoch + 1, Seats: seats}, nil
	s.store.Put(tableCommittee.key(be32(s.next.Epoch)), Encode(s.next))
	s.emit(&pb.Event{Kind: pb.Event_SELECTED, Epoch: s.next.Epoch})
}

// startChange is the contracts' initiate_epoch_change.
func (s *Step) startChange() {
	if s.previous != nil {
		s.store.Delete(tableCommittee.key(be32(s.previous.Epoch)))
	}
	s.previous, s.current, s.next, s.roster = s.current, s.next, nil, nil
	s.system.Epoch++
	s.system.Changing, s.system.Synced, s.system.StartedBy = true, nil, s.cause
	s.saveSystem()
	s.usage.Bytes = s.usage.Bytes[min(1, len(s.usage.Bytes)):]
	s.saveUsage()
	s.emit(&pb.Event{Kind: pb.Event_CHANGE_START})
}

func (s *Step) endChange() {
	s.system.Changing, s.system.EpochStart = false, s.time
	s.saveSystem()
	s.emit(&pb.Event{Kind: pb.Event_CHANGE_DONE})
}

// signals returns the weight that has signalled in this epoch, and who has not.
func (m *Machine) signals() (weight int, missing []*pb.Seat) {
	synced := map[string]bool{}
	for _, id := range m.system.Synced {
		synced[string(id)] = true
	}
	for _, seat := range m.current.Seats {
		if synced[string(seat.Node)] {
			weight += len(seat.Shards)
		} else {
			missing = append(missing, seat)
		}
	}
	return weight, missing
}

func (s *Step) syncDone(d *pb.SyncDone) error {
	if d.Epoch != s.system.Epoch {
		return fmt.Errorf("%w: the signal is for epoch %d, and this is epoch %d", chain.ErrWrongEpoch, d.Epoch, s.system.Epoch)
	}
	seat := findSeat(s.current.Seats, nodeID(peer.ID(d.PeerId)))
	if seat == nil {
		return fmt.Errorf("%w: peer %s has no shards in epoch %d", chain.ErrNotMember, peer.ID(d.PeerId), d.Epoch)
	}
	if indexOf(s.system.Synced, seat.Node) >= 0 {
		return nil
	}
	s.system.Synced = append(s.system.Synced, seat.Node)
	s.saveSystem()
	if weight, _ := s.signals(); s.system.Changing && weight >= chain.Quorum(s.net.Shards) {
		s.endChange()
	}
	s.emit(&pb.Event{Kind: pb.Event_SHARDS_RECEIVED, Shards: shardSet(seat).Bytes()})
	return nil
}

func (s *Step) advanceEpoch() error {
	if s.system.Changing {
		weight, missing := s.signals()
		var peers []peer.ID
		for _, seat := range missing {
			peers = append(peers, peer.ID(s.nodes[string(seat.Node)].PeerId))
		}
		return fmt.Errorf("%w: in epoch %d members with %d of %d shards have taken over, and %d are needed; wait for, or start, %s",
			chain.ErrChangeUnderWay, s.system.Epoch, weight, s.net.Shards, chain.Quorum(s.net.Shards), ListPeers(peers))
	}
	s.selectCommittee()
	s.startChange()
	return nil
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

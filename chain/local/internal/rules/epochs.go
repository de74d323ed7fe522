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

// selectCommittee is the contracts' voting_end.
func (s *Step) selectCommittee() {
	stakes := make([]uint64, len(s.system.Active))
	for i, id := range s.system.Active {
		stakes[i] = s.nodes[string(id)].Stake
	}
	seats := reassign(s.current.GetSeats(), s.system.Active, apportion(stakes, s.net.Shards))
	s.setNext(seats)
}

func (m *Machine) retired(seat *pb.Seat) bool { return m.nodes[string(seat.Node)].Retired }

func (s *Step) setNext(seats []*pb.Seat) {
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
	if !s.system.Changing {
		s.selectCommittee()
		s.startChange()
		return nil
	}
	weight, missing := s.signals()
	reachable := weight
	var peers []peer.ID
	var gone []*pb.Seat
	for _, seat := range missing {
		if s.retired(seat) {
			gone = append(gone, seat)
			continue
		}
		reachable += len(seat.Shards)
		peers = append(peers, peer.ID(s.nodes[string(seat.Node)].PeerId))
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
		text += " It waits for nodes that the founder does not hear from: " + ListPeers(away) +
			". Start them; only if one is gone for good, `walrus retire` it and advance again."
	}
	if len(running) == 0 {
		return text
	}
	text += " It waits for nodes that are running, but lack blobs for their shards: " + ListPeers(running) +
		". They are still fetching, are full, or cannot recover blobs whose holders are away; `walrus health` shows which. Do not retire them."
	switch {
	case !slices.ContainsFunc(s.previous.GetSeats(), s.retired):
	case s.rules() < keeping:
		text += " Some of those holders are retired: start them if you can. If they are gone for good, run `walrus upgrade-network`, after which nodes stop waiting for blobs that only retired nodes could give."
	default:
		text += " Some of those holders are retired: start them if you can. After about half a minute, nodes stop waiting for blobs that only retired nodes could give."
	}
	return text
}

// supersede replaces a change that cannot end without the seats that are gone.
// Nodes look for data only with the previous and the current owners, so the
// previous committee stays, and so does every shard that a survivor has.
func (s *Step) supersede(gone []*pb.Seat) {
	var seats []*pb.Seat
	for _, seat := range s.current.Seats {
		if !slices.Contains(gone, seat) {
			seats = append(seats, &pb.Seat{Node: seat.Node, Shards: slices.Clone(seat.Shards)})
		}
	}
	if len(seats) == 0 {
		s.selectCommittee()
	} else {
		for _, seat := range gone {
			for _, shard := range seat.Shards {
				heir := s.neediest(seats)
				heir.Shards = append(heir.Shards, shard)
			}
		}
		s.setNext(seats)
	}
	// startChange makes this the previous committee again.
	s.current = &pb.Committee{Epoch: s.system.Epoch, Seats: s.previous.Seats}
	s.store.Put(tableCommittee.key(be32(s.current.Epoch)), Encode(s.current))
	s.startChange()
}

// neediest returns the first seat with the most stake for each shard, given one more.
func (m *Machine) neediest(seats []*pb.Seat) *pb.Seat {
	return slices.MaxFunc(seats, func(a, b *pb.Seat) int {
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

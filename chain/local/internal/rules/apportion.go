package rules

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// apportion returns each node's number of shards, by stake: D'Hondt's method, with a cap on any one node. A
// tie goes to the earlier node. The stakes must be above zero and sum to less than 2^64.
func apportion(stakes []uint64, shards int) []int {
	limit := (2*shards + len(stakes) - 1) / len(stakes)
	if len(stakes) >= 20 {
		limit = max(shards/10, 1) // the contracts have no minimum, as they never run with under ten shards
	}
	var total uint64
	for _, stake := range stakes {
		total += stake
	}
	price := total/uint64(shards+1) + 1
	counts, left := make([]int, len(stakes)), shards
	for i, stake := range stakes {
		counts[i] = int(min(uint64(limit), stake/price))
		left -= counts[i]
	}
	for range left {
		best, bestWhole, bestPart := -1, uint64(0), uint64(0)
		for i, stake := range stakes {
			// Compare stake/divisor as a fixed-point number with 64 bits on either side of the point.
			divisor := uint64(counts[i] + 1)
			whole := stake / divisor
			part, _ := bits.Div64(stake%divisor, 0, divisor)
			if counts[i] < limit && (best < 0 || whole > bestWhole || whole == bestWhole && part > bestPart) {
				best, bestWhole, bestPart = i, whole, part
			}
		}
		counts[best]++
	}
	return counts
}

// reassign returns a committee in which node ids[i] has counts[i] shards, and moves as few shards from old as
// it can. The ids are in the order of the active set. For the first committee, old is empty.
func reassign(old []*pb.Seat, ids [][]byte, counts []int) []*pb.Seat {
	target := map[string]int{}
	for i, id := range ids {
		target[string(id)] = counts[i]
	}
	var unassigned []uint32 // used as a stack
	var stayers, newcomers []*pb.Seat
	for _, member := range old {
		retained := min(target[string(member.Node)], len(member.Shards))
		if retained == 0 {
			unassigned = append(unassigned, member.Shards...)
			continue
		}
		for _, shard := range slices.Backward(member.Shards[retained:]) {
			unassigned = append(unassigned, shard)
		}
		stayers = append(stayers, &pb.Seat{Node: member.Node, Shards: slices.Clone(member.Shards[:retained])})
	}
	total := 0
	for i, id := range ids {
		if total += counts[i]; counts[i] > 0 && findMember(stayers, id) == nil {
			newcomers = append(newcomers, &pb.Seat{Node: id})
		}
	}
	byID := func(a, b *pb.Seat) int { return bytes.Compare(a.Node, b.Node) }
	if len(old) == 0 {
		slices.SortFunc(newcomers, byID)
		for shard := total - 1; shard >= 0; shard-- {
			unassigned = append(unassigned, uint32(shard))
		}
	}
	members := slices.Concat(newcomers, stayers)
	for _, member := range members {
		for len(member.Shards) < target[string(member.Node)] {
			top := len(unassigned) - 1
			member.Shards, unassigned = append(member.Shards, unassigned[top]), unassigned[:top]
		}
	}
	slices.SortFunc(members, byID)
	return members
}

// findMember searches members that are in order of node ID. pb.Seat is the stored form of a member.
func findMember(members []*pb.Seat, id []byte) *pb.Seat {
	if i, ok := slices.BinarySearchFunc(members, id, func(s *pb.Seat, id []byte) int { return bytes.Compare(s.Node, id) }); ok {
		return members[i]
	}
	return nil
}

// ShardCounts returns how many shards the present stakes give each admitted node. A chain.State does not
// show the order that breaks ties, so each count may be off by one.
func ShardCounts(state *chain.State) map[peer.ID]int {
	var ids []peer.ID
	var stakes []uint64
	for _, m := range slices.Concat(state.Current.Members, state.Others) {
		// The state may come from a faulty peer, and apportion relies on these limits.
		if m.Stake > 0 && len(ids) < maxActive {
			ids, stakes = append(ids, m.PeerID), append(stakes, min(m.Stake, maxStake))
		}
	}
	counts := map[peer.ID]int{}
	if len(ids) > 0 {
		for i, shards := range apportion(stakes, state.Shards) {
			counts[ids[i]] = shards
		}
	}
	return counts
}

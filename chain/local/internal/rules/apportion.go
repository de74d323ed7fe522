package rules

import (
	"bytes"
	"math/bits"
	"slices"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// apportion shares out shards by stake: D'Hondt's method, with a cap on any one
// node. A tie goes to the earlier node. Stakes are above zero and sum to under 2^64.
func apportion(stakes []uint64, shards int) []int {
	limit := (2*shards + len(stakes) - 1) / len(stakes)
	if len(stakes) >= 20 {
		limit = max(shards/10, 1) // the contracts never meet fewer than ten shards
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
			// The quotient has 64 bits on either side of the point.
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

// reassign gives node ids[i] counts[i] shards, and moves no more than that
// takes. The ids are in the order of the active set; old is empty at first.
func reassign(old []*pb.Seat, ids [][]byte, counts []int) []*pb.Seat {
	target := map[string]int{}
	for i, id := range ids {
		target[string(id)] = counts[i]
	}
	var free []uint32 // a stack
	var stayers, newcomers []*pb.Seat
	for _, seat := range old {
		keep := min(target[string(seat.Node)], len(seat.Shards))
		if keep == 0 {
			free = append(free, seat.Shards...)
			continue
		}
		for _, shard := range slices.Backward(seat.Shards[keep:]) {
			free = append(free, shard)
		}
		stayers = append(stayers, &pb.Seat{Node: seat.Node, Shards: slices.Clone(seat.Shards[:keep])})
	}
	total := 0
	for i, id := range ids {
		if total += counts[i]; counts[i] > 0 && findSeat(stayers, id) == nil {
			newcomers = append(newcomers, &pb.Seat{Node: id})
		}
	}
	byID := func(a, b *pb.Seat) int { return bytes.Compare(a.Node, b.Node) }
	if len(old) == 0 {
		slices.SortFunc(newcomers, byID)
		for shard := total - 1; shard >= 0; shard-- {
			free = append(free, uint32(shard))
		}
	}
	seats := slices.Concat(newcomers, stayers)
	for _, seat := range seats {
		for len(seat.Shards) < target[string(seat.Node)] {
			top := len(free) - 1
			seat.Shards, free = append(seat.Shards, free[top]), free[:top]
		}
	}
	slices.SortFunc(seats, byID)
	return seats
}

// findSeat searches seats that are in ID order.
func findSeat(seats []*pb.Seat, id []byte) *pb.Seat {
	if i, ok := slices.BinarySearchFunc(seats, id, func(s *pb.Seat, id []byte) int { return bytes.Compare(s.Node, id) }); ok {
		return seats[i]
	}
	return nil
}

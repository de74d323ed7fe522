package rules

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

func TestApportionmentIsTheContracts(t *testing.T) {
	for _, c := range []struct {
		stakes []uint64
		shards int
		want   []int
	}{
		{[]uint64{25000, 25000, 25000, 25000}, 778, []int{195, 195, 194, 194}},
		{[]uint64{50000, 30000, 15000, 5000}, 777, []int{389, 234, 116, 38}},
		{[]uint64{780000, 650000, 520000, 390000, 260000}, 18, []int{6, 5, 4, 2, 1}},
		{[]uint64{600, 100, 200, 100}, 1000, []int{500, 125, 250, 125}},
		{append(slices.Repeat([]uint64{20}, 20), 200), 1000, append(slices.Repeat([]int{45}, 20), 100)},
		{slices.Repeat([]uint64{1}, 20), 4, append([]int{1, 1, 1, 1}, make([]int, 16)...)},
	} {
		if got := apportion(c.stakes, c.shards); !slices.Equal(got, c.want) {
			t.Errorf("stakes %v over %d shards: got %v, want %v", c.stakes, c.shards, got, c.want)
		}
	}
}

func TestShardsMoveAsInTheContracts(t *testing.T) {
	show := func(members []*pb.Seat) (text string) {
		for _, member := range members {
			text += fmt.Sprintf("%s%v", member.Node, member.Shards)
		}
		return text
	}
	a, b, c, d := []byte("A"), []byte("B"), []byte("C"), []byte("D")
	first := reassign(nil, [][]byte{c, a, b}, []int{3, 4, 3})
	second := reassign(first, [][]byte{a, b, d}, []int{2, 5, 3})
	if got := show(first); got != "A[0 1 2 3]B[4 5 6]C[7 8 9]" {
		t.Errorf("first committee: %s", got)
	}
	if got := show(second); got != "A[0 1]B[4 5 6 2 3]D[9 8 7]" {
		t.Errorf("second committee: %s", got)
	}
}

func TestEveryShardHasExactlyOneOwner(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		shards := rapid.IntRange(4, 1200).Draw(t, "shards")
		var old []*pb.Seat
		for range 4 {
			ids := rapid.SliceOfNDistinct(rapid.ByteMax(150), 1, maxActive, rapid.ID).Draw(t, "ids")
			stakes := rapid.SliceOfN(rapid.Uint64Range(1, maxStake), len(ids), len(ids)).Draw(t, "stakes")
			active, counts := slices.Collect(slices.Chunk(ids, 1)), apportion(stakes, shards)
			members := reassign(old, active, counts)
			var all []uint32
			for i, id := range active {
				now, before := findMember(members, id).GetShards(), findMember(old, id).GetShards()
				if kept := min(len(now), len(before)); len(now) != counts[i] || !slices.Equal(now[:kept], before[:kept]) {
					t.Fatalf("node %x went from %v to %v, for a count of %d", id, before, now, counts[i])
				}
				for j := range i {
					if stakes[j] >= stakes[i] && counts[j] < counts[i] {
						t.Fatalf("stake %d has %d shards, and the later stake %d has %d", stakes[j], counts[j], stakes[i], counts[i])
					}
				}
				all = append(all, now...)
			}
			slices.Sort(all)
			if len(all) != shards || len(slices.Compact(all)) != shards || all[shards-1] != uint32(shards-1) {
				t.Fatalf("%d shards are owned as %v", shards, all)
			}
			old = members
		}
	})
}

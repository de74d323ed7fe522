package rules

import (
	"cmp"
	"fmt"
	"math"
	"math/bits"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	unlimited = math.MaxUint64
	// minCharge is the least that an object counts against the capacity: about the size of its records.
	minCharge = 512
)

// capacity returns the most bytes for which members with a quorum of shards all have room. Each member votes
// for the network size at which its own shards would fill its declared capacity.
func (m *Machine) capacity() uint64 {
	type vote struct {
		bytes  uint64
		shards int
	}
	var votes []vote
	for _, member := range m.current.Seats {
		v := vote{bytes: unlimited, shards: len(member.Shards)}
		declared := m.nodes[string(member.Node)].Profile.Capacity
		if hi, lo := bits.Mul64(declared, uint64(m.net.Shards)); declared != 0 && hi < uint64(v.shards) {
			v.bytes, _ = bits.Div64(hi, lo, uint64(v.shards))
		}
		votes = append(votes, v)
	}
	slices.SortFunc(votes, func(a, b vote) int { return cmp.Compare(b.bytes, a.bytes) })
	for weight := 0; ; votes = votes[1:] {
		if weight += votes[0].shards; weight >= chain.Quorum(m.net.Shards) {
			return votes[0].bytes
		}
	}
}

// storedBytes returns what the committee really stores for a blob of that encoded size. The encoded size, as
// in the contracts, counts the metadata once for each shard, but a member stores only one copy.
func (m *Machine) storedBytes(encoded uint64) uint64 {
	shards := uint64(m.net.Shards)
	metadata := 64*shards + 32
	slivers := encoded - min(encoded, shards*metadata)
	return max(minCharge, min(encoded, slivers+uint64(len(m.current.Seats))*metadata))
}

func (m *Machine) used(epoch uint32) uint64 {
	if ahead := int(epoch - m.system.Epoch); ahead < len(m.usage.Bytes) {
		return m.usage.Kept + m.usage.Bytes[ahead]
	}
	return m.usage.Kept
}

// charge counts size bytes against the epochs [from, end). If they do not fit, it fails and changes nothing.
func (s *Step) charge(size uint64, from, end uint32) error {
	// Every reservation starts in the epoch in which it is made, so no later epoch is fuller than from.
	capacity, used := s.cachedRoster().capacity, s.used(from)
	if free := capacity - min(used, capacity); size > free {
		return fmt.Errorf("%w: this needs %d bytes in epoch %d, and %d of %d are free; delete blobs, raise the nodes' --capacity, or admit more nodes",
			chain.ErrNetworkFull, size, from, free, capacity)
	}
	s.addUsage(size, from, end)
	return nil
}

// addUsage is charge without the check for free capacity.
func (s *Step) addUsage(size uint64, from, end uint32) {
	for len(s.usage.Bytes) < int(end-s.system.Epoch) {
		s.usage.Bytes = append(s.usage.Bytes, 0)
	}
	for epoch := from; epoch < end; epoch++ {
		s.usage.Bytes[epoch-s.system.Epoch] += size
	}
	s.saveUsage()
}

// release lowers a reservation's charge to remaining, in all epochs that it has left.
func (s *Step) release(storage *pb.Storage, remaining uint64) {
	for epoch := s.system.Epoch; epoch < storage.End; epoch++ {
		s.usage.Bytes[epoch-s.system.Epoch] -= storage.Charge - remaining
	}
	storage.Charge = remaining
	s.saveUsage()
}

func (s *Step) saveUsage() {
	if len(s.usage.Bytes) == 0 && s.usage.Kept == 0 {
		s.store.Delete(tableUsage.key())
		return
	}
	s.store.Put(tableUsage.key(), Encode(s.usage))
}

package move

import (
	"fmt"
	"math"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

const (
	idSize = 32
	// A dynamic field's value follows its ID and its key.
	innerOffset    = idSize + 8
	extendedOffset = idSize + 1
)

func malformed(what string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("cannot read %s, so the contracts may be newer than this program: %w", what, err)
}

// Root is the System or the Staking object.
type Root struct {
	Version uint64
	// Package is the version of the contracts that calls must go to.
	Package chain.ObjectID
}

// ParseRoot reads System or Staking.
func ParseRoot(data []byte) (Root, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	root := Root{Version: r.U64(), Package: r.ID()}
	if r.Bool() {
		r.Skip(idSize)
	}
	return root, malformed("the system or staking object", r.End())
}

// Keys are members' BLS keys, uncompressed.
type Keys map[chain.NodeID]string

// System is SystemStateInnerV1.
type System struct {
	Epoch                    chain.Epoch
	Keys                     Keys
	Capacity, Used           uint64
	StoragePrice, WritePrice uint64
	MaxEpochsAhead           uint32
}

// ParseSystem reads the dynamic field that holds the system state, as far as needed.
func ParseSystem(data []byte) (System, error) {
	r := bcs.NewReader(data)
	r.Skip(innerOffset)
	s := System{Keys: Keys{}}
	for range r.Len(1 + 2 + idSize) {
		key := string(r.Bytes())
		r.U16() // weight
		s.Keys[r.ID()] = key
	}
	r.U16() // shards
	s.Epoch = chain.Epoch(r.U32())
	r.Bytes() // the sum of the keys
	s.Capacity, s.Used, s.StoragePrice, s.WritePrice = r.U64(), r.U64(), r.U64(), r.U64()
	r.U32() // the index into the ring of future epochs' accounts
	s.MaxEpochsAhead = r.U32()
	return s, malformed("the system state", r.Err())
}

// Phase is the variant of the contracts' EpochState. An epoch passes through the phases in order.
type Phase int

// The phases of an epoch.
const (
	Syncing Phase = iota
	Done
	Selected
)

// Stage numbers the phases of all epochs in order, so that two states can be compared by age.
type Stage uint64

// StageOf returns the stage of one phase of an epoch.
func StageOf(epoch chain.Epoch, phase Phase) Stage { return 3*Stage(epoch) + Stage(phase) }

// Member is a node with its shards in a committee.
type Member struct {
	Node   chain.NodeID
	Shards []codec.ShardIndex
}

// Staking is StakingInnerV1.
type Staking struct {
	Shards        int
	Epoch         chain.Epoch
	EpochDuration time.Duration
	Phase         Phase
	// FirstEpochStart ends epoch 0. Changed is when the last change was done,
	// and is not known while Syncing.
	FirstEpochStart, Changed time.Time
	Previous, Current, Next  []Member
	// ActiveSet and NextKeys are ExtendedFields.
	ActiveSet, NextKeys chain.ObjectID
}

// ParseStaking reads the dynamic field that holds the staking state.
func ParseStaking(data []byte) (Staking, error) {
	r := bcs.NewReader(data)
	r.Skip(innerOffset)
	s := Staking{Shards: int(r.U16())}
	s.EpochDuration = time.Duration(min(r.U64(), math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
	s.FirstEpochStart = readTime(r)
	r.Skip(idSize + 8) // the table of pools
	s.Epoch, s.ActiveSet = chain.Epoch(r.U32()), r.ID()
	if r.Bool() {
		s.Next = readMembers(r)
	}
	s.Current, s.Previous = readMembers(r), readMembers(r)
	if r.Bool() {
		r.Skip(3 * 8) // the next epoch's parameters
	}
	if s.Phase = Phase(r.Variant(3)); s.Phase == Syncing {
		r.U16()
	} else {
		s.Changed = readTime(r)
	}
	s.NextKeys = r.ID()
	err := r.End()
	for _, members := range [][]Member{s.Previous, s.Current, s.Next} {
		if err == nil && len(members) > 0 {
			err = checkMembers(members, s.Shards)
		}
	}
	return s, malformed("the staking state", err)
}

func readTime(r *bcs.Reader) time.Time { return time.UnixMilli(int64(min(r.U64(), math.MaxInt64))) }

func readShards(r *bcs.Reader) []codec.ShardIndex {
	return bcs.Vector(r, 2, func(r *bcs.Reader) codec.ShardIndex { return codec.ShardIndex(r.U16()) })
}

func readMembers(r *bcs.Reader) []Member {
	return bcs.Vector(r, idSize+1, func(r *bcs.Reader) Member { return Member{r.ID(), readShards(r)} })
}

// checkMembers checks that a committee has the invariants of chain.Committee.
func checkMembers(members []Member, shards int) error {
	taken, count := make([]bool, shards), 0
	for i, member := range members {
		if len(member.Shards) == 0 || i > 0 && string(members[i-1].Node[:]) >= string(member.Node[:]) {
			return fmt.Errorf("member %s is out of order or has no shards", member.Node)
		}
		for _, shard := range member.Shards {
			if int(shard) >= shards || taken[shard] {
				return fmt.Errorf("shard %d of %d is out of range or assigned twice", shard, shards)
			}
			taken[shard] = true
			count++
		}
	}
	if count != shards {
		return fmt.Errorf("%d of %d shards are assigned", count, shards)
	}
	return nil
}

// ParseActiveSet reads the stakes of the nodes from which the next committee is selected.
func ParseActiveSet(data []byte) (map[chain.NodeID]uint64, error) {
	r := bcs.NewReader(data)
	r.Skip(extendedOffset + 2 + 8) // with the size limit and the threshold
	stakes := map[chain.NodeID]uint64{}
	for range r.Len(idSize + 8) {
		node := r.ID()
		stakes[node] = r.U64()
	}
	r.U64() // total
	return stakes, malformed("the active set", r.End())
}

// ParseNextKeys reads the keys of the next committee.
func ParseNextKeys(data []byte) (Keys, error) {
	r := bcs.NewReader(data)
	r.Skip(extendedOffset)
	keys := Keys{}
	for range r.Len(idSize + 1) {
		node := r.ID()
		keys[node] = string(r.Bytes())
	}
	return keys, malformed("the next committee's keys", r.End())
}

// Pool is a storage node's StakingPool. The contracts check only the lengths of
// Name, Address and NetworkKey.
type Pool struct {
	ID            chain.NodeID
	Retired       bool
	Name, Address string
	// Key and NextKey are BLS keys. NextKey is empty unless a rotation is due.
	Key, NextKey string
	NetworkKey   string
	// Metadata is an ExtendedField.
	Metadata chain.ObjectID
}

// ParsePool reads a StakingPool, as far as needed.
func ParsePool(data []byte) (Pool, error) {
	const active, withdrawing = 0, 1
	r := bcs.NewReader(data)
	p := Pool{ID: r.ID()}
	state := r.Variant(3)
	if p.Retired = state != active; state == withdrawing {
		r.U32()
	}
	r.Skip(3 * 8) // its votes
	p.Name = string(r.Bytes())
	r.Skip(idSize)
	p.Address, p.Key = string(r.Bytes()), string(r.Bytes())
	if r.Bool() {
		p.NextKey = string(r.Bytes())
	}
	p.NetworkKey, p.Metadata = string(r.Bytes()), r.ID()
	return p, malformed("a staking pool", r.Err())
}

// ParseCap returns the node that a StorageNodeCap speaks for.
func ParseCap(data []byte) (chain.NodeID, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	node := r.ID()
	return node, malformed("a node's capability", r.Err())
}

func readStorage(r *bcs.Reader) chain.Storage {
	return chain.Storage{ID: r.ID(), Start: chain.Epoch(r.U32()), End: chain.Epoch(r.U32()), Size: r.U64()}
}

// ParseStorage reads a Storage.
func ParseStorage(data []byte) (chain.Storage, error) {
	r := bcs.NewReader(data)
	s := readStorage(r)
	return s, malformed("a reservation", r.End())
}

// readSize reads a blob's size. The contracts keep that far below math.MaxInt64, so the clamp loses nothing.
func readSize(r *bcs.Reader) int64 { return int64(min(r.U64(), math.MaxInt64)) }

// ParseBlob reads a Blob.
func ParseBlob(data []byte) (chain.Blob, error) {
	r := bcs.NewReader(data)
	b := readBlob(r)
	return b, malformed("a blob object", r.End())
}

// SharedBlob is a blob object that anyone may extend, and the FROST to pay for that.
type SharedBlob struct {
	Blob  chain.Blob
	Funds uint64
}

// ParseSharedBlob reads a SharedBlob.
func ParseSharedBlob(data []byte) (SharedBlob, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	shared := SharedBlob{readBlob(r), r.U64()}
	return shared, malformed("a shared blob", r.End())
}

func readBlob(r *bcs.Reader) chain.Blob {
	b := chain.Blob{ID: r.ID(), RegisteredEpoch: chain.Epoch(r.U32()), BlobID: r.ID(), Size: readSize(r)}
	r.U8() // encoding
	if r.Bool() {
		b.CertifiedEpoch = chain.Epoch(r.U32())
	}
	b.Storage, b.Deletable = readStorage(r), r.Bool()
	return b
}

// ParseCoin returns a Coin's value.
func ParseCoin(data []byte) (uint64, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	value := r.U64()
	return value, malformed("a coin", r.End())
}

// ParseClock returns the chain's time.
func ParseClock(data []byte) (time.Time, error) {
	r := bcs.NewReader(data)
	r.Skip(idSize)
	now := readTime(r)
	return now, malformed("the clock", r.End())
}

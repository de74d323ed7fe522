package survey

import (
	"github.com/walrusd/walrusd/chain"
)

// Room compares what a node would have to hold with what it can.
type Room struct {
	// Needed estimates the bytes that the node's shards take of what is stored now.
	Needed int64
	// Available is the most that it can hold, or -1 if no limit is known.
	Available int64
	// OnDisk says that free disk space sets that limit, and not its capacity.
	OnDisk bool
}

// Short reports whether the node lacks the room.
func (r Room) Short() bool { return r.Available >= 0 && r.Needed > r.Available }

// RoomFor works out whether a node of a private network has room for that many
// shards. If the node has not answered, its capacity on the ledger counts.
func RoomFor(state *chain.State, node Node, shards int) Room {
	room := Room{Available: -1}
	capacity, blobs := int64(min(node.Capacity, uint64(maxFigure))), int64(0)
	if h := node.Health; h != nil {
		capacity, blobs = h.Disk.Capacity, h.Blobs
		// FileBytes is zero if the node cannot measure its disk, and FreeBytes then means nothing.
		if h.Disk.FileBytes > 0 {
			room.Available, room.OnDisk = h.Disk.StoredBytes+h.Disk.FreeBytes, true
		}
	}
	if capacity > 0 && (room.Available < 0 || capacity <= room.Available) {
		room.Available, room.OnDisk = capacity, false
	}
	// state.Used counts the slivers once, and the metadata once for each member. A node needs its shards'
	// fraction of the slivers, and one copy of the metadata.
	const metadataPerShard = 64
	used, members := float64(state.Used), float64(len(state.Current.Members))
	metadata := min(float64(blobs)*float64(metadataPerShard*state.Shards), used/members)
	slivers := used - metadata*members
	room.Needed = int64(min(metadata+slivers*float64(shards)/float64(state.Shards), float64(maxFigure)))
	return room
}

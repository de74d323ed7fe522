package disk

import (
	"maps"
	"slices"
	"sync"
)

// offers has the holders of space that can be given up. It belongs to the process, as the disk's space does: the
// nodes of a devnet share theirs with one gateway.
var offers struct {
	mu   sync.Mutex // guards free
	free map[*func() bool]struct{}
}

// Offer lets MakeRoom call free, until withdraw is called. free gives up files that nobody needs, and reports whether
// there were any. It may call withdraw.
func Offer(free func() bool) (withdraw func()) {
	offers.mu.Lock()
	defer offers.mu.Unlock()
	if offers.free == nil {
		offers.free = map[*func() bool]struct{}{}
	}
	offers.free[&free] = struct{}{}
	return func() {
		offers.mu.Lock()
		defer offers.mu.Unlock()
		delete(offers.free, &free)
	}
}

// MakeRoom frees all space that has been offered, and reports whether there was any.
func MakeRoom() (freed bool) {
	offers.mu.Lock()
	all := slices.Collect(maps.Keys(offers.free))
	offers.mu.Unlock()
	for _, free := range all {
		freed = (*free)() || freed
	}
	return freed
}

// Free returns the free bytes as Space does. If they are fewer than need, it calls MakeRoom first.
func Free(dir string, need int64) (int64, error) {
	free, _, err := Space(dir)
	if err != nil || free >= need {
		return free, err
	}
	if MakeRoom() {
		_ = SyncDir(dir) // journalling file systems count blocks as free only after a commit
	}
	free, _, err = Space(dir) // also if another caller has just made the room
	return free, err
}

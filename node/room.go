package node

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/store"
)

// refusalMemory is how long a refusal for want of room makes a node count as
// full. It is longer than the longest pause between two attempts at healing.
const refusalMemory = 2 * farRetry

// room holds space in the store for arriving bytes, and tells whether the node is full.
type room struct {
	store *store.Store
	// least is about the smallest write that there is.
	least   int64
	refused atomic.Pointer[refusedWrite]
}

type refusedWrite struct {
	bytes int64
	at    time.Time
}

func isNoRoom(err error) bool {
	return errors.Is(err, store.ErrCapacity) || errors.Is(err, store.ErrDiskFull)
}

// admit is store.Admit.
func (r *room) admit(bytes int64) (release func(), err error) {
	if release, err = r.store.Admit(bytes); isNoRoom(err) {
		r.refused.Store(&refusedWrite{bytes, time.Now()})
	}
	return release, err
}

// full reports whether the last write that was refused would still not fit, or
// no write at all would.
func (r *room) full() bool {
	bytes, last := r.least, r.refused.Load()
	if last != nil && time.Since(last.at) < refusalMemory {
		bytes = max(bytes, last.bytes)
	}
	release, err := r.store.Admit(bytes)
	if err == nil {
		release()
		r.refused.CompareAndSwap(last, nil)
	}
	return isNoRoom(err)
}

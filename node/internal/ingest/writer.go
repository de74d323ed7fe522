// Package ingest puts verified slivers and metadata into the store, for uploads
// and for healing, and knows whether the node has room for more. Start with
// [Writer]. Verifying the bytes is the caller's job.
package ingest

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/buffers"
	"github.com/walrusd/walrusd/node/internal/limit"
	"github.com/walrusd/walrusd/store"
)

// refusalMemory is how long a node counts as full after it refused a write for lack
// of room. It exceeds the longest pause between two attempts at healing a blob.
const refusalMemory = 30 * time.Minute

// Writer writes to the store. Set its exported fields before the first call.
type Writer struct {
	Store  *store.Store
	Shards int
	// Owned returns the node's shards.
	Owned    func() codec.ShardSet
	Priority *limit.Priority
	// Written counts the sliver bytes committed.
	Written *atomic.Int64
	// WroteUnowned is called after a write for shards that the node lost while the bytes were on their way.
	WroteUnowned func()
	// WholeMetadata has the node keep all of each blob's metadata, as callers over HTTPS need.
	WholeMetadata bool

	refused atomic.Pointer[refusedWrite]
}

type refusedWrite struct {
	bytes int64
	at    time.Time
}

// IsNoRoom reports whether err means that the capacity is used up or the disk is full.
func IsNoRoom(err error) bool {
	return errors.Is(err, store.ErrCapacity) || errors.Is(err, store.ErrDiskFull)
}

// Part returns what the node stores of a blob's metadata, if it needs the shares of those shards.
func (w *Writer) Part(meta *codec.Metadata, shards codec.ShardSet) []byte {
	if w.WholeMetadata {
		shards = codec.ShardRange(0, w.Shards)
	}
	return meta.Part(shards)
}

// Admit holds room for bytes that are about to arrive, as store.Admit does, and remembers a refusal.
func (w *Writer) Admit(bytes int64) (release func(), err error) {
	if release, err = w.Store.Admit(bytes); IsNoRoom(err) {
		w.refused.Store(&refusedWrite{bytes, time.Now()})
	}
	return release, err
}

// Full reports whether the last write that was refused would still not fit, or
// not even one blob's metadata would.
func (w *Writer) Full() bool {
	bytes, last := int64(codec.MaxPartSize(w.Shards)), w.refused.Load()
	if last != nil && time.Since(last.at) < refusalMemory {
		bytes = max(bytes, last.bytes)
	}
	release, err := w.Store.Admit(bytes)
	if err == nil {
		release()
		w.refused.CompareAndSwap(last, nil)
	}
	return IsNoRoom(err)
}

// Write commits the writes, and returns their Data to package buffers.
func (w *Writer) Write(writes []store.Write) error {
	err := w.Store.Write(writes)
	owned := w.Owned()
	for _, write := range writes {
		if !write.Shards.Minus(owned).Empty() {
			w.WroteUnowned()
		}
		if err == nil {
			w.Written.Add(int64(len(write.Data)))
		}
		buffers.Put(write.Data)
	}
	return err
}

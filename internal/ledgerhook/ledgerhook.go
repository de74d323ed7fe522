// Package ledgerhook lets tests shrink the embedded ledger's limits. Start with [With]. The
// settings travel in the context given to local.Open or local.Dial, so they pass through a node's
// start-up without being part of any configuration.
package ledgerhook

import (
	"cmp"
	"context"
	"time"

	"github.com/walrusd/walrusd/internal/failpoint"
)

// Failure points, in the scope of the ledger's directory.
const (
	// Commit comes before each write to the ledger file, and fails it.
	Commit failpoint.Name = "ledger/commit"
	// OpenJournal comes before a voter opens its journal, as it does in each era.
	OpenJournal failpoint.Name = "ledger/open-journal"
	// SnapshotPage comes after a page of a snapshot is sent, and breaks the transfer off.
	SnapshotPage failpoint.Name = "ledger/snapshot-page"
	// Answer comes before a peer's request is answered, and resets the stream.
	Answer failpoint.Name = "ledger/answer"
)

// Settings are the limits. A zero field keeps its default.
type Settings struct {
	// KeepEntries is how many log entries a replica retains.
	KeepEntries uint64
	// PeerTimeout is how long dialling a peer may take, and how long a peer may stay silent.
	PeerTimeout time.Duration
	// Announcements is how many announcements by strangers a voter takes in a burst.
	Announcements int
	// ClaimedRules is the newest version of the rules that a node says it knows.
	ClaimedRules uint32
	// Forge, if set, changes the transactions of each entry that a voter proposes, and not its header.
	Forge func(transactions [][]byte) [][]byte
}

type key struct{}

// With returns a context that carries s.
func With(ctx context.Context, s Settings) context.Context {
	return context.WithValue(ctx, key{}, s)
}

// From returns the settings in force.
func From(ctx context.Context) Settings {
	s, _ := ctx.Value(key{}).(Settings)
	s.KeepEntries = cmp.Or(s.KeepEntries, 50_000)
	s.PeerTimeout = cmp.Or(s.PeerTimeout, 4*time.Second)
	s.Announcements = cmp.Or(s.Announcements, 256)
	return s
}

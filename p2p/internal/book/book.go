// Package book keeps each peer's newest peer record, which is its signed list of addresses. Start
// at [Book.Add] and [Book.Since], the two ends of a pull; file.go is the stored form.
package book

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/record"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
)

const (
	// MaxRecord is the size of the largest signed record that is kept.
	MaxRecord    = 8 << 10
	maxAddrs     = 24
	maxStrangers = 512 // records of peers that may yet become members
)

// Book holds the records. It is safe for concurrent use.
type Book struct {
	mu      sync.Mutex // guards the fields below
	entries map[peer.ID]*entry
	digests map[[sha256.Size]byte]bool // of the entries' records, so that a repeat costs no signature check
	members map[peer.ID]bool
	clock   uint64 // counts changes; a cursor is one of its values
}

type entry struct {
	signed  []byte
	seq     uint64
	addrs   []ma.Multiaddr // those of the record's addresses that are usable from this machine
	changed uint64         // Book.clock when the record came, or its peer became a member
}

// New returns an empty book.
func New() *Book {
	return &Book{
		entries: map[peer.ID]*entry{},
		digests: map[[sha256.Size]byte]bool{},
		// Start at the wall clock, so that cursors from before a restart are below all new changes.
		clock: uint64(time.Now().UnixNano()),
	}
}

// Add verifies a signed peer record that arrived from the address via, and keeps
// it if it is the newest of its peer. It reports whether it did.
func (b *Book) Add(signed []byte, via ma.Multiaddr) (bool, error) {
	return b.add(signed, func(addr ma.Multiaddr) bool { return meaningful(addr, via) })
}

// meaningful reports whether addr names the same machine here as where it came from. A loopback or
// private address does only if it arrived (via) over a direct connection of that same kind.
func meaningful(addr, via ma.Multiaddr) bool {
	_, err := via.ValueForProtocol(ma.P_CIRCUIT)
	switch relayed := err == nil; {
	case manet.IsIPLoopback(addr):
		return !relayed && manet.IsIPLoopback(via)
	case manet.IsPrivateAddr(addr):
		return !relayed && manet.IsPrivateAddr(via)
	}
	return true
}

func (b *Book) add(signed []byte, usable func(ma.Multiaddr) bool) (bool, error) {
	if len(signed) > MaxRecord {
		return false, errors.New("the peer record is too large")
	}
	digest := sha256.Sum256(signed)
	b.mu.Lock()
	held := b.digests[digest]
	b.mu.Unlock()
	if held {
		return false, nil
	}
	var rec peer.PeerRecord
	envelope, err := record.ConsumeTypedEnvelope(signed, &rec)
	if err != nil {
		return false, err
	}
	if !rec.PeerID.MatchesPublicKey(envelope.PublicKey) {
		return false, errors.New("the peer record is signed by another peer")
	}
	if len(rec.Addrs) == 0 {
		return false, nil // a client, which cannot be dialed
	}
	addrs := slices.DeleteFunc(rec.Addrs, func(a ma.Multiaddr) bool { return len(a) == 0 || !usable(a) })

	b.mu.Lock()
	defer b.mu.Unlock()
	if old := b.entries[rec.PeerID]; old != nil && old.seq >= rec.Seq {
		return false, nil
	}
	b.remove(rec.PeerID)
	b.clock++
	b.entries[rec.PeerID] = &entry{slices.Clone(signed), rec.Seq, slices.Clone(addrs[:min(len(addrs), maxAddrs)]), b.clock}
	b.digests[digest] = true
	b.evict()
	return true, nil
}

func (b *Book) remove(p peer.ID) {
	if e := b.entries[p]; e != nil {
		delete(b.digests, sha256.Sum256(e.signed))
		delete(b.entries, p)
	}
}

// evict drops the oldest record of a stranger if there are too many.
func (b *Book) evict() {
	if len(b.entries) <= len(b.members)+maxStrangers {
		return
	}
	var oldest peer.ID
	for p, e := range b.entries {
		if !b.members[p] && (oldest == "" || e.changed < b.entries[oldest].changed) {
			oldest = p
		}
	}
	b.remove(oldest)
}

// SetMembers names the peers whose records are passed on and never dropped.
// The map must not change afterwards.
func (b *Book) SetMembers(members map[peer.ID]bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for p, e := range b.entries {
		if members[p] && !b.members[p] {
			b.clock++
			e.changed = b.clock
		}
	}
	b.members = members
}

// Lookup returns the addresses of p and the sequence number of its record.
func (b *Book) Lookup(p peer.ID) (addrs []ma.Multiaddr, seq uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if e := b.entries[p]; e != nil {
		return slices.Clone(e.addrs), e.seq
	}
	return nil, 0
}

// Since returns the members' records that changed after cursor, oldest first and
// up to maxBytes in all, and the cursor to go on from.
func (b *Book) Since(cursor uint64, maxBytes int) (records [][]byte, next uint64) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if cursor > b.clock {
		cursor = 0 // the cursor is from before a restart, and the wall clock has gone back
	}
	var fresh []*entry
	for p := range b.members {
		if e := b.entries[p]; e != nil && e.changed > cursor {
			fresh = append(fresh, e)
		}
	}
	slices.SortFunc(fresh, func(x, y *entry) int { return cmp.Compare(x.changed, y.changed) })
	for _, e := range fresh {
		if maxBytes -= len(e.signed); maxBytes < 0 {
			return records, cursor
		}
		records, cursor = append(records, e.signed), e.changed
	}
	return records, b.clock
}

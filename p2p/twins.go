package p2p

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/p2p/internal/netpb"
)

const (
	// twinWarningTTL is how long a warning is shown after the twin was last seen.
	twinWarningTTL = 3 * twinInterval
	// listedAddrTTL is how long an address that was listed for the host is dialed to find a twin.
	listedAddrTTL = 10 * time.Minute
	// maxListedAddrs bounds the history of those addresses, and maxTwinWarnings the warnings.
	maxListedAddrs, maxTwinWarnings = 16, 8

	twinAdvice = "Peers reach either at random, so each misses blobs. Stop one of them, and keep both data directories, " +
		"since either may hold blobs that the other has never heard of; `walrusd salvage` gets them out. A further node needs a key of its own."
)

// twins detects twins: two processes that run with one key at the same time.
//
// Each process draws a random run ID. On request it gives a statement of its run ID and clock, and
// of those in the statement that came with the request, under a MAC that needs the key. A process
// warns of its own twin only if another process's statement quotes its run ID and a recent clock,
// or if it has dialed that process itself. So neither a peer without the key nor a process that
// ended before this one began can cause that warning. twins_search.go does the asking.
type twins struct {
	runID   uint64
	started time.Time
	secret  [32]byte      // the key of the MAC
	wake    chan struct{} // wakes watchForTwins

	mu      sync.Mutex              // guards the fields below
	seen    map[peer.ID]twinWarning // by the peer ID that has twins: the host's own or a member's
	listed  []ma.Multiaddr          // the addresses that SetMembers last gave for this host
	history []listedAddr            // the addresses that it has given at any time, the latest last
}

type twinWarning struct {
	warning string
	at      time.Time
}

// A listedAddr is an address that was listed for this host, so a twin may listen there.
type listedAddr struct {
	addr  ma.Multiaddr
	since time.Time
}

func newTwins(key crypto.PrivKey) (*twins, error) {
	secret, err := DeriveSecret(key, "run statement")
	return &twins{runID: rand.Uint64() | 1, started: time.Now(), secret: secret, wake: make(chan struct{}, 1), seen: map[peer.ID]twinWarning{}}, err
}

// TwinWarnings returns a text for each key, the host's own or a member's, with
// which two processes have lately been running at once.
func (h *Host) TwinWarnings() []string { return h.twins.warnings(time.Now()) }

func (t *twins) warnings(now time.Time) (texts []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.forget(now)
	for _, s := range t.seen {
		texts = append(texts, s.warning)
	}
	slices.Sort(texts)
	return first(texts, maxTwinWarnings)
}

func (t *twins) forget(now time.Time) {
	maps.DeleteFunc(t.seen, func(_ peer.ID, s twinWarning) bool { return now.Sub(s.at) > twinWarningTTL })
}

// report records a warning about the twins of p, and logs it unless an earlier one is still shown.
func (t *twins) report(p peer.ID, what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, warning := time.Now(), what+". "+twinAdvice
	t.forget(now)
	if _, stands := t.seen[p]; !stands {
		log.Warn(warning)
	}
	t.seen[p] = twinWarning{warning, now}
}

func (t *twins) reportOwn(self peer.ID, other ma.Multiaddr) {
	what := "Two nodes are running with one key: this node is one of them"
	if len(other) > 0 {
		what += fmt.Sprintf(", and the other is at %s", other)
	}
	t.report(self, what)
}

func (t *twins) mac(s *netpb.Statement) []byte {
	mac := hmac.New(sha256.New, t.secret[:])
	for _, n := range []uint64{s.GetRun(), s.GetClock(), s.GetHeardRun(), s.GetHeardClock()} {
		mac.Write(binary.BigEndian.AppendUint64(nil, n))
	}
	mac.Write(s.GetAddr())
	return mac.Sum(nil)
}

// answerRun returns this process's statement, and warns if heard shows that it has a twin. heard
// may be nil, and may come from anyone.
func (h *Host) answerRun(heard *netpb.Statement) *netpb.Statement {
	t := h.twins
	own := &netpb.Statement{Run: t.runID, Clock: uint64(time.Since(t.started).Milliseconds())}
	if addrs := h.DialableAddrs(); len(addrs) > 0 {
		addr, _ := peer.SplitAddr(addrs[0])
		own.Addr = addr.Bytes()
	}
	if heard.GetRun() != t.runID && hmac.Equal(heard.GetMac(), t.mac(heard)) {
		own.HeardRun, own.HeardClock = heard.GetRun(), heard.GetClock()
		if heard.GetHeardRun() == t.runID && own.Clock-heard.GetHeardClock() <= uint64(twinWarningTTL.Milliseconds()) {
			addr, _ := ma.NewMultiaddrBytes(heard.GetAddr()) // a host that only dials has none
			t.reportOwn(h.ID(), addr)
		}
	}
	own.Mac = t.mac(own)
	return own
}

// setListed records the addresses that the network lists for this host, and reports whether they
// have changed. They may be those of a twin, which has registered them under the same peer ID.
func (t *twins) setListed(addrs []ma.Multiaddr, now time.Time) (changed bool) {
	addrs = first(addrs, maxListedAddrs/2)
	t.mu.Lock()
	defer t.mu.Unlock()
	if sameAddrs(t.listed, addrs) {
		return false
	}
	t.listed = addrs
	for _, addr := range addrs {
		t.addToHistory(addr, now)
	}
	signal(t.wake)
	return true
}

func (t *twins) listedAddrs() []ma.Multiaddr {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.listed
}

// addToHistory adds or renews addr. The caller holds mu.
func (t *twins) addToHistory(addr ma.Multiaddr, now time.Time) {
	t.history = append(slices.DeleteFunc(t.history, func(s listedAddr) bool { return s.addr.Equal(addr) }), listedAddr{addr, now})
	t.history = t.history[max(0, len(t.history)-maxListedAddrs):]
}

// renewAddr keeps an address at which a twin has answered from expiring.
func (t *twins) renewAddr(addr ma.Multiaddr, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addToHistory(addr, now)
}

func (t *twins) recentAddrs(now time.Time) (addrs []ma.Multiaddr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.history {
		if now.Sub(s.since) < listedAddrTTL {
			addrs = append(addrs, s.addr)
		}
	}
	return addrs
}

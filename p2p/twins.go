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
	// twinMemory is how long a warning outlasts its last evidence.
	twinMemory = 3 * twinInterval
	// suspectFor is how long an address that the host has left is tried.
	suspectFor = 10 * time.Minute
	// maxSuspects bounds those addresses, and maxTwinWarnings the warnings.
	maxSuspects, maxTwinWarnings = 16, 8

	twinAdvice = "Peers reach either at random, so each misses blobs. Stop one of them, and keep both data directories, " +
		"since either may hold what the other lacks. A further node needs a key of its own."
)

// twins knows of processes that run with one key at the same time.
//
// Each process draws a random number, its run. It takes another for its twin only
// on seeing its own run and a recent clock in a statement of another run, or on
// dialing that process itself. No one without the key can bring either about, and
// neither can a process that ended before this one began.
type twins struct {
	run     uint64
	started time.Time
	secret  [32]byte
	wake    chan struct{}

	mu sync.Mutex // guards the fields below
	// seen has the host itself and members.
	seen map[peer.ID]sighting
	// listed has the addresses that the network last gave for this host.
	listed []ma.Multiaddr
	// suspects are addresses that have been listed, the latest last.
	suspects []suspect
}

type sighting struct {
	warning string
	at      time.Time
}

// A suspect is an address at which a twin may listen.
type suspect struct {
	addr  ma.Multiaddr
	since time.Time
}

func newTwins(key crypto.PrivKey) (*twins, error) {
	secret, err := DeriveSecret(key, "run statement")
	return &twins{run: rand.Uint64() | 1, started: time.Now(), secret: secret, wake: make(chan struct{}, 1), seen: map[peer.ID]sighting{}}, err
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
	maps.DeleteFunc(t.seen, func(_ peer.ID, s sighting) bool { return now.Sub(s.at) > twinMemory })
}

// report logs the warning, unless one about p still stands.
func (t *twins) report(p peer.ID, what string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now, warning := time.Now(), what+". "+twinAdvice
	t.forget(now)
	if _, stands := t.seen[p]; !stands {
		log.Warn(warning)
	}
	t.seen[p] = sighting{warning, now}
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

// answerRun returns this process's statement. heard may be nil, and may come from anyone.
func (h *Host) answerRun(heard *netpb.Statement) *netpb.Statement {
	t := h.twins
	own := &netpb.Statement{Run: t.run, Clock: uint64(time.Since(t.started).Milliseconds())}
	if addrs := h.DialableAddrs(); len(addrs) > 0 {
		addr, _ := peer.SplitAddr(addrs[0])
		own.Addr = addr.Bytes()
	}
	if heard.GetRun() != t.run && hmac.Equal(heard.GetMac(), t.mac(heard)) {
		own.HeardRun, own.HeardClock = heard.GetRun(), heard.GetClock()
		if heard.GetHeardRun() == t.run && own.Clock-heard.GetHeardClock() <= uint64(twinMemory.Milliseconds()) {
			addr, _ := ma.NewMultiaddrBytes(heard.GetAddr()) // a host that only dials has none
			t.reportOwn(h.ID(), addr)
		}
	}
	own.Mac = t.mac(own)
	return own
}

// setListed takes the addresses that the network gives for this host, and reports
// whether they have changed. A twin may have put them there.
func (t *twins) setListed(addrs []ma.Multiaddr, now time.Time) (changed bool) {
	addrs = first(addrs, maxSuspects/2)
	t.mu.Lock()
	defer t.mu.Unlock()
	if sameAddrs(t.listed, addrs) {
		return false
	}
	t.listed = addrs
	for _, addr := range addrs {
		t.addSuspect(addr, now)
	}
	signal(t.wake)
	return true
}

func (t *twins) listedAddrs() []ma.Multiaddr {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.listed
}

// addSuspect needs mu.
func (t *twins) addSuspect(addr ma.Multiaddr, now time.Time) {
	t.suspects = append(slices.DeleteFunc(t.suspects, func(s suspect) bool { return s.addr.Equal(addr) }), suspect{addr, now})
	t.suspects = t.suspects[max(0, len(t.suspects)-maxSuspects):]
}

// keepSuspecting renews an address at which a twin has answered.
func (t *twins) keepSuspecting(addr ma.Multiaddr, now time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.addSuspect(addr, now)
}

func (t *twins) suspectAddrs(now time.Time) (addrs []ma.Multiaddr) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, s := range t.suspects {
		if now.Sub(s.since) < suspectFor {
			addrs = append(addrs, s.addr)
		}
	}
	return addrs
}

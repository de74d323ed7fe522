package e2e

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"golang.org/x/sys/unix"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/protocols"
)

// scheduleFlags are the founder's. They let a blob be extended many times.
var scheduleFlags = []string{"--shards", "12", "--max-epochs-ahead", "1000"}

var addressesUsed atomic.Uint32

// fourVoters starts members that keep their addresses across restarts, each on a loopback IP of its own.
func fourVoters(t testing.TB) *rig.Network {
	listen := func() []string {
		n := addressesUsed.Add(1)
		return []string{"--listen", fmt.Sprintf("/ip4/127.%d.%d.%d/tcp/%d", 1+os.Getpid()>>8%250, os.Getpid()&0xff, 1+n%250, 20000+n)}
	}
	net := rig.Found(t, rig.Loopback, append(listen(), scheduleFlags...)...)
	for range 3 {
		net.Admit(net.JoinWith(listen(), rig.Loopback)...)
	}
	net.Advance()
	awaitVoterCount(t, net.Founder, 4)
	return net
}

// A fault strikes one node, and returns what ends it. other is a node that runs.
type fault struct {
	name   string
	strike func(t *testing.T, n, other *rig.Node) (end func())
}

var processFaults = []fault{
	{"kill", func(_ *testing.T, n, _ *rig.Node) func() {
		n.Kill()
		return func() { n.Resume() }
	}},
	{"pause", func(_ *testing.T, n, _ *rig.Node) func() {
		n.Process().Signal(syscall.SIGSTOP)
		return func() { n.Process().Signal(syscall.SIGCONT) }
	}},
	{"wipe", func(_ *testing.T, n, other *rig.Node) func() {
		n.Wipe()
		return func() { n.Resume("--join", other.Addr()) }
	}},
	// A limit of zero on the size of files fails every write, as a full disk can.
	{"full disk", func(t *testing.T, n, _ *rig.Node) func() {
		var before unix.Rlimit
		must(t, unix.Prlimit(n.Process().PID(), unix.RLIMIT_FSIZE, nil, &before))
		must(t, unix.Prlimit(n.Process().PID(), unix.RLIMIT_FSIZE, &unix.Rlimit{Max: before.Max}, nil))
		return func() { must(t, unix.Prlimit(n.Process().PID(), unix.RLIMIT_FSIZE, &before, nil)) }
	}},
}

// counter is a blob's end epoch. An extension by one adds one and returns the sum, so a write that is lost,
// repeated or ordered differently for two clients shows in their history.
type counter struct {
	blob  rig.Blob
	start time.Time

	mu      sync.Mutex // guards the fields below
	history []porcupine.Operation
	// acknowledged has the time at which the latest successful extension was called.
	acknowledged time.Time
	failure      error
}

// unknown is the output of an extension that has failed. It may be executed at any later time, or never.
const unknown = -1

func (c *counter) extend(user *rig.CLI) error {
	called := time.Now()
	result, err := rig.JSON[struct{ EndEpoch int }](user, "extend", c.blob.ID, "--epochs", "1")
	op := porcupine.Operation{Call: int64(called.Sub(c.start)), Return: int64(time.Since(c.start)), Output: result.EndEpoch}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		op.Return, op.Output, c.failure = math.MaxInt64, unknown, err
	} else if called.After(c.acknowledged) {
		c.acknowledged = called
	}
	c.history = append(c.history, op)
	return err
}

// awaitWrite waits until an extension that is called from now on has succeeded.
func (c *counter) awaitWrite(t *testing.T) {
	t.Helper()
	now := time.Now()
	rig.Eventually(t, func() error {
		c.mu.Lock()
		defer c.mu.Unlock()
		if c.acknowledged.Before(now) {
			return fmt.Errorf("no write has succeeded; the last failure: %w", c.failure)
		}
		return nil
	})
}

func (c *counter) check(t *testing.T) {
	t.Helper()
	model := porcupine.Model{
		Init: func() any { return int(c.blob.End) },
		Step: func(state, _, output any) (bool, any) {
			next := state.(int) + 1
			return output == unknown || output == next, next
		},
	}
	if result := porcupine.CheckOperationsTimeout(model, c.history, rig.Patience); result != porcupine.Ok {
		t.Fatalf("the history from %d is %s: %+v", c.blob.End, result, c.history)
	}
	t.Logf("%d writes; the last failure: %v", len(c.history), c.failure)
}

// awaitVoting waits until every node votes, and reaches all the others.
func awaitVoting(nodes []*rig.Node) {
	for _, n := range nodes {
		n.Await("vote", func(h protocols.Health) bool {
			return h.Chain.Voter && h.Chain.VotersMissing == 0 && h.Chain.CannotVote == "" && h.Chain.Error == ""
		})
	}
}

func awaitVoterCount(t testing.TB, n *rig.Node, want int) {
	t.Helper()
	rig.Eventually(t, func() error {
		if got := n.Metric("walrus_voters"); got != float64(want) {
			return fmt.Errorf("there are %v voters", got)
		}
		return nil
	})
}

// runSchedule strikes one of four voters after another, in the order that the seed gives, while two users
// write. Writes must go on during each fault. At the end all nodes are killed at once.
func runSchedule(t *testing.T, net *rig.Network, machine rig.Machine, faults []fault, seed uint64, rounds int) {
	var peers []string
	for _, n := range net.Nodes {
		peers = append(peers, "--peer", n.Addr())
	}
	user := rig.NewCLI(t, machine, peers...)
	net.Allow(user)
	blob, err := user.StoreWith(rig.NewBlob(1000), "--epochs", "1")
	must(t, err)
	c, stop := &counter{blob: blob, start: time.Now()}, make(chan struct{})
	var users sync.WaitGroup
	finish := sync.OnceFunc(func() { close(stop); users.Wait() })
	defer finish()
	for range 2 {
		users.Go(func() {
			for {
				_ = c.extend(user) // it is in the history
				select {
				case <-stop:
					return
				case <-time.After(500 * time.Millisecond):
				}
			}
		})
	}

	random := rand.New(rand.NewPCG(seed, 0))
	for range rounds {
		victims := random.Perm(len(net.Nodes))
		for step, i := range random.Perm(len(faults)) {
			awaitVoting(net.Nodes)
			at := victims[step%len(victims)]
			victim, other := net.Nodes[at], net.Nodes[(at+1)%len(net.Nodes)]
			t.Logf("%s: %s of %s", time.Since(c.start).Round(time.Second), faults[i].name, victim.Name)
			end := faults[i].strike(t, victim, other)
			c.awaitWrite(t)
			c.awaitWrite(t)
			end()
		}
	}
	awaitVoting(net.Nodes)
	for _, n := range net.Nodes {
		n.Process().Signal(syscall.SIGKILL)
	}
	for _, n := range net.Nodes {
		n.Kill()
		n.Resume()
	}
	c.awaitWrite(t)
	finish()
	c.check(t)
	rig.Eventually(t, func() error {
		var digests []string
		for _, n := range net.Nodes {
			h, err := n.Health()
			if err != nil || h.Chain.Fork != "" || h.Chain.Digest == "" {
				return fmt.Errorf("%s has %+v: %w", n.Name, h.Chain, err)
			}
			digests = append(digests, h.Chain.Digest)
		}
		if len(slices.Compact(digests)) > 1 {
			return fmt.Errorf("the digests differ: %v", digests)
		}
		return nil
	})
	check(t, user, blob)
}

func TestVotersUnderFaults(t *testing.T) {
	t.Parallel()
	runSchedule(t, fourVoters(t), rig.Loopback, processFaults, 1, 1)
}

func TestTwoOfFourVotersGoneForGood(t *testing.T) {
	t.Parallel()
	net := fourVoters(t)
	blobs := store(t, net.Founder, 2, 10_000)
	gone, taker, other := net.Nodes[:2], net.Nodes[2], net.Nodes[3]
	taker.AwaitWhole()
	other.AwaitWhole()
	account, err := rig.JSON[struct{ Address string }](other.CLI(), "address")
	must(t, err)
	wantWords(t, net.Admin.Must("administrators", "add", account.Address), account.Address)
	net.Admin = other.CLI()
	for _, n := range gone {
		n.Wipe()
	}
	rig.Eventually(t, func() error {
		if _, err := taker.Store(rig.NewBlob(1000)); err == nil || !strings.Contains(err.Error(), gone[0].ID) || !strings.Contains(err.Error(), gone[1].ID) {
			return fmt.Errorf("a store does not name both voters: %w", err)
		}
		return nil
	})
	report, _ := taker.Doctor() // it fails, as it should
	wantWords(t, report, "take-over")
	check(t, taker, blobs...)

	for _, n := range []*rig.Node{taker, other} {
		n.Stop()
		n.Resume("--accept-takeover", taker.ID)
	}
	wantWords(t, net.Admin.Must("take-over", taker.ID), "orders the ledger alone")
	net.Retire(gone...)
	net.Advance()
	check(t, other, append(blobs, store(t, other, 1, 10_000)...)...)
}

// BenchmarkFirstWriteAfterAKill times a store that begins as a voter is killed, each voter in turn.
func BenchmarkFirstWriteAfterAKill(b *testing.B) {
	net := fourVoters(b)
	var total, longest time.Duration
	for i := range b.N {
		awaitVoting(net.Nodes)
		victim, other := net.Nodes[i%4], net.Nodes[(i+1)%4]
		start := time.Now()
		victim.Kill()
		store(b, other, 1, 1024)
		took := time.Since(start)
		total, longest = total+took, max(longest, took)
		victim.Resume()
	}
	b.ReportMetric(float64(total)/float64(b.N), "ns/op")
	b.ReportMetric(longest.Seconds(), "longest-s")
}

package rig

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/protocols"
)

// A Node is a key and a data directory, and the walrusd that runs in them.
type Node struct {
	Name string
	// Home is the process's home, working and temporary directory. It holds Key and Dir.
	Home, Key, Dir string
	// ID is the peer ID, known from the first Start.
	ID string
	// Build is the version that the next Launch runs.
	Build Build

	t       testing.TB
	machine Machine
	http    *http.Client
	flags   []string
	runs    []*Process
	current atomic.Pointer[Process]
}

// NewNode returns a node that has not run yet.
func NewNode(t testing.TB, machine Machine, name string) *Node {
	home := t.TempDir()
	transport := &http.Transport{DialContext: machine.DialContext, DisableKeepAlives: true}
	n := &Node{
		Name: name, Home: home, Key: filepath.Join(home, "key.pem"), Dir: filepath.Join(home, "data"),
		t: t, machine: machine, http: &http.Client{Transport: transport, Timeout: Patience},
	}
	t.Cleanup(n.finish)
	return n
}

func (n *Node) finish() {
	const shown = 6000
	for i, p := range n.runs {
		p.Kill()
		log := p.Stderr.String()
		if crash := max(strings.Index(log, "panic: "), strings.Index(log, "fatal error: ")); crash >= 0 {
			n.t.Errorf("%s crashed:\n%.*s", n.Name, shown, log[crash:])
		} else if n.t.Failed() && log != "" {
			n.t.Logf("%s, run %d:\n%s", n.Name, i+1, log[max(0, len(log)-shown):])
		}
	}
}

// Launch starts walrusd with these flags besides its key, directory and name,
// and returns at once.
func (n *Node) Launch(flags ...string) {
	n.t.Helper()
	args := []string{"--peer-key", n.Key, "--data-dir", n.Dir, "--name", n.Name}
	if n.machine == Loopback {
		if args = append(args, "--http", "127.0.0.1:0"); !slices.Contains(flags, "--listen") {
			args = append(args, "--listen", "/ip4/127.0.0.1/tcp/0")
		}
	}
	p, err := launch(n.machine.Command(n.Build.Binary(n.t, "walrusd"), append(args, flags...)...), n.Home)
	if err != nil {
		n.t.Fatal(err)
	}
	n.flags, n.runs = flags, append(n.runs, p)
	n.current.Store(p)
}

// AwaitReady waits until the node prints that it is ready.
func (n *Node) AwaitReady() {
	n.t.Helper()
	p := n.Process()
	Eventually(n.t, func() error {
		if !p.Running() {
			n.t.Fatalf("%s has ended: %v", n.Name, p.Wait())
		}
		if !strings.Contains(p.Stdout.String(), "\nReady.\n") {
			return fmt.Errorf("%s is not ready", n.Name)
		}
		return nil
	})
	if n.ID == "" {
		n.ID = n.Await("answer", func(protocols.Health) bool { return true }).PeerID
	}
}

// Start is Launch and then AwaitReady.
func (n *Node) Start(flags ...string) {
	n.t.Helper()
	n.Launch(flags...)
	n.AwaitReady()
}

// Refusal is Start for a node that must not start. It returns what the node has said.
func (n *Node) Refusal(flags ...string) string {
	n.t.Helper()
	n.Launch(flags...)
	p := n.Process()
	Eventually(n.t, func() error {
		if strings.Contains(p.Stdout.String(), "\nReady.\n") {
			n.t.Fatalf("%s has started:\n%s", n.Name, &p.Stdout)
		}
		if p.Running() {
			return fmt.Errorf("%s has neither started nor ended", n.Name)
		}
		return nil
	})
	if p.Wait() == nil {
		n.t.Errorf("%s has ended without a failure", n.Name)
	}
	return p.Stderr.String()
}

// Resume starts a node that has ended, with the flags that it had last and these.
func (n *Node) Resume(flags ...string) {
	n.t.Helper()
	n.Start(slices.Concat(n.flags, flags)...)
}

// Process returns the latest run.
func (n *Node) Process() *Process { return n.current.Load() }

// Kill is kill -9.
func (n *Node) Kill() { n.Process().Kill() }

// Stop sends SIGTERM, and expects a clean exit.
func (n *Node) Stop() {
	n.t.Helper()
	n.Process().Signal(syscall.SIGTERM)
	if err := n.Process().Wait(); err != nil {
		n.t.Fatal(err)
	}
}

// Wipe kills the node and leaves it only its key.
func (n *Node) Wipe() {
	n.t.Helper()
	n.Kill()
	if err := os.RemoveAll(n.Dir); err != nil {
		n.t.Fatal(err)
	}
}

// URL returns the base URL of the running node's HTTP server.
func (n *Node) URL() (string, error) {
	if !n.Process().Running() {
		// Its port may be another test's by now.
		return "", fmt.Errorf("%s is not running", n.Name)
	}
	var contact struct{ HTTP string }
	data, err := os.ReadFile(filepath.Join(n.Dir, "contact.json"))
	if err == nil {
		err = json.Unmarshal(data, &contact)
	}
	return contact.HTTP, err
}

// Await waits until the node's health is as wanted. what completes "it does not".
func (n *Node) Await(what string, wanted func(protocols.Health) bool) (health protocols.Health) {
	n.t.Helper()
	Eventually(n.t, func() (err error) {
		if health, err = n.Health(); err == nil && !wanted(health) {
			err = fmt.Errorf("%s does not %s: %+v", n.Name, what, health)
		}
		return err
	})
	return health
}

// AwaitWhole waits until the node is active and lacks nothing.
func (n *Node) AwaitWhole() protocols.Health {
	n.t.Helper()
	return n.Await("become whole", func(h protocols.Health) bool { return h.Status == protocols.Active && h.MissingBlobs == 0 })
}

// Addr returns the address that the node tells others to join.
func (n *Node) Addr() string {
	n.t.Helper()
	return n.Await("have an address", func(h protocols.Health) bool { return len(h.Addrs) > 0 }).Addrs[0]
}

// CLI returns the walrus command on the node's machine, with its network and account.
func (n *Node) CLI() *CLI { return NewCLI(n.t, n.machine, "--data-dir", n.Dir).Using(n.Build) }

// Doctor runs `walrusd doctor` with the node's flags, and returns its report.
func (n *Node) Doctor() (string, error) {
	args := slices.Concat([]string{"doctor", "--peer-key", n.Key, "--data-dir", n.Dir}, n.flags)
	if n.machine == Loopback {
		args = append(args, "--listen", "/ip4/127.0.0.1/tcp/0")
	}
	p, err := launch(n.machine.Command(n.Build.Binary(n.t, "walrusd"), args...), n.Home)
	if err != nil {
		return "", err
	}
	err = p.Wait()
	return p.Stdout.String(), err
}

//go:build interop

package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/big"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
	"github.com/walrusd/walrusd/internal/testkit/suitest"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const suiShards = 20

// suiNetwork is walrusd processes on the stand-in for Sui.
type suiNetwork struct {
	*suitest.StandIn
	t     *testing.T
	nodes []*rig.Node
}

func newSuiNetwork(t *testing.T) *suiNetwork {
	t.Parallel()
	return &suiNetwork{StandIn: suitest.Start(t, suitest.Options{Shards: suiShards}), t: t}
}

// flags name the deployment, through those endpoints.
func (w *suiNetwork) flags(endpoints ...*suitest.Endpoint) []string {
	c := w.Config()
	flags := []string{"--sui-system", c.System.String(), "--sui-staking", c.Staking.String(), "--sui-treasury", c.Treasury.String(), "--sui-rate-limit", "0"}
	for _, e := range endpoints {
		flags = append(flags, "--sui", e.Addr)
	}
	return flags
}

// walrusd runs a command in a node's directory, and returns all that it prints and its exit code.
func (w *suiNetwork) walrusd(n *rig.Node, args ...string) (string, int) {
	w.t.Helper()
	command := exec.CommandContext(w.t.Context(), rig.Binary(w.t, "walrusd"), append(args, "--data-dir", n.Dir)...)
	command.Env = []string{"HOME=" + n.Home, "AppData=" + n.Home, "LocalAppData=" + n.Home}
	output, err := command.CombinedOutput()
	if err != nil && !errors.As(err, new(*exec.ExitError)) {
		w.t.Fatal(err)
	}
	return string(output), command.ProcessState.ExitCode()
}

// expect runs walrusd, which must exit with that code and say those words.
func (w *suiNetwork) expect(code int, words string, n *rig.Node, args ...string) string {
	w.t.Helper()
	output, got := w.walrusd(n, args...)
	if got != code || !strings.Contains(output, words) {
		w.t.Fatalf("walrusd %v exited with %d, and should with %d and %q:\n%s", args, got, code, words, output)
	}
	return output
}

func (w *suiNetwork) says(text string, words ...string) {
	w.t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			w.t.Fatalf("%q is not in:\n%s", word, text)
		}
	}
}

func (w *suiNetwork) fails(user *rig.CLI, words string, args ...string) {
	w.t.Helper()
	_, err := user.Run(args...)
	w.says(fmt.Sprint(err), words)
}

func (w *suiNetwork) fund(user *rig.CLI) chain.Address {
	w.t.Helper()
	address := got(chain.ParseAddress(strings.TrimSpace(user.Must("address"))))
	w.Fund(address)
	return address
}

// got gives the value of a call that cannot fail unless the test is wrong.
func got[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// enlist starts a node, and does what its welcome says.
func (w *suiNetwork) enlist(flags []string, votes ...string) *rig.Node {
	w.t.Helper()
	n := rig.NewNode(w.t, rig.Loopback, fmt.Sprint("node", len(w.nodes)))
	n.Start(append([]string{"--port-map=false", "--capacity", "1GB"}, flags...)...)
	w.says(n.Process().Stdout.String(), "Following Sui", "walrusd register --data-dir", "walrusd stake AMOUNT", w.fund(n.CLI()).String())
	w.expect(0, "Registered peer "+n.ID, n, append([]string{"register"}, votes...)...)
	w.expect(0, "Staked 1000 WAL", n, "stake", "1000")
	w.nodes = append(w.nodes, n)
	return n
}

// found makes a first committee.
func (w *suiNetwork) found(members int, flags []string) {
	w.t.Helper()
	for range members {
		w.enlist(flags, "--storage-price", "100", "--write-price", "2000")
	}
	w.advance(1)
}

// advance moves only the clock: the nodes end the voting, start the epoch and finish the change.
func (w *suiNetwork) advance(epoch chain.Epoch) {
	w.t.Helper()
	connection := w.dial()
	step := func(reached func(*chain.State) bool) {
		w.MakeDue()
		rig.Eventually(w.t, func() error {
			state, err := connection.State(w.t.Context())
			if err == nil && !reached(state) {
				err = fmt.Errorf("the chain stays at %+v", state)
			}
			return err
		})
	}
	if epoch > 1 { // the first needs no separate end of voting
		step(func(s *chain.State) bool { return s.Next != nil })
	}
	step(func(s *chain.State) bool { return s.Epoch == epoch && !s.Changing })
	for _, n := range w.nodes {
		n.Await("settle in the epoch", func(h protocols.Health) bool {
			return h.Epoch == epoch && h.Status == protocols.Active && h.MissingBlobs == 0
		})
	}
}

func (w *suiNetwork) awaitBlobs(count int) {
	w.t.Helper()
	for _, n := range w.nodes {
		n.Await(fmt.Sprint("hold ", count, " blobs"), func(h protocols.Health) bool {
			return h.Blobs == int64(count) && h.Status == protocols.Active && h.MissingBlobs == 0 && h.Chain.Error == ""
		})
	}
}

func TestSuiCommitteeLife(t *testing.T) {
	w := newSuiNetwork(t)
	flags := w.flags(w.Endpoint)
	w.found(4, flags)
	w.expect(0, "registered already", w.nodes[0], "register")

	// A user without a node.
	user := rig.NewCLI(t, rig.Loopback, flags...)
	w.says(user.Must("info"), "100 FROST an epoch and 2000 to write", w.nodes[3].ID)
	w.fails(user, "Sui has no founder", "advance-epoch")
	file := filepath.Join(user.Home, "file")
	if err := os.WriteFile(file, []byte("paid for"), 0o600); err != nil {
		t.Fatal(err)
	}
	w.says(user.Must("store", file, "--epochs", "5", "--dry-run"), "2500 FROST")
	if wallets, _ := filepath.Glob(filepath.Join(user.Home, ".config", "walrus", "*")); len(wallets) > 0 {
		t.Errorf("reading the chain made %v", wallets)
	}
	w.fails(user, "with --epochs", "store", file)
	w.fails(user, "not enough funds", "store", file, "--epochs", "5")
	w.fund(user)
	w.says(user.Must("store", file, "--epochs", "5"), "2500 FROST")
	blobs := append(store(t, w.nodes[0], 2, 200_000), got(user.StoreWith(rig.NewBlob(1<<20), "--epochs", "10")))

	// A node and the command beside it spend from one wallet at once.
	beside, results := w.nodes[0].CLI(), make(chan rig.Blob)
	go func() {
		blob, err := beside.StoreWith(rig.NewBlob(50_000), "--epochs", "10")
		if err != nil {
			t.Error(err)
		}
		results <- blob
	}()
	blobs = append(blobs, append(store(t, w.nodes[0], 3, 50_000), <-results)...)
	if _, err := os.Stat(filepath.Join(beside.Home, ".config", "walrus")); err == nil {
		t.Error("the command keeps pending transactions apart from its node's")
	}
	check(t, user, blobs...)
	w.awaitBlobs(len(blobs) + 1)
	report, _ := w.nodes[1].Doctor()
	w.says(report, "ok       chain", "ok       wallet", "ok       entry")

	// Reading a badly encoded blob gets it invalidated on chain, and dropped.
	bad := w.storeBadBlob()
	w.fails(user, "inconsistent", "read", bad.String())
	awaitInvalid := func(through rig.Client) {
		rig.Eventually(t, func() error {
			if status := user.Must("--json", "blob-status", bad.String()); !strings.Contains(status, "invalid") {
				return fmt.Errorf("the status is %s", status)
			}
			return nil
		})
		w.says(fmt.Sprint(through.Check(rig.Blob{ID: bad.String()})), "INVALID_BLOB")
	}
	awaitInvalid(w.nodes[1])
	w.awaitBlobs(len(blobs) + 1)

	// With the history gone from its full node, a wiped node can learn of blobs only from its peers.
	patient := w.nodes[3]
	before := patient.AwaitWhole()
	patient.Wipe()
	pruned := w.AddEndpoint()
	pruned.Prune()
	flags = w.flags(pruned)
	patient.Start(append(flags, "--port-map=false", "--log-level", "walrus/node=info")...)
	w.expect(0, "The chain has /ip4/127.0.0.1/tcp/", patient, "set-address")
	patient.Await("get everything back", func(h protocols.Health) bool {
		return h.Status == protocols.Active && h.MissingBlobs == 0 && h.Disk.StoredBytes == before.Disk.StoredBytes
	})
	w.says(patient.Process().Stderr.String(), "are pruned; reading a snapshot")
	awaitInvalid(patient)

	// A fifth joins, with a BLS key of its own, and resumes with no flag.
	key := filepath.Join(t.TempDir(), "bls.key")
	if err := os.WriteFile(key, []byte(strings.Repeat("17", 32)+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	fifth := w.enlist(append(flags, "--bls-key", key))
	fifth.Stop()
	fifth.Start("--port-map=false")
	w.says(fifth.Process().Stdout.String(), "Following Sui", "has stake")
	w.advance(2)
	checkHolders(t, w.nodes, suiShards, len(blobs))
	w.nodes[0].Kill()
	blobs = append(blobs, store(t, fifth, 1, 100_000)...)

	// The two that remain, the wiped one and the new one, have eight shards: just enough for a read.
	w.nodes[1].Kill()
	w.nodes[2].Kill()
	check(t, user, blobs...)
	if counts := w.Transactions(); counts.Equivocations > 0 {
		t.Errorf("transactions fought over objects: %+v", counts)
	}
}

func TestSuiFaultsLoseNothing(t *testing.T) {
	w := newSuiNetwork(t)
	spare := w.AddEndpoint()
	w.found(4, w.flags(w.Endpoint, spare))
	// The writer has a sound endpoint, so that only the nodes suffer.
	user := rig.NewCLI(t, rig.Loopback, w.flags(w.AddEndpoint())...)
	w.fund(user)
	var blobs []rig.Blob
	write := func() {
		t.Helper()
		blob, err := user.StoreWith(rig.NewBlob(30_000), "--epochs", "10")
		if err != nil {
			t.Fatal(err)
		}
		blobs = append(blobs, blob)
		w.awaitBlobs(len(blobs))
	}

	for _, faults := range []suitest.Faults{{DropStreams: 12, PageSize: 1}, {Lag: 20, IndexLag: 20}, {RateLimit: 20, RateWindow: time.Second}} {
		w.SetFaults(faults)
		spare.SetFaults(faults)
		write()
	}
	rig.Eventually(t, func() error {
		if w.Traffic().Refused == 0 {
			return errors.New("no request has met the rate limit")
		}
		return nil
	})
	spare.SetFaults(suitest.Faults{})
	w.SetFaults(suitest.Faults{Frozen: true})
	write()

	w.SetFaults(suitest.Faults{IgnoreFilter: true})
	spare.SetFaults(suitest.Faults{IgnoreFilter: true})
	id := got(codec.ParseBlobID(blobs[0].ID))
	slices.Reverse(id[:])
	w.Emit(suitest.Event{Name: "InvalidBlobID", LookAlike: true, Fields: map[string]any{"epoch": 1, "blob_id": new(big.Int).SetBytes(id[:]).String()}})
	write()

	w.Upgrade()
	write()
	w.SetFaults(suitest.Faults{LoseReplies: 2})
	blobs = append(blobs, store(t, w.nodes[0], 1, 30_000)...)
	w.advance(2)

	// A follower that stalls says so, and then catches up.
	w.SetFaults(suitest.Faults{Down: true})
	spare.SetFaults(suitest.Faults{Down: true})
	w.nodes[0].Await("report the stall", func(h protocols.Health) bool { return h.Chain.Error != "" })
	awaitMetric(t, w.nodes[0], "walrus_chain_stalled", 1)
	spare.SetFaults(suitest.Faults{})
	w.awaitBlobs(len(blobs))
	write()
	if stalled := w.nodes[0].Metric("walrus_chain_stalled"); stalled != 0 {
		t.Errorf("walrus_chain_stalled is still %v", stalled)
	}
	check(t, user, blobs...)
}

func TestSuiDataDirectory(t *testing.T) {
	w := newSuiNetwork(t)
	const secret = "open sesame"
	w.SetFaults(suitest.Faults{Token: secret})
	n := rig.NewNode(t, rig.Loopback, "node")
	headers := filepath.Join(n.Home, "headers")
	if err := os.WriteFile(headers, []byte("x-token: "+secret+"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	quiet := []string{"--port-map=false", "--http", "127.0.0.1:0", "--listen", "/ip4/127.0.0.1/tcp/0"}
	register := []string{"register", "--peer-key", n.Key, "--capacity", "1GB", "--announce", "/ip4/127.0.0.1/tcp/9", "--sui-header-file", headers}

	// An endpoint beside a preset replaces the public one.
	output := w.expect(1, "not on 4c78adac", n, append(register, "--sui", "testnet", "--sui", w.Addr)...)
	w.says(output, "speak HTTPS, not libp2p")

	// A node can be registered before it has run.
	register = append(register, w.flags(w.Endpoint)...)
	w.expect(2, "--storage-price", n, register...)
	register = append(register, "--storage-price", "1", "--write-price", "1")
	w.expect(1, "not enough funds", n, register...)
	w.fund(n.CLI())
	output += w.expect(0, "Node ID", n, register...)
	second := filepath.Join(n.Home, "other-wallet")
	n.CLI().Must("--wallet", second, "address", "--create")
	w.expect(2, "registered already", n, append(register, "--wallet", second)...)
	output += w.expect(0, "Staked 2.5 WAL", n, "stake", "2.5")
	n.Start("--port-map=false")
	report, _ := n.Doctor()
	w.says(report, "walrusd set-address")
	w.says(string(got(n.Request("GET", "/v1/health", nil))), "candidate")
	n.Stop()
	output += report + n.CLI().Must("info") + n.Process().Stdout.String() + n.Process().Stderr.String()
	if strings.Contains(output, secret) {
		t.Errorf("the header was printed:\n%s", output)
	}
	saved := filepath.Join(n.Dir, "sui.json")
	if mode := got(os.Stat(saved)).Mode(); mode.Perm()&0o077 != 0 && runtime.GOOS != "windows" {
		t.Errorf("%s has mode %v", saved, mode)
	}

	before := got(os.ReadFile(saved))
	other := suitest.Start(t, suitest.Options{})
	w.expect(1, "is on Sui chain", n, append(quiet, "--sui", other.Addr)...)
	w.expect(2, "belongs to Sui chain", n, append(quiet, "--sui", "mainnet", "--sui", w.Addr)...)
	w.expect(2, "belongs to the deployment", n, append(quiet, "--sui-system", other.Config().System.String())...)
	w.expect(2, "drop --join", n, append(quiet, "--join", "/ip4/127.0.0.1/tcp/9/p2p/"+n.ID)...)
	if !bytes.Equal(before, got(os.ReadFile(saved))) {
		t.Error("a refused start changed the settings")
	}
	if err := os.Remove(saved); err != nil {
		t.Fatal(err)
	}
	w.expect(2, "start walrusd with --sui", n, quiet...)
}

func (w *suiNetwork) dial() *sui.Chain {
	connection := got(sui.Dial(w.t.Context(), w.Config()))
	w.t.Cleanup(func() { _ = connection.Close() })
	return connection
}

// storeBadBlob certifies a blob whose metadata commits to an altered sliver, which no command would do.
func (w *suiNetwork) storeBadBlob() codec.BlobID {
	ctx, connection, wallet := w.t.Context(), w.dial(), chain.NewWallet([32]byte{1})
	w.Fund(wallet.Address())
	account, state := connection.Account(wallet), got(connection.State(ctx))
	layout := got(codec.NewLayout(suiShards, 30_000))
	encoded := got(codec.Encode(ctx, bytes.NewReader(rig.NewBlob(30_000).Bytes()), layout, codec.Options{}))
	defer encoded.Close()
	sliver := func(axis codec.Axis, index codec.SliverIndex) []byte {
		var data bytes.Buffer
		if err := encoded.WriteSlivers(&data, axis, []codec.SliverIndex{index}); err != nil {
			panic(err)
		}
		if axis == codec.Primary && index == 0 {
			data.Bytes()[0] ^= 1
		}
		return data.Bytes()
	}
	roots := bytes.Clone(encoded.Metadata().Bytes())
	copy(roots, got(codec.SliverRoots(layout, codec.Primary, sliver(codec.Primary, 0)))[0][:])
	meta := got(codec.NewMetadata(layout, roots))
	send := func(wanted protocols.Wanted, to io.Writer) error {
		var data []byte
		for _, axis := range []codec.Axis{codec.Primary, codec.Secondary} {
			for _, index := range codec.Place(meta.ID(), suiShards).Slivers(axis, wanted[axis]) {
				data = append(data, sliver(axis, index)...)
			}
		}
		_, err := to.Write(data)
		return err
	}

	object, _, err := account.Register(ctx, chain.Registration{BlobID: meta.ID(), Root: meta.Root(), Size: layout.Size(), Epochs: 10})
	if err != nil {
		w.t.Fatal(err)
	}
	host := got(p2p.New(p2p.Config{}))
	defer host.Close()
	host.SetMembers(state.Peers())
	nodes := protocols.NewClient(protocols.Over(host), protocols.ClientConfig{Network: state.Network, Shards: suiShards})
	confirmation, signatures := chain.Confirmation{Epoch: state.Epoch, BlobID: meta.ID()}, map[int]chain.Signature{}
	for i, member := range state.Current.Members {
		signatures[i] = got(nodes.Put(ctx, member.PeerID, confirmation, meta, send))
	}
	if _, _, err := account.Certify(ctx, object.ID, got(state.Current.Aggregate(confirmation.Bytes(), signatures))); err != nil {
		w.t.Fatal(err)
	}
	return meta.ID()
}

package rules

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

type memory map[string][]byte

func (m memory) Get(key []byte) []byte { return m[string(key)] }
func (m memory) Put(key, value []byte) { m[string(key)] = value }
func (m memory) Delete(key []byte)     { delete(m, string(key)) }

func (m memory) From(start []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if key >= string(start) && !yield([]byte(key), m[key]) {
				return
			}
		}
	}
}

func (m memory) count(t table) (n int) {
	for key := range m {
		if table(key[0]) == t {
			n++
		}
	}
	return n
}

// Test nodes share one BLS key and wallet unless a test needs otherwise, to spare the curve arithmetic.
var (
	testBLS     = chain.NewSecretKey([32]byte{1})
	founder     = chain.NewWallet([32]byte{2})
	operator    = chain.NewWallet([32]byte{3})
	stranger    = chain.NewWallet([32]byte{4})
	possessions = sync.OnceValue(func() map[*chain.Wallet]chain.Signature {
		proofs := map[*chain.Wallet]chain.Signature{}
		for _, w := range []*chain.Wallet{founder, operator, stranger} {
			proofs[w] = testBLS.ProvePossession(0, w.Address())
		}
		return proofs
	})
)

// peerKey returns the key of node i; node 0 is the founder.
func peerKey(i int) crypto.PrivKey {
	seed := Hash("test", be64(uint64(i)))
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(seed[:]))
	return must(key, err)
}

func peerID(i int) []byte { return []byte(must(peer.IDFromPrivateKey(peerKey(i)))) }

func address(w *chain.Wallet) []byte {
	a := w.Address()
	return a[:]
}

func announcement(i int, w *chain.Wallet, capacity uint64, tx *pb.Transaction) *pb.Announce {
	profile := &pb.Profile{Name: fmt.Sprint("node ", i), BlsKey: testBLS.Public().Bytes(), Account: address(w), Capacity: capacity}
	return must(NewAnnounce(peerKey(i), possessions()[w], profile, tx))
}

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

// ledger runs a machine with one transaction in each entry.
type ledger struct {
	*Machine
	t      failer
	store  memory
	height uint64
	now    int64
	nonces uint64
	// claimed is the rules that announcements name.
	claimed uint32
	running func(peer.ID) bool
	// events are those of the last transaction.
	events []*pb.Event
}

// newLedger founds a network on the first rules, with a node of each capacity, and epochs of one second.
func newLedger(t failer, shards int, capacities ...uint64) *ledger {
	l := &ledger{t: t, store: memory{}, height: 1, claimed: Newest}
	l.Machine = Load(must(NewNetwork(peerKey(0).GetPublic(), [32]byte{}, shards, time.Second, 5)), l.store)
	var foundings [][]byte
	for i, capacity := range capacities {
		foundings = append(foundings, Encode(&pb.Founding{Announce: announcement(i, founder, capacity, nil)}))
	}
	step := l.Begin(l.store, 1, 0)
	if err := step.Replay(foundings); err != nil {
		t.Fatalf("founding: %v", err)
	}
	step.Finish()
	return l
}

func (l *ledger) envelope(w *chain.Wallet, tx *pb.Transaction) *pb.Transaction {
	l.nonces++
	tx.Network, tx.Sender, tx.Anchor, tx.Nonce = l.net.ID[:], address(w), l.height, append(be64(0), be64(l.nonces)...)
	return tx
}

func (l *ledger) sign(w *chain.Wallet, tx *pb.Transaction) []byte {
	raw, _ := SignTransaction(w, l.envelope(w, tx))
	return raw
}

func (l *ledger) run(raw []byte) Outcome {
	tx, err := l.net.ParseTransaction(raw)
	if err != nil {
		return Outcome{Err: err}
	}
	l.height++
	step := l.Begin(l.store, l.height, l.now)
	step.Running = l.running
	defer func() { l.events = step.Finish().Events }()
	return step.Execute(tx)
}

func (l *ledger) tick(now int64) []*pb.Event {
	l.height, l.now = l.height+1, now
	return l.Begin(l.store, l.height, now).Finish().Events
}

// want runs the founder's transaction, and checks its error.
func (l *ledger) want(want error, tx *pb.Transaction) *pb.Object {
	l.t.Helper()
	return l.wantOf(want, l.sign(founder, tx)).GetObject()
}

func (l *ledger) wantOf(want error, raw []byte) *pb.Result {
	l.t.Helper()
	outcome := l.run(raw)
	if !errors.Is(outcome.Err, want) {
		l.t.Fatalf("got error %v, want %v", outcome.Err, want)
	}
	return outcome.Result
}

func (l *ledger) announceTx(i int, w *chain.Wallet, capacity uint64) []byte {
	tx := l.envelope(w, &pb.Transaction{})
	tx.Call = &pb.Transaction_Announce{Announce: announcement(i, w, capacity, tx)}
	tx.GetAnnounce().Rules = l.claimed
	raw, _ := SignTransaction(w, tx)
	return raw
}

// signal has every member signal for the current epoch.
func (l *ledger) signal() {
	l.t.Helper()
	for _, member := range l.current.Seats {
		node, w := l.nodes[string(member.Node)], founder
		if !bytes.Equal(node.Profile.Account, address(w)) {
			w = operator
		}
		l.wantOf(nil, l.sign(w, &pb.Transaction{Call: &pb.Transaction_SyncDone{SyncDone: &pb.SyncDone{PeerId: node.PeerId, Epoch: l.system.Epoch}}}))
	}
}

func (l *ledger) nextEpoch() {
	l.t.Helper()
	l.want(nil, advance())
	l.signal()
}

func (l *ledger) certificate(msg []byte) *pb.Certificate {
	signatures, signature := map[int]chain.Signature{}, testBLS.Sign(msg)
	for i := range l.current.Seats {
		signatures[i] = signature
	}
	c := must(l.View().State.Current.Aggregate(msg, signatures))
	return &pb.Certificate{Message: c.Message, Signature: c.Signature[:], Signers: c.Signers}
}

func (l *ledger) certifyTx(o *pb.Object) *pb.Transaction {
	cert := l.certificate(chaintest.Confirmation(chain.Epoch(l.system.Epoch), must(ParseBlob(o))))
	return &pb.Transaction{Call: &pb.Transaction_Certify{Certify: &pb.Certify{Object: o.Id, Certificate: cert}}}
}

func advance() *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_AdvanceEpoch{AdvanceEpoch: &pb.AdvanceEpoch{}}}
}

func reserve(size uint64, epochs uint32) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Reserve{Reserve: &pb.Reserve{Size: size, Epochs: epochs}}}
}

func register(size int64, epochs uint32, storage []byte) *pb.Transaction {
	r := chaintest.Registration(size, epochs, true)
	return &pb.Transaction{Call: &pb.Transaction_Register{Register: &pb.Register{
		BlobId: r.BlobID[:], Root: r.Root[:], Size: size, Deletable: true, Epochs: epochs, Storage: storage,
	}}}
}

func extend(o *pb.Object, epochs uint32) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Extend{Extend: &pb.Extend{Object: o.Id, Epochs: epochs}}}
}

func remove(o *pb.Object) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Delete{Delete: &pb.Delete{Object: o.Id}}}
}

func keep(o *pb.Object, kept bool) *pb.Transaction {
	return &pb.Transaction{Keep: Encode(&pb.Keep{Object: o.Id, Off: !kept})}
}

func upgrade(version uint32) *pb.Transaction {
	return &pb.Transaction{Upgrade: Encode(&pb.Upgrade{Rules: version})}
}

func admit(i int, stake uint64) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Admit{Admit: &pb.Admit{PeerId: peerID(i), Stake: stake}}}
}

func retire(i int) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Retire{Retire: &pb.Retire{PeerId: peerID(i)}}}
}

func allow(w *chain.Wallet) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Allow{Allow: &pb.Allow{Account: address(w)}}}
}

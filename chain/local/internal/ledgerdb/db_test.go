package ledgerdb

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"go.etcd.io/bbolt"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/ledgerhook"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func fixedKey(fill byte) crypto.PrivKey {
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{fill}, 32)))
	return must(key, err)
}

var (
	key     = fixedKey(1)
	self    = must(peer.IDFromPrivateKey(key))
	wallet  = chain.NewWallet([32]byte{2})
	account = wallet.Address()
	bls     = chain.NewSecretKey([32]byte{3})
	net     = must(rules.NewNetwork(key.GetPublic(), [32]byte{4}, 10, time.Hour, 53))
	start   = time.UnixMilli(1_800_000_000_000)
)

// open returns an empty replica, and checks its books when the test ends.
func open(t testing.TB, keep uint64) *DB {
	d := must(Open(t.TempDir(), self, ledgerhook.Settings{KeepEntries: keep}))
	d.Adopt(net, false)
	t.Cleanup(func() {
		if tip := d.Tip(); tip != nil {
			err := d.Read(func(r rules.Reader) error {
				var sum state
				for key, value := range r.From([]byte{0}) {
					sum.lattice.add(key, value, 1)
				}
				if !bytes.Equal(sum.digest(), tip.Header.StateDigest) {
					t.Error("the state is not the one in the tip's header")
				}
				return nil
			})
			ok(t, err)
		}
		ok(t, d.Close())
	})
	return d
}

func founded(t testing.TB, keep uint64) *DB {
	d := open(t, keep)
	profile := &pb.Profile{Name: "founder", BlsKey: bls.Public().Bytes(), Account: account[:], Capacity: 1 << 30}
	announce := must(rules.NewAnnounce(key, bls.ProvePossession(0, account), profile, nil))
	ok(t, d.Found(key, start, [][]byte{rules.Encode(&pb.Founding{Announce: announce})}))
	return d
}

func sequence(t testing.TB, d *DB, tx *pb.Transaction) (object *pb.Object) {
	t.Helper()
	tx.Network, tx.Sender, tx.Anchor, tx.Nonce = net.ID[:], account[:], d.Tip().Height(), make([]byte, rules.NonceSize)
	raw, _ := rules.SignTransaction(wallet, tx)
	ok(t, d.Sequence(key, start, func(step *rules.Step) [][]byte {
		outcome := step.Execute(must(net.ParseTransaction(raw)))
		if object = outcome.Result.GetObject(); outcome.Err != nil {
			t.Error(outcome.Err)
		}
		return [][]byte{raw}
	}))
	return object
}

func reserveTx(size uint64) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Reserve{Reserve: &pb.Reserve{Size: size, Epochs: 1}}}
}

func logOf(d *DB, after uint64) [][]byte { return must(d.Entries(after, d.Tip())) }

// If this fails, replicas of different releases would disagree: keep the old
// behaviour, or add a version of the rules.
func TestTheRulesHaveNotChanged(t *testing.T) {
	d := founded(t, 100)
	id := codec.NewBlobID(1000, [32]byte{5})
	root := [32]byte{5}
	o := sequence(t, d, &pb.Transaction{Call: &pb.Transaction_Register{Register: &pb.Register{BlobId: id[:], Root: root[:], Size: 1000, Epochs: 2, Deletable: true}}})
	sign := func(msg []byte) *pb.Certificate {
		signature := bls.Sign(msg)
		return &pb.Certificate{Message: msg, Signature: signature[:], Signers: []byte{1}}
	}
	for _, tx := range []*pb.Transaction{
		reserveTx(7),
		{Call: &pb.Transaction_Certify{Certify: &pb.Certify{Object: o.Id, Certificate: sign(chaintest.Confirmation(1, must(rules.ParseBlob(o))))}}},
		{Call: &pb.Transaction_Extend{Extend: &pb.Extend{Object: o.Id, Epochs: 1}}},
		{Call: &pb.Transaction_Allow{Allow: &pb.Allow{Account: root[:]}}},
		{Call: &pb.Transaction_Admit{Admit: &pb.Admit{PeerId: []byte(self), Stake: 9}}},
		{Call: &pb.Transaction_AdvanceEpoch{AdvanceEpoch: &pb.AdvanceEpoch{}}},
		{Call: &pb.Transaction_SyncDone{SyncDone: &pb.SyncDone{PeerId: []byte(self), Epoch: 2}}},
		{Call: &pb.Transaction_Invalidate{Invalidate: sign(chain.Attestation{Epoch: 2, BlobID: id}.Bytes())}},
		{Call: &pb.Transaction_Delete{Delete: &pb.Delete{Object: o.Id}}},
		{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: root[:]}}},
	} {
		sequence(t, d, tx)
	}
	const want = "e44104660a4354ed3f6cd52a9c867378e438dd7c0e16fb4ded21e82305dc98b5"
	if got := hex.EncodeToString(d.Tip().Header.Hash[:]); got != want {
		t.Fatalf("the history ends in header %s, want %s", got, want)
	}
	ok(t, open(t, 100).Apply(logOf(d, 0)))
}

func TestAReplicaTakesOnlyWhatTheFounderSigned(t *testing.T) {
	d, replica := founded(t, 100), open(t, 100)
	ok(t, replica.Apply(logOf(d, 0)))
	sequence(t, d, reserveTx(1))
	sequence(t, d, reserveTx(2))
	log := logOf(d, 1)
	for i := range log[0] {
		tampered := slices.Clone(log[0])
		tampered[i] ^= 1
		if replica.Apply([][]byte{tampered}) == nil {
			t.Fatalf("a flipped bit in byte %d went unnoticed", i)
		}
	}
	resign := func(signer crypto.PrivKey, raw []byte, change func(*rules.Entry)) []byte {
		entry := must(net.ParseEntry(raw))
		change(&entry)
		entry.Header.TransactionsHash = rules.TransactionsHash(entry.Transactions)
		entry.Header = must(rules.SignHeader(signer, entry.Header.Header))
		return entry.Bytes()
	}
	replayed := must(net.ParseEntry(log[0])).Transactions
	for name, c := range map[string]struct {
		entries [][]byte
		want    error
	}{
		"another signer":   {[][]byte{resign(fixedKey(9), log[0], func(*rules.Entry) {})}, nil},
		"a gap":            {log[1:], nil},
		"another network":  {[][]byte{resign(key, log[0], func(e *rules.Entry) { e.Header.Network[0]++ })}, rules.ErrWrongNetwork},
		"another past":     {[][]byte{resign(key, log[0], func(e *rules.Entry) { e.Header.Previous[0]++ })}, chain.ErrForked},
		"a second entry":   {[][]byte{log[0], resign(key, log[0], func(e *rules.Entry) { e.Header.Time++ })}, chain.ErrForked},
		"another state":    {[][]byte{resign(key, log[0], func(e *rules.Entry) { e.Header.StateDigest[0]++ })}, ErrDiverged},
		"a replay":         {[][]byte{log[0], resign(key, log[1], func(e *rules.Entry) { e.Transactions = replayed })}, ErrDiverged},
		"an unsigned call": {[][]byte{resign(key, log[0], func(e *rules.Entry) { e.Transactions[0][50]++ })}, ErrDiverged},
	} {
		if err := replica.Apply(c.entries); err == nil || c.want != nil && !errors.Is(err, c.want) || replica.Tip().Height() != 1 {
			t.Fatalf("%s: error %v at height %d, want %v", name, err, replica.Tip().Height(), c.want)
		}
	}
	ok(t, replica.Apply(logOf(d, 0)))
	if replica.Tip().Header.Hash != d.Tip().Header.Hash {
		t.Fatal("the replica has another tip")
	}
}

func TestOldEntriesArePruned(t *testing.T) {
	d := founded(t, 3)
	for size := range uint64(9) {
		sequence(t, d, reserveTx(size+1))
	}
	ok(t, d.Sequence(key, start, func(*rules.Step) [][]byte { return nil }))
	_, logErr := d.Entries(6, d.Tip())
	_, eventErr := d.Events(chain.Cursor{Checkpoint: 6}, d.Tip())
	if d.Tip().Height() != 10 || len(logOf(d, 7)) != 3 || !errors.Is(logErr, chain.ErrPruned) || !errors.Is(eventErr, chain.ErrPruned) {
		t.Fatalf("at height %d: %v, %v", d.Tip().Height(), logErr, eventErr)
	}
}

func snapshotOf(t testing.TB, d *DB) (rules.Header, []*pb.Record) {
	dump := must(d.Dump(d.Tip().Height()))
	defer dump.Release()
	var records []*pb.Record
	for page, err := range dump.Pages() {
		ok(t, err)
		records = append(records, page...)
	}
	return dump.Header, records
}

func install(d *DB, header rules.Header, records []*pb.Record) error {
	return d.Install(header, func() (page []*pb.Record, err error) {
		if len(records) == 0 {
			return nil, io.EOF
		}
		page, records = records[:1], records[1:]
		return page, nil
	})
}

func TestASnapshotMustBeTheSignedState(t *testing.T) {
	d, replica := founded(t, 100), open(t, 100)
	ok(t, replica.Apply(logOf(d, 0)))
	for round := range uint64(3) { // into each state bucket in turn
		sequence(t, d, reserveTx(round+1))
		before := replica.Tip()
		header, records := snapshotOf(t, d)
		altered := slices.Clone(records)
		altered[1] = proto.CloneOf(altered[1])
		altered[1].Value[0]++
		for name, bad := range map[string][]*pb.Record{
			"altered": altered, "short": records[1:], "repeated": append(records[:1:1], records...),
		} {
			if install(replica, header, bad) == nil || replica.Tip() != before {
				t.Fatalf("a snapshot that is %s was installed", name)
			}
		}
		ok(t, install(replica, header, records))
		sequence(t, d, reserveTx(round+1))
		ok(t, replica.Apply(logOf(d, header.Height)))
		ok(t, install(replica, header, records))
		if replica.Tip().Header.Hash != d.Tip().Header.Hash {
			t.Fatal("an old snapshot took the replica back")
		}
	}
}

func TestAFounderThatHasSignedTakesNoSnapshot(t *testing.T) {
	d, other := must(Open(t.TempDir(), self, ledgerhook.Settings{KeepEntries: 100})), founded(t, 100)
	d.Adopt(net, false)
	ok(t, d.Apply(logOf(other, 0)))
	sequence(t, d, reserveTx(1))
	sequence(t, other, reserveTx(2))
	sequence(t, other, reserveTx(3))
	ok(t, d.Close())
	d = must(Open(d.dir, self, d.settings))
	defer func() { ok(t, d.Close()) }()
	header, records := snapshotOf(t, other)
	if err := install(d, header, records); !errors.Is(err, ErrSigned) || d.Tip().Height() != 2 {
		t.Fatalf("error %v at height %d", err, d.Tip().Height())
	}
}

func TestANewerFormatIsRefusedUntouched(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, FileName)
	db := must(bbolt.Open(path, 0o600, nil))
	ok(t, db.Update(func(tx *bbolt.Tx) error { return must(tx.CreateBucket(bucketMeta)).Put(keyVersion, []byte("4")) }))
	ok(t, db.Close())
	before := must(os.ReadFile(path))
	_, err := Open(dir, self, ledgerhook.Settings{})
	if err == nil || !strings.Contains(err.Error(), "newer release") || !bytes.Equal(before, must(os.ReadFile(path))) {
		t.Fatalf("error %v, or the file changed", err)
	}
}

func FuzzSnapshot(f *testing.F) {
	header, records := snapshotOf(f, founded(f, 100))
	f.Add(rules.Encode(&pb.Response{Records: records}))
	f.Fuzz(func(t *testing.T, raw []byte) {
		if resp := new(pb.Response); proto.Unmarshal(raw, resp) == nil {
			replica := open(t, 100)
			if err := install(replica, header, resp.Records); (err == nil) != (replica.Tip() != nil) {
				t.Fatalf("error %v, and tip %v", err, replica.Tip())
			}
		}
	})
}

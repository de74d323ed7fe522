package sui_test

import (
	"bytes"
	"encoding/json"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/chain/sui/internal/ptb"
	"github.com/walrusd/walrusd/codec"
)

// recordingFile is the output of internal/testkit/interop/sui/record.mjs.
const recordingFile = "testdata/official.json"

type recording struct {
	Wallets []struct {
		Secret  string
		Address chain.Address
	}
	Transactions map[string]struct {
		Bytes, Signature []byte
		Digest           chain.Digest
	}
	Fields          struct{ Inner, Extended chain.ObjectID }
	Objects, Events map[string][]byte
}

func readRecording(t testing.TB) (r recording) {
	t.Helper()
	data, err := os.ReadFile(recordingFile)
	if err == nil {
		err = json.Unmarshal(data, &r)
	}
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func filled(n byte) [32]byte { return [32]byte(bytes.Repeat([]byte{n}, 32)) }

func TestTransactionsAreTheOfficialBytes(t *testing.T) {
	r := readRecording(t)
	wallet, err := chain.ParseWallet([]byte(r.Wallets[0].Secret))
	if err != nil || wallet.Address() != r.Wallets[0].Address {
		t.Fatalf("wallet %v, error %v", wallet, err)
	}
	ref := func(n byte) ptb.ObjectRef {
		return ptb.ObjectRef{ID: chain.ObjectID{n}, Version: 100 + uint64(n), Digest: filled(n)}
	}
	system := ptb.Shared{ID: chain.ObjectID{3}, InitialVersion: 4}

	var b ptb.Builder
	coin := b.Owned(ref(1))
	b.Merge(coin, []ptb.Arg{b.Owned(ref(2)), b.Withdraw(move.Type{Package: chain.ObjectID{9}, Module: "wal", Name: "WAL"}, 5)})
	part := b.Split(b.Owned(ref(1)), 300)
	b.Read(system) // an object is listed once, and is mutable if any use is
	b.Write(system)
	b.Transfer(b.Call(chain.ObjectID{8}, "system", "everything", b.Read(system), b.Read(ptb.Clock), part,
		b.Bool(true), b.U8(1), b.U16(2), b.U32(3), b.ID([32]byte{4}), b.Bytes(bytes.Repeat([]byte{5}, 200)), b.Text("näme")), chain.Address{7})

	for name, gas := range map[string]ptb.Gas{
		"until":  {Coins: []ptb.ObjectRef{ref(10), ref(11)}, Expiration: ptb.Until(8)},
		"during": {Expiration: ptb.During(7, filled(12), 99)},
	} {
		gas.Price, gas.Budget = 750, 10_000_000
		tx, want := b.Finish(wallet.Address(), gas), r.Transactions[name]
		if !bytes.Equal(tx, want.Bytes) || tx.Digest() != want.Digest || !bytes.Equal(tx.Sign(wallet), want.Signature) {
			t.Errorf("%s:\n got %x, digest %s\nwant %x, digest %s", name, tx, tx.Digest(), want.Bytes, want.Digest)
		}
	}
}

func TestFieldIDsAreTheOfficialOnes(t *testing.T) {
	fields := readRecording(t).Fields
	mainnet, _ := sui.Preset("mainnet")
	for got, want := range map[chain.ObjectID]string{
		move.InnerID(chain.ObjectID{1}, 3):                    fields.Inner.String(),
		move.ExtendedID(chain.ObjectID{2}, chain.ObjectID{1}): fields.Extended.String(),
		move.AttributesID(filled(0x11)):                       "0xd088a4ecacdc8ff2c1571237294e460e3422f00befc52ba94da26f96f303b493",
		move.InnerID(mainnet.System, 3):                       "0x0b2d4076d3a0b82a632144e835cd972527b185bda9d55011a9cc38fe557a475d",
		move.InnerID(mainnet.Staking, 3):                      "0xa1d6719d0447c536a41688d5762449782bed731ac708659d98f9bff668b555b3",
	} {
		if got.String() != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func untyped[T any](parse func([]byte) (T, error)) func([]byte) (any, error) {
	return func(data []byte) (any, error) { return parse(data) }
}

var parsers = map[string]func([]byte) (any, error){
	"root": untyped(move.ParseRoot), "system": untyped(move.ParseSystem),
	"syncing": untyped(move.ParseStaking), "selected": untyped(move.ParseStaking),
	"activeSet": untyped(move.ParseActiveSet), "nextKeys": untyped(move.ParseNextKeys),
	"pool": untyped(move.ParsePool), "cap": untyped(move.ParseCap),
	"storage": untyped(move.ParseStorage), "blob": untyped(move.ParseBlob),
	"coin": untyped(move.ParseCoin), "clock": untyped(move.ParseClock),
	"attributes": untyped(move.ParseAttributes), "nodeMetadata": untyped(move.ParseNodeMetadata), "sharedBlob": untyped(move.ParseSharedBlob),
}

func TestObjectsOfTheOfficialLayoutsAreRead(t *testing.T) {
	members := func(a, b []codec.ShardIndex) []move.Member {
		return []move.Member{{Node: chain.NodeID{1}, Shards: a}, {Node: chain.NodeID{2}, Shards: b}}
	}
	syncing := move.Staking{
		Shards: 4, Epoch: 7, EpochDuration: 24 * time.Hour, Phase: move.Syncing, FirstEpochStart: time.UnixMilli(1000),
		Previous: members([]codec.ShardIndex{3}, []codec.ShardIndex{1, 2, 0}), Current: members([]codec.ShardIndex{3, 0}, []codec.ShardIndex{1, 2}),
		ActiveSet: chain.ObjectID{6}, NextKeys: chain.ObjectID{7},
	}
	selected := syncing
	selected.Phase, selected.Changed, selected.Next = move.Selected, time.UnixMilli(5000), members([]codec.ShardIndex{3, 0, 2}, []codec.ShardIndex{1})
	storage := chain.Storage{ID: chain.ObjectID{2}, Start: 3, End: 9, Size: 66_034_000}
	key, nextKey := strings.Repeat("a", 96), strings.Repeat("b", 96)
	objects := readRecording(t).Objects
	for name, want := range map[string]any{
		"root":    move.Root{Version: 3, Package: chain.ObjectID{2}},
		"system":  move.System{Epoch: 7, Keys: move.Keys{{1}: key}, Capacity: 1000, Used: 200, StoragePrice: 30, WritePrice: 4, MaxEpochsAhead: 1},
		"syncing": syncing, "selected": selected,
		"activeSet": map[chain.NodeID]uint64{{2}: 40},
		"nextKeys":  move.Keys{{1}: nextKey},
		"pool": move.Pool{
			ID: chain.NodeID{1}, Retired: true, Name: "näme", Address: "/dnsaddr/node.example",
			Key: key, NextKey: nextKey, NetworkKey: strings.Repeat("c", 33), Metadata: chain.ObjectID{2},
		},
		"cap": chain.NodeID{2}, "storage": storage,
		"blob": chain.Blob{ID: chain.ObjectID{1}, BlobID: codec.BlobID{6}, Size: 17, RegisteredEpoch: 4, CertifiedEpoch: 5, Storage: storage, Deletable: true},
		"coin": uint64(1 << 63), "clock": time.Unix(1_700_000_000, 0),
	} {
		data := objects[name]
		if got, err := parsers[name](data); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: error %v\n got %+v\nwant %+v", name, err, got, want)
		}
		for size := range len(data) / 2 {
			if _, err := parsers[name](data[:size]); err == nil {
				t.Errorf("%s: the first %d of %d bytes passed", name, size, len(data))
			}
		}
	}

	twice := bytes.Replace(objects["syncing"], []byte{2, 3, 0, 0, 0}, []byte{2, 3, 0, 1, 0}, 1)
	if _, err := move.ParseStaking(twice); err == nil || !strings.Contains(err.Error(), "assigned twice") {
		t.Errorf("a shard with two owners: error %v", err)
	}
}

func TestEventsAreRead(t *testing.T) {
	blob, object, pool := codec.BlobID{1}, chain.ObjectID{2}, chain.ObjectID{3}
	events := readRecording(t).Events
	for name, want := range map[string]chain.EventBody{
		"BlobRegistered":          chain.BlobRegistered{BlobID: blob, Object: object, Size: 500, End: 9, Deletable: true},
		"BlobCertified":           chain.BlobCertified{BlobID: blob, Object: object, End: 9, Deletable: true},
		"BlobDeleted":             chain.BlobDeleted{BlobID: blob, Object: object},
		"InvalidBlobID":           chain.BlobInvalid{BlobID: blob},
		"EpochParametersSelected": chain.EpochParametersSelected{},
		"EpochChangeStart":        chain.EpochChangeStart{},
		"EpochChangeDone":         chain.EpochChangeDone{},
		"ShardsReceived":          chain.ShardsReceived{Shards: codec.NewShardSet(2, 300)},
		"ContractUpgraded":        chain.StateChanged{},
		"ProtocolVersionUpdated":  chain.StateChanged{},
		"PricesUpdated":           chain.StateChanged{},
		"StoragePoolCreated":      chain.PoolEnds{Pool: pool, End: 9},
		"StoragePoolExtended":     chain.PoolEnds{Pool: pool, End: 10},
		"PooledBlobRegistered":    chain.PooledBlobRegistered{BlobID: blob, Object: object, Pool: pool, Size: 600, Deletable: true},
		"PooledBlobCertified":     chain.PooledBlobCertified{BlobID: blob, Object: object},
		"PooledBlobDeleted":       chain.BlobDeleted{BlobID: blob, Object: object},
	} {
		data := events[name]
		if got, err := move.ParseEvent(name, data); err != nil || got != (chain.Event{Epoch: 7, Body: want}) {
			t.Errorf("%s: got %+v, error %v; want %+v", name, got, err, want)
		}
		for _, bad := range [][]byte{data[:len(data)-1], append(slices.Clone(data), 0)} {
			if _, err := move.ParseEvent(name, bad); err == nil {
				t.Errorf("%s: %d bytes passed for %d", name, len(bad), len(data))
			}
		}
	}
	if got, err := move.ParseEvent("DenyListBlobDeleted", events["DenyListBlobDeleted"]); got.Body != nil || err != nil {
		t.Errorf("an event that nodes ignore: got %+v, error %v", got, err)
	}
	if got := move.UpgradedTo(events["ContractUpgraded"]); got != 4 {
		t.Errorf("upgraded to %d, want 4", got)
	}
}

// What parses as a committee gives each shard one owner; nothing panics.
func FuzzObjects(f *testing.F) {
	for _, data := range readRecording(f).Objects {
		f.Add(data)
	}
	f.Add(slices.Concat(make([]byte, 32), []byte("\x08metadata\x01\x01k\x01v")))
	f.Add(slices.Concat(make([]byte, 33), []byte("\x00\x00\x00\x01\x06libp2p\x00")))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, parse := range parsers {
			value, err := parse(data)
			if s, ok := value.(move.Staking); ok && err == nil && len(s.Current) > 0 {
				var all []codec.ShardIndex
				for _, member := range s.Current {
					all = append(all, member.Shards...)
				}
				if len(all) != s.Shards || codec.NewShardSet(all...) != codec.ShardRange(0, s.Shards) {
					t.Fatalf("%d shards are assigned as %v", s.Shards, all)
				}
			}
		}
	})
}

// An event that parses has exactly that length.
func FuzzEvents(f *testing.F) {
	for name, data := range readRecording(f).Events {
		f.Add(name, data)
	}
	f.Fuzz(func(t *testing.T, name string, data []byte) {
		if event, err := move.ParseEvent(name, data); err == nil && event.Body != nil {
			if _, err := move.ParseEvent(name, data[:len(data)-1]); err == nil {
				t.Fatalf("%s parses with and without the last of %x", name, data)
			}
		}
	})
}

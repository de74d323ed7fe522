package sui_test

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
)

// vector is a value that the Walrus contracts produced in Sui's Move test VM, and its fields as Move saw them.
// The files are of MystenLabs/walrus at 3c1cacc: v3 of mainnet-contracts/, and v4 of contracts/.
type vector struct {
	After, What, BCS string
	Expect           map[string]any
}

func readVectors(t testing.TB) (vectors []vector) {
	t.Helper()
	for _, name := range []string{"testdata/contracts-v3.jsonl", "testdata/contracts-v4.jsonl"} {
		data, err := os.ReadFile(name)
		for line := range bytes.Lines(data) {
			var v vector
			if err == nil {
				err = decodeExactly(line, &v)
			}
			vectors = append(vectors, v)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
	return vectors
}

func decodeExactly(data []byte, into any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode(into)
}

// fields are what a parser found, by their names in Move.
type fields = map[string]any

func view[T any](parse func([]byte) (T, error), show func(T) fields) func([]byte) (fields, error) {
	return func(data []byte) (fields, error) {
		value, err := parse(data)
		return show(value), err
	}
}

func hexOf(s string) string { return hex.EncodeToString([]byte(s)) }

// orNull stands for a Move option, which the parsers give as the zero value.
func orNull[T comparable](value T) any {
	if value == *new(T) {
		return nil
	}
	return value
}

func keyFields(keys move.Keys) fields {
	shown := fields{}
	for node, key := range keys {
		shown[node.String()] = hexOf(key)
	}
	return shown
}

func weightFields(members []move.Member) fields {
	shown := fields{}
	for _, m := range members {
		shown[m.Node.String()] = len(m.Shards)
	}
	return shown
}

func storageFields(s chain.Storage) fields {
	return fields{"id": s.ID, "start_epoch": s.Start, "end_epoch": s.End, "storage_size": s.Size}
}

func rootFields(r move.Root) fields { return fields{"version": r.Version, "package_id": r.Package} }

func stakingFields(s move.Staking) fields {
	shown := fields{
		"epoch": s.Epoch, "n_shards": s.Shards, "epoch_duration": s.EpochDuration.Milliseconds(), "first_epoch_start": s.FirstEpochStart.UnixMilli(),
		"epoch_state": []string{"EpochChangeSync", "EpochChangeDone", "NextParamsSelected"}[s.Phase],
		"committee":   weightFields(s.Current), "previous_committee": weightFields(s.Previous), "next_committee": nil,
	}
	if s.Next != nil {
		shown["next_committee"] = weightFields(s.Next)
	}
	if s.Phase != move.Syncing {
		shown["last_epoch_change"] = s.Changed.UnixMilli()
	}
	return shown
}

const field = "0x2::dynamic_field::Field"

var objectViews = map[string]func([]byte) (fields, error){
	"system::System":   view(move.ParseRoot, rootFields),
	"staking::Staking": view(move.ParseRoot, rootFields),
	field + "<u64, system_state_inner::SystemStateInnerV1>": view(move.ParseSystem, func(s move.System) fields {
		return fields{
			"epoch": s.Epoch, "keys": keyFields(s.Keys), "total_capacity_size": s.Capacity, "used_capacity_size": s.Used,
			"storage_price": s.StoragePrice, "write_price": s.WritePrice, "max_epochs_ahead": s.MaxEpochsAhead,
		}
	}),
	field + "<u64, staking_inner::StakingInnerV1>": view(move.ParseStaking, stakingFields),
	field + "<extended_field::Key, active_set::ActiveSet>": view(move.ParseActiveSet, func(stakes map[chain.NodeID]uint64) fields {
		return fields{"stakes": stakes}
	}),
	field + "<extended_field::Key, 0x2::vec_map::VecMap<0x2::object::ID, 0x2::group_ops::Element<0x2::bls12381::UncompressedG1>>>": view(move.ParseNextKeys, func(keys move.Keys) fields {
		return fields{"keys": keyFields(keys)}
	}),
	field + "<vector<u8>, metadata::Metadata>": view(move.ParseAttributes, func(pairs move.Pairs) fields {
		shown := [][2]string{}
		for _, pair := range pairs {
			shown = append(shown, [2]string{pair.Key, pair.Value})
		}
		return fields{"metadata": shown}
	}),
	"staking_pool::StakingPool": view(move.ParsePool, func(p move.Pool) fields {
		return fields{
			"id": p.ID, "state": map[bool]string{false: "Active"}[p.Retired], "name": p.Name, "network_address": p.Address,
			"public_key": hexOf(p.Key), "next_epoch_public_key": orNull(hexOf(p.NextKey)), "network_public_key": hexOf(p.NetworkKey),
		}
	}),
	"storage_node::StorageNodeCap": view(move.ParseCap, func(node chain.NodeID) fields { return fields{"node_id": node} }),
	"storage_resource::Storage":    view(move.ParseStorage, storageFields),
	"blob::Blob": view(move.ParseBlob, func(b chain.Blob) fields {
		return fields{
			"id": b.ID, "registered_epoch": b.RegisteredEpoch, "blob_id": hex.EncodeToString(b.BlobID[:]), "size": b.Size,
			"certified_epoch": orNull(b.CertifiedEpoch), "storage": storageFields(b.Storage), "deletable": b.Deletable,
		}
	}),
	"0x2::coin::Coin<wal::WAL>": view(move.ParseCoin, func(value uint64) fields { return fields{"value": value} }),
	"0x2::clock::Clock":         view(move.ParseClock, func(now time.Time) fields { return fields{"timestamp_ms": now.UnixMilli()} }),
}

// unread are the types of which nothing is parsed. A Metadata is read only within its field.
var unread = map[string]bool{
	"metadata::Metadata": true, "storage_pool::StoragePool": true, "storage_pool::PooledBlob": true, field + "<u64, storage_pool::StoragePoolInnerV1>": true,
	"events::RegisterDenyListUpdate": true, "events::DenyListUpdate": true, "events::DenyListBlobDeleted": true,
	"events::ContractUpgradeProposed": true, "events::ContractUpgradeQuorumReached": true,
}

func eventFields(name string, data []byte) (fields, error) {
	event, err := move.ParseEvent(name, data)
	id := func(blob [32]byte) string { return hex.EncodeToString(blob[:]) }
	shown := fields{}
	switch e := event.Body.(type) {
	case nil:
		return nil, fmt.Errorf("it has no body (%w)", err)
	case chain.EpochParametersSelected:
		return fields{"next_epoch": event.Epoch}, err
	case chain.BlobRegistered:
		shown = fields{"blob_id": id(e.BlobID), "size": e.Size, "end_epoch": e.End, "deletable": e.Deletable, "object_id": e.Object}
	case chain.BlobCertified:
		shown = fields{"blob_id": id(e.BlobID), "end_epoch": e.End, "deletable": e.Deletable, "object_id": e.Object, "is_extension": e.Extension}
	case chain.BlobDeleted:
		shown = fields{"blob_id": id(e.BlobID), "object_id": e.Object}
	case chain.BlobInvalid:
		shown = fields{"blob_id": id(e.BlobID)}
	case chain.ShardsReceived:
		shown = fields{"shard_count": e.Shards.Len()}
	case chain.PoolEnds:
		shown = fields{"storage_pool_id": e.Pool, map[string]string{"StoragePoolCreated": "end_epoch", "StoragePoolExtended": "new_end_epoch"}[name]: e.End}
	case chain.PooledBlobRegistered:
		shown = fields{"blob_id": id(e.BlobID), "unencoded_size": e.Size, "deletable": e.Deletable, "object_id": e.Object, "storage_pool_id": e.Pool}
	case chain.PooledBlobCertified:
		shown = fields{"blob_id": id(e.BlobID), "object_id": e.Object}
	}
	if shown["epoch"] = event.Epoch; name == move.ContractUpgraded {
		shown["version"] = move.UpgradedTo(data)
	}
	return shown, err
}

func TestTheContractsOwnBytesAreRead(t *testing.T) {
	seen := map[string]bool{}
	for _, v := range readVectors(t) {
		if unread[v.What] {
			continue
		}
		seen[v.What] = true
		parse := objectViews[v.What]
		if name, isEvent := strings.CutPrefix(v.What, "events::"); isEvent {
			parse = func(data []byte) (fields, error) { return eventFields(name, data) }
		} else if parse == nil {
			t.Fatalf("%s has no parser, and is not listed as unread", v.What)
		}
		data, _ := hex.DecodeString(v.BCS)
		found, err := parse(data)
		var got fields
		if text, _ := json.Marshal(found); err != nil || decodeExactly(text, &got) != nil {
			t.Errorf("%s after %q: %v", v.What, v.After, err)
		}
		for name, value := range got {
			want, ok := v.Expect[name]
			// The files omit an event blob's object ID, and stakes once they include rewards.
			if omitted := name == "object_id" && v.After == "event blob certified" || name == "stakes" && strings.HasPrefix(v.After, "epoch 2"); !ok && omitted {
				continue
			}
			if !ok || !reflect.DeepEqual(value, want) {
				t.Errorf("%s after %q: %s is %v, want %v", v.What, v.After, name, value, want)
			}
		}
	}
	const eventTypes = 16
	if want := len(objectViews) + eventTypes; len(seen) != want {
		t.Errorf("%d types were read, want %d", len(seen), want)
	}
}

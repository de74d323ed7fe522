package move

import (
	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
)

// The events that a follower must act on itself, besides passing them on.
const (
	ContractUpgraded       = "ContractUpgraded"
	ProtocolVersionUpdated = "ProtocolVersionUpdated"
)

// ParseEvent reads the struct called name in the module events. The result has
// no ID, and no Body if nodes need not act on it.
func ParseEvent(name string, data []byte) (chain.Event, error) {
	read, ok := bodies[name]
	if !ok {
		return chain.Event{}, nil
	}
	r := bcs.NewReader(data)
	e := chain.Event{Epoch: chain.Epoch(r.U32()), Body: read(r)}
	return e, malformed("the event "+name, r.End())
}

// UpgradedTo returns the version that a ContractUpgraded event announces.
func UpgradedTo(data []byte) uint64 {
	r := bcs.NewReader(data)
	r.Skip(4 + idSize)
	return r.U64()
}

func readEpoch(r *bcs.Reader) chain.Epoch { return chain.Epoch(r.U32()) }

// fixed returns a reader that skips size bytes of unneeded fields and gives body.
func fixed(body chain.EventBody, size int) func(*bcs.Reader) chain.EventBody {
	return func(r *bcs.Reader) chain.EventBody {
		r.Skip(size)
		return body
	}
}

// bodies has a reader for each event's fields after the epoch, with which every event begins.
var bodies = map[string]func(*bcs.Reader) chain.EventBody{
	"BlobRegistered": func(r *bcs.Reader) chain.EventBody {
		e := chain.BlobRegistered{BlobID: r.ID(), Size: readSize(r)}
		r.U8() // encoding
		e.End, e.Deletable, e.Object = readEpoch(r), r.Bool(), r.ID()
		return e
	},
	"BlobCertified": func(r *bcs.Reader) chain.EventBody {
		return chain.BlobCertified{BlobID: r.ID(), End: readEpoch(r), Deletable: r.Bool(), Object: r.ID(), Extension: r.Bool()}
	},
	"BlobDeleted": func(r *bcs.Reader) chain.EventBody {
		e := chain.BlobDeleted{BlobID: r.ID()}
		r.U32() // end epoch
		e.Object = r.ID()
		r.Bool() // was certified
		return e
	},
	"InvalidBlobID": func(r *bcs.Reader) chain.EventBody { return chain.BlobInvalid{BlobID: r.ID()} },

	"EpochParametersSelected": fixed(chain.EpochParametersSelected{}, 0),
	"EpochChangeStart":        fixed(chain.EpochChangeStart{}, 0),
	"EpochChangeDone":         fixed(chain.EpochChangeDone{}, 0),
	"ShardsReceived": func(r *bcs.Reader) chain.EventBody {
		return chain.ShardsReceived{Shards: codec.NewShardSet(readShards(r)...)}
	},

	"PricesUpdated":        fixed(chain.StateChanged{}, 8+8),
	ContractUpgraded:       fixed(chain.StateChanged{}, idSize+8),
	ProtocolVersionUpdated: fixed(chain.StateChanged{}, 4+8),

	"StoragePoolCreated": func(r *bcs.Reader) chain.EventBody {
		e := chain.PoolEnds{Pool: r.ID()}
		r.Skip(8 + 4) // capacity and start epoch
		e.End = readEpoch(r)
		return e
	},
	"StoragePoolExtended": func(r *bcs.Reader) chain.EventBody { return chain.PoolEnds{Pool: r.ID(), End: readEpoch(r)} },
	"PooledBlobRegistered": func(r *bcs.Reader) chain.EventBody {
		e := chain.PooledBlobRegistered{BlobID: r.ID(), Size: readSize(r)}
		r.U8() // encoding
		e.Deletable, e.Object, e.Pool = r.Bool(), r.ID(), r.ID()
		return e
	},
	"PooledBlobCertified": func(r *bcs.Reader) chain.EventBody {
		e := chain.PooledBlobCertified{BlobID: r.ID()}
		r.Bool() // deletable
		e.Object = r.ID()
		r.Skip(idSize) // pool
		return e
	},
	"PooledBlobDeleted": func(r *bcs.Reader) chain.EventBody {
		e := chain.BlobDeleted{BlobID: r.ID(), Object: r.ID()}
		r.Skip(1 + idSize) // was certified, and pool
		return e
	},
}

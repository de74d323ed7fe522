package rules

import (
	"fmt"

	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/codec"
)

func blobEvent(kind pb.Event_Kind, o *pb.Object) *pb.Event {
	e := &pb.Event{Kind: kind, BlobId: o.Blob.BlobId, Object: o.Id, Size: o.Blob.Size, End: o.Storage.End, Deletable: o.Blob.Deletable, Kept: isKept(o)}
	switch kind {
	case pb.Event_REGISTERED:
		e.Epoch, e.Transaction = o.Blob.RegisteredEpoch, o.Blob.RegisteredBy
	case pb.Event_CERTIFIED, pb.Event_EXTENDED:
		e.Epoch, e.Transaction = o.Blob.CertifiedEpoch, o.Blob.CertifiedBy
	}
	return e
}

// idOf reads an event's ID field. It is zero for a kind of event that leaves the field empty.
func idOf(field []byte) (id [32]byte) {
	copy(id[:], field)
	return id
}

// ParseEvents appends stored events to events.
func (n *Network) ParseEvents(events []chain.Event, stored ...*pb.Event) ([]chain.Event, error) {
	for _, e := range stored {
		body, err := n.eventBody(e)
		if err != nil {
			return nil, err
		}
		events = append(events, chain.Event{
			ID: chain.EventID{Transaction: idOf(e.Transaction), Sequence: e.Sequence}, Epoch: chain.Epoch(e.Epoch), Body: body,
		})
	}
	return events, nil
}

func (n *Network) eventBody(e *pb.Event) (chain.EventBody, error) {
	blob, object, end := codec.BlobID(idOf(e.BlobId)), chain.ObjectID(idOf(e.Object)), chain.Epoch(e.End)
	switch e.Kind {
	case pb.Event_STATE_CHANGED:
		return chain.StateChanged{}, nil
	case pb.Event_REGISTERED:
		return chain.BlobRegistered{BlobID: blob, Object: object, Size: int64(e.Size), End: end, Deletable: e.Deletable}, nil
	case pb.Event_CERTIFIED, pb.Event_EXTENDED:
		return chain.BlobCertified{BlobID: blob, Object: object, End: end, Deletable: e.Deletable, Extension: e.Kind == pb.Event_EXTENDED, Kept: e.Kept}, nil
	case pb.Event_DELETED:
		return chain.BlobDeleted{BlobID: blob, Object: object}, nil
	case pb.Event_INVALID:
		return chain.BlobInvalid{BlobID: blob}, nil
	case pb.Event_SELECTED:
		return chain.EpochParametersSelected{}, nil
	case pb.Event_CHANGE_START:
		return chain.EpochChangeStart{}, nil
	case pb.Event_CHANGE_DONE:
		return chain.EpochChangeDone{}, nil
	case pb.Event_SHARDS_RECEIVED:
		shards, err := codec.ParseShardSet(e.Shards, n.Shards)
		return chain.ShardsReceived{Shards: shards}, err
	}
	return nil, fmt.Errorf("unknown kind of event %d", e.Kind)
}

// EpochEvent returns the event that began the state's epoch.
func EpochEvent(r Reader) *pb.Event {
	var system pb.System
	load(r, tableSystem.key(), &system)
	return &pb.Event{Kind: pb.Event_CHANGE_START, Epoch: system.Epoch, Transaction: system.StartedBy}
}

// RecordBlob reads a record that a peer sent, if it is a well-formed blob object.
func RecordBlob(record *pb.Record) (chain.Blob, bool) {
	var o pb.Object
	if len(record.Key) == 0 || table(record.Key[0]) != tableObject || proto.Unmarshal(record.Value, &o) != nil {
		return chain.Blob{}, false
	}
	blob, err := ParseBlob(&o)
	return blob, err == nil
}

// RecordEvents returns the events by which Ledger.Snapshot describes one record of a state in that epoch.
func RecordEvents(record *pb.Record, epoch uint32) (events []*pb.Event, err error) {
	switch table(record.Key[0]) {
	case tableInvalid:
		var invalid pb.Invalid
		err = proto.Unmarshal(record.Value, &invalid)
		events = append(events, &pb.Event{Kind: pb.Event_INVALID, Epoch: invalid.Epoch, Transaction: invalid.Transaction, BlobId: record.Key[1:]})
	case tableObject:
		var o pb.Object
		if err := proto.Unmarshal(record.Value, &o); err != nil || o.Blob == nil {
			return nil, err
		}
		if renew(&o, epoch); o.Storage.GetEnd() <= epoch {
			return nil, nil
		}
		events = append(events, blobEvent(pb.Event_REGISTERED, &o))
		if o.Blob.CertifiedEpoch != 0 {
			events = append(events, blobEvent(pb.Event_CERTIFIED, &o))
		}
	}
	return events, err
}

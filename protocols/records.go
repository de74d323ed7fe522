package protocols

import (
	"context"
	"crypto/sha256"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// RecordsPerPage is the length of every page of blob state but the last.
const RecordsPerPage = 4096

const maxRecordsFrame = 1 << 20

// Record is one entry of a node's blob state: a storage pool (BlobID is zero),
// an invalid blob, or a registration.
type Record struct {
	BlobID              codec.BlobID
	Object, Pool        chain.ObjectID
	Size                int64
	End, CertifiedEpoch chain.Epoch
	Deletable, Invalid  bool
	Event               chain.EventID
}

// RecordQuery asks for a page of blob state.
type RecordQuery struct {
	// After is the last record of the page before, or zero.
	After Record
	// The node answers once it has applied the chain up to Cursor. It leaves out the records whose
	// end epoch is Epoch or earlier.
	Cursor chain.Cursor
	Epoch  chain.Epoch
}

// RecordsDigest identifies the content of a page.
type RecordsDigest [sha256.Size]byte

// RecordsDigest asks a node for the digest of a page.
func (c *Client) RecordsDigest(ctx context.Context, to peer.ID, q RecordQuery) (RecordsDigest, error) {
	reply, err := c.ask(ctx, to, q.toWire(true))
	if err != nil {
		return RecordsDigest{}, err
	}
	return id32[RecordsDigest]("the digest", reply.GetRecords().GetDigest())
}

// Records asks a node for a page, and fails unless it has that digest.
func (c *Client) Records(ctx context.Context, to peer.ID, q RecordQuery, want RecordsDigest) ([]Record, error) {
	reply, err := c.ask(ctx, to, q.toWire(false))
	if err != nil {
		return nil, err
	}
	if n := len(reply.GetRecords().GetRecords()); n > RecordsPerPage {
		return nil, fmt.Errorf("%w: a page of %d records", errProtocol, n)
	}
	var records []Record
	for _, m := range reply.GetRecords().GetRecords() {
		records = append(records, recordFromWire(m))
	}
	if got, err := digestOf(recordsToWire(records)); err != nil || got != want {
		return nil, fmt.Errorf("the page of %s is not the one agreed on", to)
	}
	return records, nil
}

func (h *handler) records(m *pb.GetRecords) error {
	q := RecordQuery{
		After: recordFromWire(m.GetAfter()), Epoch: chain.Epoch(m.GetEpoch()),
		Cursor: chain.Cursor{Checkpoint: m.GetCheckpoint(), Transaction: m.GetTransaction(), Event: m.GetEvent()},
	}
	return h.service.Records(h.ctx, h.caller, q, func(records []Record) error { return h.sendRecords(records, m.GetDigestOnly()) })
}

func (h *handler) sendRecords(records []Record, digestOnly bool) error {
	page := recordsToWire(records)
	if digestOnly {
		digest, err := digestOf(page)
		if err != nil {
			return err
		}
		page = &pb.Records{Digest: digest[:]}
	}
	return h.send(&pb.Reply{Body: &pb.Reply_Records{Records: page}}, nil)
}

func digestOf(page *pb.Records) (RecordsDigest, error) {
	encoded, err := proto.Marshal(page)
	return sha256.Sum256(encoded), err
}

func (q RecordQuery) toWire(digestOnly bool) *pb.Request {
	return &pb.Request{Body: &pb.Request_GetRecords{GetRecords: &pb.GetRecords{
		After: q.After.toWire(), Epoch: uint32(q.Epoch), DigestOnly: digestOnly,
		Checkpoint: q.Cursor.Checkpoint, Transaction: q.Cursor.Transaction, Event: q.Cursor.Event,
	}}}
}

func recordsToWire(records []Record) *pb.Records {
	page := &pb.Records{}
	for _, r := range records {
		page.Records = append(page.Records, r.toWire())
	}
	return page
}

func (r Record) toWire() *pb.Record {
	unlessZero := func(id [32]byte) []byte {
		if id == [32]byte{} {
			return nil
		}
		return id[:]
	}
	return &pb.Record{
		BlobId: unlessZero(r.BlobID), ObjectId: unlessZero(r.Object), PoolId: unlessZero(r.Pool), Size: uint64(r.Size),
		EndEpoch: uint32(r.End), CertifiedEpoch: uint32(r.CertifiedEpoch), Deletable: r.Deletable, Invalid: r.Invalid,
		Event: eventToWire(r.Event),
	}
}

// recordFromWire does not validate m: Client.Records checks the whole page against its digest.
func recordFromWire(m *pb.Record) Record {
	r := Record{
		Size: int64(m.GetSize()), End: chain.Epoch(m.GetEndEpoch()), CertifiedEpoch: chain.Epoch(m.GetCertifiedEpoch()),
		Deletable: m.GetDeletable(), Invalid: m.GetInvalid(), Event: eventFromWire(m.GetEvent()),
	}
	copy(r.BlobID[:], m.GetBlobId())
	copy(r.Object[:], m.GetObjectId())
	copy(r.Pool[:], m.GetPoolId())
	return r
}

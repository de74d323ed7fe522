package protocols

import (
	"context"
	"encoding/json"
	"errors"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// exchange is the node's end of one request.
type exchange struct {
	ctx     context.Context
	conn    *frame.Conn
	shards  int
	service Service
	caller  Caller

	// sending keeps a heartbeat from landing inside another frame or its raw bytes.
	sending sync.Mutex
}

// streamError is a failure of the stream itself: nobody is left to refuse to.
type streamError struct{ error }

func (e streamError) Unwrap() error { return e.error }

func (x *exchange) send(reply *pb.Reply, raw []byte) error {
	x.sending.Lock()
	defer x.sending.Unlock()
	err := x.conn.Send(reply)
	if err == nil && len(raw) > 0 {
		_, err = x.conn.Write(raw)
	}
	if err != nil {
		return streamError{err}
	}
	return nil
}

// refuse tells the caller of err, about one item or (nil) the whole request.
// It fails if the stream is past use.
func (x *exchange) refuse(item *uint32, err error) error {
	var refusal *Refusal
	switch {
	case errors.As(err, new(streamError)):
		return err
	case x.ctx.Err() != nil:
		return streamError{err}
	case !errors.As(err, &refusal):
		log.Warnf("cannot answer %s: %v", x.caller.Peer, err)
		refusal = Refuse(Internal, "the node failed on this request; its log has the cause")
	}
	return x.send(&pb.Reply{Item: item, Body: &pb.Reply_Refusal{Refusal: refusal.toWire()}}, nil)
}

// startHeartbeat sends Working until stop is called. A heartbeat that cannot
// be sent shows that the caller has gone, and ends the request.
func (x *exchange) startHeartbeat() (stop func()) {
	done := make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		ticker := time.NewTicker(heartbeat)
		defer ticker.Stop()
		for {
			select {
			case <-done:
				return
			case <-ticker.C:
			}
			if x.send(&pb.Reply{Body: &pb.Reply_Working{Working: &pb.Working{}}}, nil) != nil {
				x.caller.Drop()
				return
			}
		}
	})
	return func() {
		close(done)
		running.Wait()
	}
}

// Accept implements Upload.
func (x *exchange) Accept(wanted Wanted) error {
	proceed := &pb.Proceed{Primary: wanted[codec.Primary].Bytes(), Secondary: wanted[codec.Secondary].Bytes()}
	return x.send(&pb.Reply{Body: &pb.Reply_Proceed{Proceed: proceed}}, nil)
}

// ReadFull implements Upload.
func (x *exchange) ReadFull(p []byte) error {
	if err := x.conn.ReadFull(p); err != nil {
		return streamError{err}
	}
	return nil
}

func (x *exchange) answer(request *pb.Request) error {
	switch body := request.GetBody().(type) {
	case *pb.Request_Put:
		return x.confirm(body.Put.GetConfirm(), func(c chain.Confirmation) (chain.Signature, error) {
			return x.service.Put(x.ctx, x.caller, c, body.Put.GetMetadata(), x)
		})
	case *pb.Request_Confirm:
		return x.confirm(body.Confirm, func(c chain.Confirmation) (chain.Signature, error) {
			return x.service.Confirm(x.ctx, x.caller, c)
		})
	case *pb.Request_GetSlivers:
		return answerList(x, body.GetSlivers.GetItems(), func(m *pb.GetSlivers_Item) (Query, error) {
			return queryFromWire(m.GetBlobId(), m.GetAxis(), m.GetShards(), x.shards)
		}, x.fetch)
	case *pb.Request_GetSymbols:
		return answerList(x, body.GetSymbols.GetItems(), func(m *pb.GetSymbols_Item) (Query, error) {
			return symbolQueryFromWire(m, body.GetSymbols.GetOpenings(), x.shards)
		}, x.fetch)
	case *pb.Request_GetMetadata:
		return answerList(x, body.GetMetadata.GetBlobIds(), func(b []byte) (codec.BlobID, error) {
			return id32[codec.BlobID]("a blob ID", b)
		}, x.metadata)
	case *pb.Request_GetHoldings:
		return x.holdings(body.GetHoldings)
	case *pb.Request_Announce:
		return x.announce(body.Announce)
	case *pb.Request_Disprove:
		return x.disprove(body.Disprove)
	case *pb.Request_GetStatus:
		return x.status(body.GetStatus)
	case *pb.Request_GetRecords:
		return x.records(body.GetRecords)
	default:
		return x.health()
	}
}

// answerList checks a whole list, then answers its items in order. A refusal of
// one item does not stop the others, unless the node is busy.
func answerList[M, T any](x *exchange, list []M, parse func(M) (T, error), answer func(*uint32, T) error) error {
	if len(list) > MaxItems {
		return Refuse(RequestTooLarge, "the request lists %d items, and the limit is %d; send it in pages", len(list), MaxItems)
	}
	items := make([]T, len(list))
	for i, m := range list {
		var err error
		if items[i], err = parse(m); err != nil {
			return err
		}
	}
	for i, item := range items {
		position := uint32(i)
		err := answer(&position, item)
		if err != nil && !errors.Is(err, Busy) {
			err = x.refuse(&position, err)
		}
		if err != nil {
			return err
		}
	}
	return x.done()
}

func (x *exchange) done() error {
	return x.send(&pb.Reply{Body: &pb.Reply_Done{Done: &pb.Done{}}}, nil)
}

func (x *exchange) confirm(m *pb.Confirm, sign func(chain.Confirmation) (chain.Signature, error)) error {
	c, err := confirmFromWire(m)
	if err != nil {
		return err
	}
	signature, err := sign(c)
	if err != nil {
		return err
	}
	return x.send(&pb.Reply{Body: &pb.Reply_Signed{Signed: &pb.Signed{Message: c.Bytes(), Signature: signature[:]}}}, nil)
}

func (x *exchange) fetch(item *uint32, q Query) error {
	return x.service.Fetch(x.ctx, x.caller, q, func(shards codec.ShardSet, data []byte) error {
		return x.send(&pb.Reply{Item: item, Body: &pb.Reply_Chunk{Chunk: &pb.Chunk{Shards: shards.Bytes()}}}, data)
	})
}

func (x *exchange) metadata(item *uint32, id codec.BlobID) error {
	part, err := x.service.Metadata(x.ctx, x.caller, id)
	if err != nil {
		return err
	}
	m := &pb.MetadataPart{Part: part.Part, CertifiedEpoch: uint32(part.CertifiedEpoch)}
	return x.send(&pb.Reply{Item: item, Body: &pb.Reply_Metadata{Metadata: m}}, nil)
}

func (x *exchange) announce(m *pb.Certificate) error {
	certificate, err := certificateFromWire(m)
	if err != nil {
		return err
	}
	if err := x.service.Announce(x.ctx, x.caller, certificate); err != nil {
		return err
	}
	return x.done()
}

func (x *exchange) disprove(m *pb.Disprove) error {
	id, err := id32[codec.BlobID]("the blob ID", m.GetBlobId())
	if err != nil {
		return err
	}
	proof, err := proofFromWire(m, x.shards)
	if err != nil {
		return err
	}
	attestation, err := x.service.Disprove(x.ctx, x.caller, id, m.GetMetadata(), proof, x)
	if err != nil {
		return err
	}
	return x.send(&pb.Reply{Body: &pb.Reply_Signed{Signed: signedAttestation(attestation)}}, nil)
}

func (x *exchange) status(m *pb.GetStatus) error {
	id, err := id32[codec.BlobID]("the blob ID", m.GetBlobId())
	if err != nil {
		return err
	}
	status, err := x.service.Status(x.ctx, x.caller, id)
	if err != nil {
		return err
	}
	return x.send(&pb.Reply{Body: &pb.Reply_Status{Status: statusToWire(status)}}, nil)
}

func (x *exchange) health() error {
	document, err := json.Marshal(x.service.Health())
	if err != nil {
		return err
	}
	return x.send(&pb.Reply{Body: &pb.Reply_Health{Health: &pb.Health{Json: document}}}, nil)
}

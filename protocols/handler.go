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

// handler is the node's end of one request; call is the caller's.
type handler struct {
	ctx     context.Context
	conn    *frame.Conn
	shards  int
	service Service
	caller  Caller

	sending sync.Mutex // guards writes to conn, so that no heartbeat lands inside a frame or its raw bytes
}

// streamError is a failure of the stream itself, after which no refusal can be sent.
type streamError struct{ error }

func (e streamError) Unwrap() error { return e.error }

func (h *handler) send(reply *pb.Reply, raw []byte) error {
	h.sending.Lock()
	defer h.sending.Unlock()
	err := h.conn.Send(reply)
	if err == nil && len(raw) > 0 {
		_, err = h.conn.Write(raw)
	}
	if err != nil {
		return streamError{err}
	}
	return nil
}

// refuse sends err to the caller as a refusal of one item or, if item is nil, of the whole request.
// It returns an error if the stream has failed or the request has been dropped.
func (h *handler) refuse(item *uint32, err error) error {
	var refusal *Refusal
	switch {
	case errors.As(err, new(streamError)):
		return err
	case h.ctx.Err() != nil:
		return streamError{err}
	case !errors.As(err, &refusal):
		log.Warnf("cannot answer %s: %v", h.caller.Peer, err)
		refusal = Refuse(Internal, "the node failed on this request; its log has the cause")
	}
	return h.send(&pb.Reply{Item: item, Body: &pb.Reply_Refusal{Refusal: refusal.toWire()}}, nil)
}

// startHeartbeat sends Working until stop is called. A heartbeat that cannot
// be sent shows that the caller has gone, and ends the request.
func (h *handler) startHeartbeat() (stop func()) {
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
			if h.send(&pb.Reply{Body: &pb.Reply_Working{Working: &pb.Working{}}}, nil) != nil {
				h.caller.Drop()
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
func (h *handler) Accept(wanted Wanted) error {
	proceed := &pb.Proceed{Primary: wanted[codec.Primary].Bytes(), Secondary: wanted[codec.Secondary].Bytes()}
	return h.send(&pb.Reply{Body: &pb.Reply_Proceed{Proceed: proceed}}, nil)
}

// ReadFull implements Upload.
func (h *handler) ReadFull(p []byte) error {
	if err := h.conn.ReadFull(p); err != nil {
		return streamError{err}
	}
	return nil
}

func (h *handler) answer(request *pb.Request) error {
	switch body := request.GetBody().(type) {
	case *pb.Request_Put:
		return h.confirm(body.Put.GetConfirm(), func(c chain.Confirmation) (chain.Signature, error) {
			return h.service.Put(h.ctx, h.caller, c, body.Put.GetMetadata(), h)
		})
	case *pb.Request_Confirm:
		return h.confirm(body.Confirm, func(c chain.Confirmation) (chain.Signature, error) {
			return h.service.Confirm(h.ctx, h.caller, c)
		})
	case *pb.Request_GetSlivers:
		return answerList(h, body.GetSlivers.GetItems(), func(m *pb.GetSlivers_Item) (Query, error) {
			return queryFromWire(m.GetBlobId(), m.GetAxis(), m.GetShards(), h.shards)
		}, h.fetch)
	case *pb.Request_GetSymbols:
		return answerList(h, body.GetSymbols.GetItems(), func(m *pb.GetSymbols_Item) (Query, error) {
			return symbolQueryFromWire(m, body.GetSymbols.GetOpenings(), h.shards)
		}, h.fetch)
	case *pb.Request_GetMetadata:
		return answerList(h, body.GetMetadata.GetBlobIds(), func(b []byte) (codec.BlobID, error) {
			return id32[codec.BlobID]("a blob ID", b)
		}, h.metadata)
	case *pb.Request_GetHoldings:
		return h.holdings(body.GetHoldings)
	case *pb.Request_Announce:
		return h.announce(body.Announce)
	case *pb.Request_Disprove:
		return h.disprove(body.Disprove)
	case *pb.Request_GetStatus:
		return h.status(body.GetStatus)
	case *pb.Request_GetRecords:
		return h.records(body.GetRecords)
	case *pb.Request_GetHealth:
		return h.health()
	}
	return Refuse(Malformed, "this node has no answer to request %q", operation(request))
}

// answerList checks a whole list, then answers its items in order. A refusal of
// one item does not stop the others, unless the node is busy.
func answerList[M, T any](h *handler, list []M, parse func(M) (T, error), answer func(*uint32, T) error) error {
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
		index := uint32(i)
		err := answer(&index, item)
		if err != nil && !errors.Is(err, Busy) {
			err = h.refuse(&index, err)
		}
		if err != nil {
			return err
		}
	}
	return h.done()
}

func (h *handler) done() error {
	return h.send(&pb.Reply{Body: &pb.Reply_Done{Done: &pb.Done{}}}, nil)
}

func (h *handler) confirm(m *pb.Confirm, sign func(chain.Confirmation) (chain.Signature, error)) error {
	c, err := confirmFromWire(m)
	if err != nil {
		return err
	}
	signature, err := sign(c)
	if err != nil {
		return err
	}
	return h.send(&pb.Reply{Body: &pb.Reply_Signed{Signed: &pb.Signed{Message: c.Bytes(), Signature: signature[:]}}}, nil)
}

func (h *handler) fetch(item *uint32, q Query) error {
	return h.service.Fetch(h.ctx, h.caller, q, func(shards codec.ShardSet, data []byte) error {
		return h.send(&pb.Reply{Item: item, Body: &pb.Reply_Chunk{Chunk: &pb.Chunk{Shards: shards.Bytes()}}}, data)
	})
}

func (h *handler) metadata(item *uint32, id codec.BlobID) error {
	part, err := h.service.Metadata(h.ctx, h.caller, id)
	if err != nil {
		return err
	}
	m := &pb.MetadataPart{Part: part.Part, CertifiedEpoch: uint32(part.CertifiedEpoch)}
	return h.send(&pb.Reply{Item: item, Body: &pb.Reply_Metadata{Metadata: m}}, nil)
}

func (h *handler) announce(m *pb.Certificate) error {
	certificate, err := certificateFromWire(m)
	if err != nil {
		return err
	}
	if err := h.service.Announce(h.ctx, h.caller, certificate); err != nil {
		return err
	}
	return h.done()
}

func (h *handler) disprove(m *pb.Disprove) error {
	id, err := id32[codec.BlobID]("the blob ID", m.GetBlobId())
	if err != nil {
		return err
	}
	proof, err := proofFromWire(m, h.shards)
	if err != nil {
		return err
	}
	attestation, err := h.service.Disprove(h.ctx, h.caller, id, m.GetMetadata(), proof, h)
	if err != nil {
		return err
	}
	return h.send(&pb.Reply{Body: &pb.Reply_Signed{Signed: signedAttestation(attestation)}}, nil)
}

func (h *handler) status(m *pb.GetStatus) error {
	id, err := id32[codec.BlobID]("the blob ID", m.GetBlobId())
	if err != nil {
		return err
	}
	status, err := h.service.Status(h.ctx, h.caller, id)
	if err != nil {
		return err
	}
	return h.send(&pb.Reply{Body: &pb.Reply_Status{Status: statusToWire(status)}}, nil)
}

func (h *handler) health() error {
	document, err := json.Marshal(h.service.Health())
	if err != nil {
		return err
	}
	return h.send(&pb.Reply{Body: &pb.Reply_Health{Health: &pb.Health{Json: document}}}, nil)
}

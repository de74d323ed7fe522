package nodeapi

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/bcs"
	"github.com/walrusd/walrusd/protocols"
)

// maxWait is production's limit on waiting for a registration.
const maxWait = 5 * time.Second

func (q *request) getMetadata() error {
	if err := q.reserve(3 * maxMetadataSize(q.shards)); err != nil {
		return err
	}
	meta, err := q.Service.Metadata(q.ctx, q.caller, q.id)
	if err != nil {
		return asRead(err, errNoMetadata)
	}
	return q.writeBCS(appendMetadata(make(bcs.Buffer, 0, maxMetadataSize(q.shards)).ID(q.id), meta))
}

// pending reads the one parameter that a PUT may have.
func (q *request) pending() (bool, error) {
	for name := range q.query {
		if name != "pending" {
			return false, fmt.Errorf("%w: unknown parameter %.40q; this route takes only pending", errBadRequest, name)
		}
	}
	return q.flag("pending")
}

func (q *request) writeOutcome(outcome Outcome) error {
	return writeSuccess(q.w, int(outcome), map[Outcome]string{AlreadyHeld: "already stored", Stored: stored, Buffered: buffered}[outcome])
}

func (q *request) putMetadata() error {
	pending, err := q.pending()
	if err != nil {
		return err
	}
	body, err := q.readBody(maxMetadataSize(q.shards), errUndecodable)
	if err != nil {
		return err
	}
	meta, err := parseMetadata(q.id, q.shards, body)
	if err != nil {
		return err
	}
	outcome, err := q.Service.PutMetadata(q.ctx, q.caller, meta, pending)
	if err != nil {
		return err
	}
	return q.writeOutcome(outcome)
}

// sliver reads the sliver that the path names.
func (q *request) sliver() (Sliver, error) {
	axis, badAxis := parseAxis("the sliver's type", q.r.PathValue("type"))
	pair, badPair := parseIndex(q.r.PathValue("pair"), q.shards, errIndexRange)
	// A pair has the index of its primary sliver.
	return Sliver{q.id, axis, codec.Place(q.id, q.shards).Shard(codec.Primary, pair)}, cmp.Or(badAxis, badPair)
}

func (q *request) getSliver() error {
	s, err := q.sliver()
	if err != nil {
		return err
	}
	query := protocols.Query{ID: s.ID, Axis: s.Axis, Shards: codec.NewShardSet(s.Shard)}
	err = q.Service.Fetch(q.ctx, q.caller, query, func(_ codec.ShardSet, data []byte, moved func()) error {
		frame := s.frame(len(data), q.shards)
		return q.writeInSteps(moved, frame.head, data, frame.tail)
	})
	if err == nil && !q.replying {
		err = protocols.Refuse(protocols.NotHeld, "this node's copy of the sliver cannot be read")
	}
	if errors.Is(err, protocols.NotHeld) && !q.Service.Owned().Has(s.Shard) {
		return NotAssigned(s.Shard)
	}
	return asRead(err, errNoSliver)
}

// NotAssigned returns the error for a shard that is not the node's.
func NotAssigned(shard codec.ShardIndex) error {
	return fmt.Errorf("%w: shard %d is not this node's; read the committee again", errShardNotAssigned, shard)
}

func (q *request) putSliver() error {
	s, badPath := q.sliver()
	pending, badQuery := q.pending()
	if err := cmp.Or(badPath, badQuery, q.checkContentType()); err != nil {
		return err
	}
	limit := codec.MaxBlobSize(q.shards)/int64(codec.SliversNeeded(q.shards, codec.Primary)) + framing
	if q.r.ContentLength > limit {
		return fmt.Errorf("%w: no sliver has more than %d bytes", errTooLarge, limit)
	}
	var frame sliverFrame
	left := 0
	outcome, err := q.Service.PutSliver(q.ctx, q.caller, s, pending, func(size int, next []byte) error {
		if frame.size == 0 {
			frame, left = s.frame(size, q.shards), size
			if err := frame.readHead(q.r.Body); err != nil {
				return err
			}
		}
		if _, err := io.ReadFull(q.r.Body, next); err != nil {
			return cutShort(err)
		}
		if left -= len(next); left > 0 {
			return nil
		}
		return frame.readTail(q.r.Body)
	})
	if err != nil {
		return err
	}
	// A caller that is still sending would take an early reply for a failure.
	if frame.size == 0 {
		_ = q.copyBody(io.Discard, limit)
	}
	return q.writeOutcome(outcome)
}

// find is Service.Find for a status, to which an unknown blob is no error.
func (q *request) find() (Held, error) {
	held, err := q.Service.Find(q.ctx, q.caller, q.id)
	if errors.Is(err, protocols.NotRegistered) || errors.Is(err, protocols.InvalidBlob) {
		return Held{}, nil
	}
	return held, err
}

func (q *request) metadataStatus() error {
	held, err := q.find()
	if err != nil {
		return err
	} else if held.Metadata && !held.Pending {
		return writeSuccess(q.w, http.StatusOK, stored)
	}
	return writeSuccess(q.w, http.StatusOK, nonexistent)
}

func (q *request) sliverStatus() error {
	s, err := q.sliver()
	if err != nil {
		return err
	}
	held, err := q.find()
	switch has := held.Slivers[s.Axis].Has(s.Shard); {
	case err != nil:
		return err
	case has && held.Pending:
		return writeSuccess(q.w, http.StatusOK, buffered)
	case has:
		return writeSuccess(q.w, http.StatusOK, stored)
	case !q.Service.Owned().Has(s.Shard):
		return NotAssigned(s.Shard)
	}
	return writeSuccess(q.w, http.StatusOK, nonexistent)
}

func (q *request) confirm() (err error) {
	var object chain.ObjectID
	if text := q.r.PathValue("object"); text != "" {
		if object, err = chain.ParseObjectID(text); err != nil {
			return fmt.Errorf("%w: %w", errBadRequest, err)
		} else if object == (chain.ObjectID{}) { // the Service would take it for a permanent blob
			return fmt.Errorf("%w: there is no object 0x0", errNotRegistered)
		}
	}
	waits, err := q.flag("wait_for_registration")
	if err != nil {
		return err
	}
	millis, err := strconv.ParseUint(cmp.Or(q.query.Get("wait_millis"), strconv.Itoa(int(maxWait.Milliseconds()))), 10, 64)
	if err != nil {
		return fmt.Errorf("%w: wait_millis must be a whole number", errBadRequest)
	} else if !waits {
		millis = 0
	}
	wait := time.Duration(min(millis, uint64(maxWait.Milliseconds()))) * time.Millisecond
	confirmation, signature, err := q.Service.Confirm(q.ctx, q.caller, q.id, object, wait)
	if err != nil {
		return err
	}
	return writeSuccess(q.w, http.StatusOK, confirmationReply{signed{confirmation.Bytes(), signature[:]}})
}

func (q *request) status() error {
	status, err := q.Service.Status(q.ctx, q.caller, q.id)
	if err != nil {
		return err
	}
	return writeStatus(q.w, status)
}

func (q *request) disprove() error {
	axis, err := parseAxis("the sliver's type", q.r.PathValue("type"))
	if err != nil {
		return err
	}
	body, err := q.readBody(maxProof, errTooLarge)
	if err != nil {
		return err
	}
	meta, err := q.Service.Metadata(q.ctx, q.caller, q.id)
	if err != nil {
		return asRead(err, errMetadataFirst)
	}
	proof, err := parseProof(meta.Layout(), axis, body)
	if err != nil {
		return err
	}
	attestation, err := q.Service.Disprove(q.ctx, q.caller, meta, proof)
	if err != nil {
		return err
	}
	return writeSuccess(q.w, http.StatusOK, signed{attestation.Bytes(), attestation.Signature[:]})
}

func (q *request) health() error {
	detailed, err := q.flag("detailed")
	if err != nil {
		return err
	}
	report, owned := q.Service.Health(), q.Service.Owned()
	h := health{Epoch: report.Epoch, PublicKey: q.Key.Bytes(), Status: "RecoveryCatchUp", Checkpoint: report.Chain.Checkpoint}
	h.Uptime.Secs, h.Shards.Owned, h.Shards.ReadOnly = report.UptimeSecs, owned.Len(), report.LeavingShards
	// The node takes over all its shards together, so they have one status.
	status := "inTransfer"
	switch report.Status {
	case protocols.Active:
		h.Status, h.Shards.Status.Ready, status = "Active", owned.Len(), "ready"
	case protocols.Candidate, protocols.Retired:
		h.Status = "Standby"
	default:
		h.Shards.Status.InTransfer = owned.Len()
	}
	if detailed {
		h.Detail = &shardDetail{Owned: []shardStatus{}, Other: []shardStatus{}}
		for shard := range owned.All() {
			h.Detail.Owned = append(h.Detail.Owned, shardStatus{uint16(shard), status})
		}
	}
	return writeSuccess(q.w, http.StatusOK, h)
}

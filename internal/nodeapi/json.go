package nodeapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols"
)

type successReply[T any] struct {
	Success *success[T] `json:"success"`
}

type success[T any] struct {
	Code int `json:"code"`
	Data T   `json:"data"`
}

func writeJSON[T any](w http.ResponseWriter, code int, reply T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(reply) // fails only if the caller has hung up
}

func writeSuccess[T any](w http.ResponseWriter, code int, data T) error {
	writeJSON(w, code, successReply[T]{&success[T]{code, data}})
	return nil
}

// errProtocol marks a reply that the API does not allow.
var errProtocol = errors.New("the node broke the protocol")

func parseSuccess[T any](body []byte) (data T, err error) {
	var reply successReply[T]
	if json.Unmarshal(body, &reply) != nil || reply.Success == nil {
		return data, fmt.Errorf("%w: its reply is %.100q", errProtocol, body)
	}
	return reply.Success.Data, nil
}

type signed struct {
	Message   []byte `json:"serializedMessage"`
	Signature []byte `json:"signature"`
}

func (s signed) signature() (chain.Signature, error) {
	if len(s.Signature) != len(chain.Signature{}) {
		return chain.Signature{}, fmt.Errorf("%w: its signature has %d bytes", errProtocol, len(s.Signature))
	}
	return chain.Signature(s.Signature), nil
}

type confirmationReply struct {
	Signed signed `json:"signed"`
}

// What a node says of a sliver or of metadata.
const (
	stored      = "stored"
	buffered    = "buffered"
	nonexistent = "nonexistent"
)

// blobStatus has at most one field. The official SDK compares nodes' answers as text, so the order of the keys
// and the nulls are production's.
type blobStatus struct {
	Invalid   *invalidStatus   `json:"invalid,omitempty"`
	Permanent *permanentStatus `json:"permanent,omitempty"`
	Deletable *deletableStatus `json:"deletable,omitempty"`
}

type invalidStatus struct {
	Event eventID `json:"event"`
}

type permanentStatus struct {
	End            chain.Epoch  `json:"endEpoch"`
	Certified      bool         `json:"isCertified"`
	Event          eventID      `json:"statusEvent"`
	Counts         objectCounts `json:"deletableCounts"`
	CertifiedEpoch *chain.Epoch `json:"initialCertifiedEpoch"`
}

type deletableStatus struct {
	CertifiedEpoch *chain.Epoch `json:"initialCertifiedEpoch"`
	Counts         objectCounts `json:"deletableCounts"`
}

type objectCounts struct {
	Total     uint32 `json:"count_deletable_total"`
	Certified uint32 `json:"count_deletable_certified"`
}

type eventID struct {
	Transaction chain.Digest `json:"txDigest"`
	Sequence    uint64       `json:"eventSeq,string"`
}

func writeStatus(w http.ResponseWriter, s protocols.BlobStatus) error {
	counts, certified := objectCounts{uint32(s.Deletable), uint32(s.DeletableCertified)}, &s.CertifiedEpoch
	if s.CertifiedEpoch == 0 {
		certified = nil
	}
	var status blobStatus
	switch {
	case s.Invalid:
		status.Invalid = &invalidStatus{eventID(s.Event)}
	case s.PermanentEnd != 0:
		status.Permanent = &permanentStatus{s.PermanentEnd, s.PermanentCertified, eventID(s.Event), counts, certified}
	case s.Deletable > 0:
		status.Deletable = &deletableStatus{certified, counts}
	default:
		return writeSuccess(w, http.StatusOK, nonexistent)
	}
	return writeSuccess(w, http.StatusOK, status)
}

// parseStatus reads what writeStatus writes. The result is as from Reduced.
func parseStatus(body []byte) (s protocols.BlobStatus, err error) {
	if word, err := parseSuccess[string](body); err == nil && word == nonexistent {
		return s, nil
	}
	status, err := parseSuccess[blobStatus](body)
	switch p := status.Permanent; {
	case err != nil:
		return s, err
	case status.Invalid != nil:
		return protocols.BlobStatus{Invalid: true, Event: chain.EventID(status.Invalid.Event)}, nil
	case p != nil:
		s = protocols.BlobStatus{PermanentEnd: p.End, PermanentCertified: p.Certified, Event: chain.EventID(p.Event)}
		status.Deletable = &deletableStatus{p.CertifiedEpoch, p.Counts}
	case status.Deletable == nil:
		return s, fmt.Errorf("%w: its blob status is %.100q", errProtocol, body)
	}
	s.Deletable, s.DeletableCertified = int(status.Deletable.Counts.Total), int(status.Deletable.Counts.Certified)
	if epoch := status.Deletable.CertifiedEpoch; epoch != nil {
		s.CertifiedEpoch = *epoch
	}
	return Reduced(s), nil
}

// Reduced returns a status without what the API does not tell: the blob's size, and the end of deletable objects.
func Reduced(s protocols.BlobStatus) protocols.BlobStatus {
	if s.Size, s.End = 0, 0; s.PermanentCertified {
		s.End = s.PermanentEnd
	}
	return s
}

type health struct {
	Uptime struct {
		Secs  int64 `json:"secs"`
		Nanos int64 `json:"nanos"`
	} `json:"uptime"`
	Epoch     chain.Epoch `json:"epoch"`
	PublicKey []byte      `json:"publicKey"`
	Status    string      `json:"nodeStatus"`
	// Events has no figures from walrusd, which does not number the events that it has applied.
	Events struct {
		Persisted uint64  `json:"persisted"`
		Pending   uint64  `json:"pending"`
		Highest   *uint64 `json:"highestFinishedEventIndex"`
	} `json:"eventProgress"`
	Shards struct {
		Owned  int `json:"owned"`
		Status struct {
			Unknown    int `json:"unknown"`
			Ready      int `json:"ready"`
			InTransfer int `json:"inTransfer"`
			InRecovery int `json:"inRecovery"`
		} `json:"ownedShardStatus"`
		ReadOnly int `json:"readOnly"`
	} `json:"shardSummary"`
	Detail     *shardDetail `json:"shardDetail,omitempty"`
	Checkpoint uint64       `json:"latestCheckpointSequenceNumber"`
}

type shardDetail struct {
	Owned []shardStatus `json:"owned"`
	Other []shardStatus `json:"other"`
}

type shardStatus struct {
	Shard  uint16 `json:"shard"`
	Status string `json:"status"`
}

// report returns what a member's health says in the terms of the libp2p protocols.
func (h health) report() protocols.Health {
	report := protocols.Health{
		Reachability: "https", UptimeSecs: h.Uptime.Secs, Epoch: h.Epoch, Status: protocols.Syncing, Shards: h.Shards.Owned,
		LeavingShards: h.Shards.ReadOnly, Chain: protocols.ChainHealth{Checkpoint: h.Checkpoint},
	}
	switch {
	case strings.EqualFold(h.Status, "Active"):
		report.Status, report.MissingShards = protocols.Active, h.Shards.Owned-h.Shards.Status.Ready
	case strings.EqualFold(h.Status, "Standby"):
		report.Status = protocols.Candidate
	}
	return report
}

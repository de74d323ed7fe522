package nodeapi

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"

	"github.com/walrusd/walrusd/protocols"
)

// kind is one of production's typed errors.
type kind struct {
	code           int
	status, reason string
}

func (k kind) Error() string { return k.reason }

func precondition(reason string) kind {
	return kind{http.StatusBadRequest, "FAILED_PRECONDITION", reason}
}
func invalid(reason string) kind { return kind{http.StatusBadRequest, "INVALID_ARGUMENT", reason} }

// The errors of a Service that package protocols has no reason for.
var (
	ErrMetadataFirst error = errMetadataFirst
	ErrSaturated     error = errSaturated
)

var (
	errShardNotAssigned = precondition("SHARD_NOT_ASSIGNED")
	errMetadataFirst    = precondition("METADATA_NOT_FOUND")
	errSaturated        = precondition("CACHE_SATURATED")
	errNotRegistered    = precondition("NOT_REGISTERED")
	errMissingSlivers   = precondition("MISSING_SLIVERS")
	errInvalidBlob      = precondition("INVALID_BLOB")
	errNoSuchSymbols    = precondition("SYMBOL_NOT_PRESENT_AT_SHARDS")
	errNoSymbols        = precondition("NO_SYMBOLS_SPECIFIED")
	errNoTargets        = precondition("NO_TARGET_SLIVERS_SPECIFIED")

	errInvalidMetadata = invalid("INVALID_METADATA")
	errInvalidSliver   = invalid("INVALID_SLIVER")
	errIndexMismatch   = invalid("SLIVER_INDEX_MISMATCH")
	errIndexRange      = invalid("INDEX_OUT_OF_RANGE")
	errUndecodable     = invalid("INVALID_CONTENT_TYPE")
	errInvalidProof    = invalid("INVALID_PROOF")
	errSymbolRange     = invalid("RECOVERY_SYMBOL_OUT_OF_RANGE")
	errInvalidEpoch    = invalid("INVALID_EPOCH")
	errBadSignature    = invalid("MESSAGE_VERIFICATION_FAILED")
	errTooManySlivers  = invalid("SLIVER_COUNT_EXCEEDS_LIMIT")

	errUnauthorized = kind{http.StatusForbidden, "PERMISSION_DENIED", "REQUEST_UNAUTHORIZED"}
	errNoMetadata   = kind{http.StatusNotFound, "NOT_FOUND", "METADATA_NOT_FOUND"}
	errNoSliver     = kind{http.StatusNotFound, "NOT_FOUND", "SLIVER_NOT_FOUND"}
	errBlocked      = kind{http.StatusUnavailableForLegalReasons, "UNAVAILABLE_FOR_LEGAL_REASONS", "FORBIDDEN_BLOB"}
	errInternal     = kind{http.StatusInternalServerError, "INTERNAL", "INTERNAL_ERROR"}
	errUnavailable  = kind{http.StatusServiceUnavailable, "UNAVAILABLE", "UNAVAILABLE"}

	// These have no status, and are sent as plain text.
	errBadRequest = kind{code: http.StatusBadRequest, reason: "BAD_REQUEST"}
	errNoKey      = kind{code: http.StatusUnauthorized, reason: "UNAUTHENTICATED"}
	errTooLarge   = kind{code: http.StatusRequestEntityTooLarge, reason: "TOO_LARGE"}
)

// ReasonOf returns the reason of one of the API's own errors, and "" for any other.
func ReasonOf(err error) string {
	k, _ := errors.AsType[kind](err)
	return k.reason
}

// pairing is a refusal of the libp2p protocols, with the API's error for it.
type pairing struct {
	reason protocols.Reason
	kind   kind
}

// pairings translates both ways. The first match counts.
var pairings = []pairing{
	{protocols.NotRegistered, errNotRegistered},
	{protocols.NotHeld, errMissingSlivers},
	{protocols.NotHeld, errNoSuchSymbols},
	{protocols.NotHeld, errMetadataFirst},
	{protocols.NotHeld, errShardNotAssigned},
	{protocols.NotAMember, errShardNotAssigned},
	{protocols.InvalidBlob, errInvalidBlob},
	{protocols.Blocked, errBlocked},
	{protocols.WrongMetadata, errInvalidMetadata},
	{protocols.WrongSliver, errInvalidSliver},
	{protocols.BadProof, errInvalidProof},
	{protocols.Busy, errUnavailable},
	{protocols.Busy, errSaturated},
	{protocols.ChainUnavailable, errUnavailable},
	{protocols.WrongEpoch, errUnavailable},
	{protocols.RequestTooLarge, errTooLarge},
	{protocols.NoSpace, errInternal},
}

// epochError is errInvalidEpoch with the two epochs, by which the caller decides whether to wait.
type epochError struct {
	Request uint32 `json:"request_epoch"`
	Server  uint32 `json:"server_epoch"`
}

func (e epochError) Error() string {
	return fmt.Sprintf("the request is for epoch %d, and this node is in epoch %d", e.Request, e.Server)
}

func (epochError) Unwrap() error { return errInvalidEpoch }

// asRead turns each reason for not having something into notFound, as production's reads do.
func asRead(err error, notFound kind) error {
	for _, reason := range []protocols.Reason{protocols.NotRegistered, protocols.InvalidBlob, protocols.NotHeld} {
		if errors.Is(err, reason) {
			return fmt.Errorf("%w: %s", notFound, err.Error())
		}
	}
	return err
}

type errorReply struct {
	Error struct {
		Status  string        `json:"status"`
		Code    int           `json:"code"`
		Message string        `json:"message"`
		Details []errorDetail `json:"details"`
	} `json:"error"`
}

type errorDetail struct {
	Type     string          `json:"@type"`
	Reason   string          `json:"reason"`
	Domain   string          `json:"domain"`
	Metadata json.RawMessage `json:"metadata"`
}

// fullMetadata marks the internal error of a node that has no room, for which production has no reason.
const fullMetadata = `{"cause":"NO_SPACE"}`

// writeError sends err, and reports whether it is of a known kind.
func writeError(w http.ResponseWriter, err error) (known bool) {
	k, known := errors.AsType[kind](err)
	if i := slices.IndexFunc(pairings, func(p pairing) bool { return errors.Is(err, p.reason) }); !known && i >= 0 {
		k, known = pairings[i].kind, true
	}
	message := err.Error()
	if !known {
		k, message = errInternal, "an internal error occurred; the node's log has the cause"
	}
	if k.status == "" {
		http.Error(w, message, k.code)
		return known
	}
	detail := errorDetail{Type: "ErrorInfo", Reason: k.reason, Domain: "storage.walrus.space", Metadata: []byte("{}")}
	if k.code >= http.StatusInternalServerError {
		detail.Domain = "global"
	}
	if epochs, ok := errors.AsType[epochError](err); ok {
		detail.Metadata, _ = json.Marshal(epochs) // two numbers always encode
	} else if errors.Is(err, protocols.NoSpace) {
		detail.Metadata = []byte(fullMetadata)
	}
	var reply errorReply
	reply.Error.Status, reply.Error.Code, reply.Error.Message, reply.Error.Details = k.status, k.code, message, []errorDetail{detail}
	writeJSON(w, k.code, reply)
	return known
}

// parseError returns the refusal that a reply with that status and body stands for.
func parseError(code int, body []byte) *protocols.Refusal {
	var reply errorReply
	var detail errorDetail
	if json.Unmarshal(body, &reply) == nil && len(reply.Error.Details) > 0 {
		detail = reply.Error.Details[0]
	}
	reason := protocols.Malformed
	switch i := slices.IndexFunc(pairings, func(p pairing) bool { return p.kind.reason == detail.Reason }); {
	case string(detail.Metadata) == fullMetadata:
		reason = protocols.NoSpace
	case code >= http.StatusInternalServerError, code == http.StatusTooManyRequests:
		reason = protocols.Busy // production's clients try these again
	case code == http.StatusUnavailableForLegalReasons:
		reason = protocols.Blocked
	case code == http.StatusNotFound:
		reason = protocols.NotHeld
	case i >= 0:
		reason = pairings[i].reason
	}
	return protocols.Refuse(reason, "HTTP %d: %.300q", code, cmp.Or(reply.Error.Message, string(body)))
}

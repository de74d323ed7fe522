package gateway

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/codec/quilt"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/protocols"
)

// failure is an error reply. As in Walrus, one with a reason is JSON, and one
// without is plain text.
type failure struct {
	code            int
	reason, message string
	// status and domain, if set, replace the usual ones for the code.
	status, domain string
}

func (f *failure) Error() string { return f.message }

func fail(code int, reason, format string, args ...any) *failure {
	return &failure{code: code, reason: reason, message: fmt.Sprintf(format, args...)}
}

func refuse(code int, format string, args ...any) *failure { return fail(code, "", format, args...) }

// statusClientGone counts in the metrics a caller that hung up. Nobody receives it.
const statusClientGone = 499

var statusNames = map[int]string{
	http.StatusBadRequest:                   "INVALID_ARGUMENT",
	http.StatusUnauthorized:                 "UNAUTHENTICATED",
	http.StatusForbidden:                    "PERMISSION_DENIED",
	http.StatusNotFound:                     "NOT_FOUND",
	http.StatusRequestedRangeNotSatisfiable: "RANGE_NOT_SATISFIABLE",
	http.StatusTooManyRequests:              "RESOURCE_EXHAUSTED",
	http.StatusNotImplemented:               "UNIMPLEMENTED",
	http.StatusUnavailableForLegalReasons:   "UNAVAILABLE_FOR_LEGAL_REASONS",
	http.StatusInternalServerError:          "INTERNAL",
	http.StatusServiceUnavailable:           "UNAVAILABLE",
	http.StatusGatewayTimeout:               "DEADLINE_EXCEEDED",
	http.StatusInsufficientStorage:          "RESOURCE_EXHAUSTED",
}

const (
	reasonTooLarge = "BLOB_TOO_LARGE"
	reasonInternal = "INTERNAL_ERROR"
)

var knownErrors = []struct {
	err    error
	code   int
	reason string
}{
	{client.ErrNotFound, http.StatusNotFound, "BLOB_NOT_FOUND"},
	{client.ErrInconsistent, http.StatusNotFound, "INVALID_BLOB"},
	{client.ErrNoPatch, http.StatusNotFound, "QUILT_PATCH_NOT_FOUND"},
	{quilt.ErrMalformed, http.StatusBadRequest, "INVALID_QUILT"},
	{quilt.ErrBadFiles, http.StatusBadRequest, "MALFORMED_REQUEST"},
	{client.ErrBlocked, http.StatusUnavailableForLegalReasons, "FORBIDDEN_BLOB"},
	{client.ErrNoWallet, http.StatusForbidden, "READ_ONLY"},
	{chain.ErrNotAllowed, http.StatusForbidden, "ACCOUNT_NOT_ALLOWED"},
	{sui.ErrFunds, http.StatusServiceUnavailable, "INSUFFICIENT_FUNDS"},
	{chain.ErrBadEpochs, http.StatusBadRequest, "MALFORMED_REQUEST"},
	{chain.ErrCannotKeep, http.StatusBadRequest, "CANNOT_KEEP"},
	{chain.ErrInvalidBlob, http.StatusInternalServerError, "INVALID_BLOB"},
	{chain.ErrNetworkFull, http.StatusInsufficientStorage, "NETWORK_FULL"},
	{chain.ErrUnavailable, http.StatusServiceUnavailable, "CHAIN_UNAVAILABLE"},
	{chain.ErrExpired, http.StatusGatewayTimeout, "INSUFFICIENT_CONFIRMATIONS"},
}

// classify returns the reply for an error, or nil for an internal one, whose text only goes to the log.
func classify(err error) *failure {
	if f, ok := errors.AsType[*failure](err); ok {
		return f
	}
	if short, ok := errors.AsType[*client.ShortageError](err); ok {
		switch causes := errors.Join(short.Causes()...); {
		case short.What != "confirmations":
			return fail(http.StatusServiceUnavailable, "BLOB_UNAVAILABLE", "%v", err)
		case errors.Is(causes, protocols.NoSpace):
			return fail(http.StatusInsufficientStorage, "NETWORK_FULL", "%v", err)
		}
		return fail(http.StatusGatewayTimeout, "INSUFFICIENT_CONFIRMATIONS", "%v", err)
	}
	if errors.As(err, new(*codec.TooLargeError)) {
		return refuse(http.StatusRequestEntityTooLarge, "%v", err)
	}
	if disk.IsFull(err) {
		return fail(http.StatusInsufficientStorage, "GATEWAY_FULL", "the gateway has no disk space left for its temporary files")
	}
	if errors.As(err, new(*fs.PathError)) && errors.Is(err, fs.ErrPermission) {
		return fail(http.StatusInternalServerError, reasonInternal, "the gateway may not use its own files, as after a start with sudo; what it printed at its start, or `walrusd doctor`, gives the chown")
	}
	for _, known := range knownErrors {
		if errors.Is(err, known.err) {
			return fail(known.code, known.reason, "%v", err)
		}
	}
	return nil
}

type errorReply struct {
	Error errorStatus `json:"error"`
}

type errorStatus struct {
	Status  string        `json:"status"`
	Code    int           `json:"code"`
	Message string        `json:"message"`
	Details []errorDetail `json:"details"`
}

type errorDetail struct {
	Type     string            `json:"@type"`
	Reason   string            `json:"reason,omitempty"`
	Domain   string            `json:"domain,omitempty"`
	Metadata map[string]string `json:"metadata,omitzero"`
	Detail   string            `json:"detail,omitempty"`
}

func writeFailure(w http.ResponseWriter, r *http.Request, err error) {
	if disk.IsFull(err) {
		disk.MakeRoom() // for the next try
	}
	f := classify(err)
	if f == nil && r.Context().Err() != nil {
		w.WriteHeader(statusClientGone)
		return
	}
	details := []errorDetail{{Type: "ErrorInfo", Domain: "daemon.walrus.space", Metadata: map[string]string{}}}
	if f == nil {
		trace := rand.Text()
		log.Errorf("%s %q failed (trace %s): %v", r.Method, r.URL.Path, trace, err)
		f = fail(http.StatusInternalServerError, reasonInternal, "an internal error occurred; the gateway's log has the cause under trace %s", trace)
		details[0].Domain = "global"
		details = append(details, errorDetail{Type: "DebugInfo", Detail: "TraceID: " + trace})
	}
	header := w.Header()
	header.Set("Cache-Control", "no-store")
	switch f.code {
	case http.StatusUnauthorized:
		header.Set("WWW-Authenticate", "Bearer")
	case http.StatusTooManyRequests, http.StatusServiceUnavailable:
		header.Set("Retry-After", "1")
	}
	if f.reason == "" {
		http.Error(w, f.message, f.code)
		return
	}
	details[0].Reason, details[0].Domain = f.reason, cmp.Or(f.domain, details[0].Domain)
	status := cmp.Or(f.status, statusNames[f.code])
	if f.reason == reasonTooLarge {
		status = "SIZE_EXCEEDED"
	}
	writeJSON(w, f.code, errorReply{errorStatus{Status: status, Code: f.code, Message: f.message, Details: details}})
}

func writeJSON(w http.ResponseWriter, code int, reply any) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(code)
	_ = json.NewEncoder(w).Encode(reply) // fails only if the caller has hung up
}

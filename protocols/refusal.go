package protocols

import (
	"fmt"
	"strings"
	"unicode"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// Reason says why a node refused. It is an error itself, so that
// errors.Is(err, NotRegistered) tests for a Refusal with that reason.
type Reason int32

// The reasons. Treat one that is not listed here like Internal.
const (
	Malformed        = Reason(pb.Refusal_MALFORMED)
	FrameTooLarge    = Reason(pb.Refusal_FRAME_TOO_LARGE)
	RequestTooLarge  = Reason(pb.Refusal_REQUEST_TOO_LARGE)
	WrongNetwork     = Reason(pb.Refusal_WRONG_NETWORK)
	Busy             = Reason(pb.Refusal_BUSY)
	Internal         = Reason(pb.Refusal_INTERNAL)
	ChainUnavailable = Reason(pb.Refusal_CHAIN_UNAVAILABLE)
	WrongEpoch       = Reason(pb.Refusal_WRONG_EPOCH)
	NotAMember       = Reason(pb.Refusal_NOT_A_MEMBER)
	NotRegistered    = Reason(pb.Refusal_NOT_REGISTERED)
	NotCertified     = Reason(pb.Refusal_NOT_CERTIFIED)
	InvalidBlob      = Reason(pb.Refusal_INVALID_BLOB)
	Blocked          = Reason(pb.Refusal_BLOCKED)
	WrongMetadata    = Reason(pb.Refusal_WRONG_METADATA)
	WrongSliver      = Reason(pb.Refusal_WRONG_SLIVER)
	NotHeld          = Reason(pb.Refusal_NOT_HELD)
	NoSpace          = Reason(pb.Refusal_NO_SPACE)
	BadCertificate   = Reason(pb.Refusal_BAD_CERTIFICATE)
	BadProof         = Reason(pb.Refusal_BAD_PROOF)
	NoAccess         = Reason(pb.Refusal_NO_ACCESS)
)

// Error returns the reason's name on the wire, such as NOT_REGISTERED.
func (r Reason) Error() string { return pb.Refusal_Reason(r).String() }

// Refusal is a node's reason for not answering. Nothing proves it: a faulty node can send any.
type Refusal struct {
	Reason  Reason
	Message string
	// Event, with reason InvalidBlob, is the event that marked the blob invalid.
	Event chain.EventID
}

// Refuse returns a Refusal with a formatted message.
func Refuse(reason Reason, format string, args ...any) *Refusal {
	return &Refusal{Reason: reason, Message: fmt.Sprintf(format, args...)}
}

func (r *Refusal) Error() string { return r.Reason.Error() + ": " + r.Message }

func (r *Refusal) Unwrap() error { return r.Reason }

const maxRefusalMessage = 500

func (r *Refusal) toWire() *pb.Refusal {
	m := &pb.Refusal{Reason: pb.Refusal_Reason(r.Reason), Message: printable(r.Message)}
	if r.Reason == InvalidBlob {
		m.Event = eventToWire(r.Event)
	}
	return m
}

func refusalFromWire(m *pb.Refusal) *Refusal {
	return &Refusal{Reason: Reason(m.GetReason()), Message: printable(m.GetMessage()), Event: eventFromWire(m.GetEvent())}
}

// printable makes a peer's text safe to log and to print on a terminal.
func printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsPrint(r) {
			return r
		}
		return ' '
	}, s[:min(len(s), maxRefusalMessage)])
}

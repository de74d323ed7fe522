package rules

import (
	"errors"
	"fmt"
	"strings"
	"unicode"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// Refusals that only the embedded ledger makes.
var (
	ErrMalformed    = errors.New("malformed request")
	ErrWrongNetwork = errors.New("another network")
	ErrStale        = errors.New("the transaction's anchor is not recent")
	ErrBadStake     = errors.New("bad stake")
)

const maxMessage = 2000

var sentinels = [...]error{
	pb.Code_MALFORMED:         ErrMalformed,
	pb.Code_UNAVAILABLE:       chain.ErrUnavailable,
	pb.Code_WRONG_NETWORK:     ErrWrongNetwork,
	pb.Code_STALE:             ErrStale,
	pb.Code_PRUNED:            chain.ErrPruned,
	pb.Code_NOT_ALLOWED:       chain.ErrNotAllowed,
	pb.Code_NO_OBJECT:         chain.ErrNoObject,
	pb.Code_NOT_OWNER:         chain.ErrNotOwner,
	pb.Code_BAD_CERTIFICATE:   chain.ErrBadCertificate,
	pb.Code_UNDERWEIGHT:       chain.ErrUnderweight,
	pb.Code_WRONG_EPOCH:       chain.ErrWrongEpoch,
	pb.Code_ALREADY_CERTIFIED: chain.ErrAlreadyCertified,
	pb.Code_NOT_CERTIFIED:     chain.ErrNotCertified,
	pb.Code_NOT_DELETABLE:     chain.ErrNotDeletable,
	pb.Code_EXPIRED:           chain.ErrExpired,
	pb.Code_INVALID_BLOB:      chain.ErrInvalidBlob,
	pb.Code_BLOB_ID_MISMATCH:  chain.ErrBlobIDMismatch,
	pb.Code_BAD_EPOCHS:        chain.ErrBadEpochs,
	pb.Code_BAD_SIZE:          chain.ErrBadSize,
	pb.Code_STORAGE_TOO_SMALL: chain.ErrStorageTooSmall,
	pb.Code_NETWORK_FULL:      chain.ErrNetworkFull,
	pb.Code_NOT_MEMBER:        chain.ErrNotMember,
	pb.Code_CHANGE_UNDER_WAY:  chain.ErrChangeUnderWay,
	pb.Code_BAD_STAKE:         ErrBadStake,
	pb.Code_CANNOT_KEEP:       chain.ErrCannotKeep,
	pb.Code_NO_ATTRIBUTES:     chain.ErrNoAttributes,
	pb.Code_BAD_ATTRIBUTES:    chain.ErrBadAttributes,
}

// CodeOf returns the wire code of err. A failure that is no refusal, such as an
// I/O error, is UNAVAILABLE.
func CodeOf(err error) pb.Code {
	if err == nil {
		return pb.Code_OK
	}
	for code, sentinel := range sentinels {
		if sentinel != nil && errors.Is(err, sentinel) {
			return pb.Code(code)
		}
	}
	return pb.Code_UNAVAILABLE
}

// Refusal puts err on the wire.
func Refusal(err error) *pb.Response {
	return &pb.Response{Code: CodeOf(err), Message: printable(err.Error())}
}

// ErrorOf is the inverse of Refusal. It is nil for OK.
func ErrorOf(code pb.Code, message string) error {
	if code == pb.Code_OK {
		return nil
	}
	message = printable(message)
	if code < 0 || int(code) >= len(sentinels) {
		return fmt.Errorf("refused with unknown code %d: %s", code, message)
	}
	sentinel := sentinels[code]
	rest, ok := strings.CutPrefix(message, sentinel.Error())
	if !ok && rest != "" {
		rest = ": " + rest
	}
	return fmt.Errorf("%w%s", sentinel, rest)
}

// printable makes text safe for a protobuf string and for a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) {
			return ' '
		}
		return r
	}, strings.ToValidUTF8(text[:min(len(text), maxMessage)], "?"))
}

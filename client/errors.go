package client

import (
	"errors"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/internal/ownership"
	"github.com/walrusd/walrusd/protocols"
)

var (
	// ErrNotFound means that no certified blob has this ID.
	ErrNotFound = errors.New("blob not found")
	// ErrInconsistent means that the blob's writer encoded it wrongly. Every
	// reader gets this error, whichever nodes it asks.
	ErrInconsistent = errors.New("the blob is inconsistent")
	// ErrBlocked means that the nodes' operators refuse this blob.
	ErrBlocked = errors.New("the blob is blocked")
	// ErrBadRange means that a range does not lie within the blob.
	ErrBadRange = errors.New("the range is not within the blob")
	// ErrNoWallet means that a client without a wallet was asked to write.
	ErrNoWallet = errors.New("this client has no wallet, so it can only read")
)

// InvalidError is ErrInconsistent once the chain has recorded it.
type InvalidError struct {
	ID    codec.BlobID
	Event chain.EventID
}

func (e *InvalidError) Error() string {
	return fmt.Sprintf("%v: transaction %s marked %s invalid, and the nodes have dropped it", ErrInconsistent, e.Event.Transaction, e.ID)
}

// Unwrap returns ErrInconsistent.
func (e *InvalidError) Unwrap() error { return ErrInconsistent }

// ShortageError says that too few shards answered. It is worth trying again
// once more nodes are up, or have room.
type ShortageError struct {
	// What was wanted: "confirmations", "metadata", "slivers" or "status".
	What             string
	Answered, Needed int

	causes gather.Causes
}

func (e *ShortageError) Error() string {
	text := fmt.Sprintf("too few shards for the %s: %d answered and %d are needed; %s", e.What, e.Answered, e.Needed, e.advice())
	if causes := e.causes.String(); causes != "" {
		text += " (" + causes + ")"
	}
	return text
}

// advice names the remedy, which depends on whether the members are full, refuse or are down.
func (e *ShortageError) advice() string {
	full, refused := 0, 0
	for _, cause := range e.Causes() {
		if errors.Is(cause, protocols.NoSpace) {
			full++
		}
		if refusal, ok := errors.AsType[*protocols.Refusal](cause); ok && refusal.Message == ownership.Refusal {
			return "a node may not use its own files, as after a start with sudo: `walrusd doctor` on its machine gives the chown that mends it"
		} else if ok {
			refused++
		}
	}
	text := "1 node is full: raise its --capacity or free space on its disk"
	switch {
	case full == 0 && refused > 0 && refused == len(e.Causes()):
		return "nodes answer but refuse, and `walrus health` shows how they are"
	case full == 0:
		return "see which nodes are down with `walrus health`"
	case full > 1:
		text = fmt.Sprintf("%d nodes are full: raise their --capacity or free space on their disks", full)
	}
	if full < len(e.Causes()) {
		return text + "; others failed too, and `walrus health` shows them all"
	}
	return text + "; `walrus health` shows which"
}

// Causes returns the errors of some of the members that did not count. A member that answered and refused
// gives a *protocols.Refusal, which is its own claim and has not been verified.
func (e *ShortageError) Causes() []error { return e.causes.Errors() }

// publicError turns an error of package gather into one of this package.
func publicError(id codec.BlobID, err error) error {
	if short, ok := errors.AsType[*gather.Shortage](err); ok {
		return &ShortageError{What: short.What, Answered: short.Answered, Needed: short.Needed, causes: short.Causes}
	}
	switch refusal, ok := errors.AsType[*protocols.Refusal](err); {
	case !ok:
	case refusal.Reason == protocols.InvalidBlob:
		return &InvalidError{ID: id, Event: refusal.Event}
	case refusal.Reason == protocols.Blocked:
		return fmt.Errorf("%w: %s is on the nodes' block lists", ErrBlocked, id)
	case refusal.Reason == protocols.NotCertified:
		return fmt.Errorf("%w: %s was never certified on this network, or has expired or been deleted", ErrNotFound, id)
	}
	return err
}

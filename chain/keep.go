package chain

import (
	"context"
	"errors"
	"fmt"
)

// KeepingRules is the first State.Rules under which blobs can be kept.
const KeepingRules = 2

// ErrCannotKeep means that the network does not renew blobs by itself.
var ErrCannotKeep = errors.New("this network cannot keep blobs")

// Keeper is an Account that can have the chain renew a blob object at every epoch change, even while the
// owner is offline. See State.CanKeep.
type Keeper interface {
	// SetKept starts or ends the renewals of a certified object. When they end,
	// it has State.MaxEpochsAhead epochs left. Repeating a call is no error.
	SetKept(ctx context.Context, object ObjectID, kept bool) (Blob, Receipt, error)
	// CertifyKept is Certify and SetKept in one transaction.
	CertifyKept(ctx context.Context, object ObjectID, c Certificate) (Blob, Receipt, error)
}

// CanKeep returns nil if the network can keep blobs, and otherwise ErrCannotKeep
// with what to do instead.
func (s *State) CanKeep() error {
	switch {
	case s.Rules >= KeepingRules:
		return nil
	case s.Rules == 0:
		return fmt.Errorf("%w: on Sui storage is paid for by the epoch, so run `walrus extend` on each blob before it expires; `walrus list-blobs` says when", ErrCannotKeep)
	}
	return fmt.Errorf("%w until its founder runs `walrus upgrade-network`; then run `walrus keep --all`. Meanwhile run `walrus extend --all` before they expire; `walrus list-blobs` says when", ErrCannotKeep)
}

package chain

import (
	"context"
	"time"
)

// Tip is what a transaction gave an upload relay.
type Tip struct {
	// Input is the transaction's first input if that is pure bytes, and otherwise nil. It names the upload.
	Input []byte
	// Received is the MIST by which the address's SUI balance grew.
	Received uint64
	// Time is that of the transaction's checkpoint.
	Time time.Time
}

// TipReader is a Reader of a chain on which relays can be tipped.
type TipReader interface {
	// Tip returns what a transaction gave an address. It waits briefly for a transaction that is not yet in a
	// checkpoint. The error is ErrNoObject if the transaction is unknown or has failed.
	Tip(ctx context.Context, transaction Digest, to Address) (Tip, error)
}

// TipPayer is an Account that can tip a relay.
type TipPayer interface {
	// PayTip sends MIST to an address, in a transaction whose first input is input.
	PayTip(ctx context.Context, to Address, mist uint64, input [72]byte) (Receipt, error)
}

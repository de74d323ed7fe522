package chain

import "errors"

// Control planes wrap these errors with the particulars and the remedy. Test
// for them with errors.Is, which also works on an error that came from a peer.
var (
	// ErrUnavailable means the chain could not be reached. A transaction that
	// fails with it may still have been executed.
	ErrUnavailable = errors.New("the chain is unavailable")
	// ErrPruned means that the chain no longer stores the events asked for; see Snapshotter.
	ErrPruned = errors.New("events are no longer kept")
	// ErrForked means that the chain has two histories. Events wraps it together
	// with ErrPruned for a cursor that it knows to be from another history.
	ErrForked = errors.New("the ledger has forked")
	// ErrNotAllowed means the sender may not make this transaction.
	ErrNotAllowed = errors.New("not allowed")
	// ErrNoAccess means that the network is closed to the caller; see State.Closed. Such an error is also ErrNotAllowed.
	ErrNoAccess = errors.New("this network is closed")
	// ErrNoObject means there is no such blob object or reservation.
	ErrNoObject = errors.New("no such object")
	// ErrNotOwner means the object belongs to another account.
	ErrNotOwner = errors.New("the object belongs to another account")

	// ErrBadCertificate means a forged signature, a bad signer bitmap, or a
	// message about something else.
	ErrBadCertificate = errors.New("bad certificate")
	// ErrUnderweight means a certificate's signers hold too few shards.
	ErrUnderweight = errors.New("underweight certificate")
	// ErrWrongEpoch means a certificate or signal is not of the current epoch.
	ErrWrongEpoch = errors.New("wrong epoch")

	// ErrAlreadyCertified means the object was certified before. A caller that is retrying can take it as success.
	ErrAlreadyCertified = errors.New("the blob object is already certified")
	// ErrNotCertified means only a certified blob can be extended.
	ErrNotCertified = errors.New("the blob object is not certified")
	// ErrNotDeletable means the blob was registered as permanent.
	ErrNotDeletable = errors.New("the blob object is permanent")
	// ErrExpired means the object's end epoch has come.
	ErrExpired = errors.New("the storage has expired")
	// ErrInvalidBlob means the blob ID was proved to be badly encoded.
	ErrInvalidBlob = errors.New("the blob is marked invalid")
	// ErrBlobIDMismatch means a registration's root and size do not give its blob ID.
	ErrBlobIDMismatch = errors.New("the blob ID does not match the root hash and size")

	// ErrBadEpochs means a lifetime of zero, or one beyond State.MaxEpochsAhead.
	ErrBadEpochs = errors.New("bad number of epochs")
	// ErrBadSize means a reservation of zero bytes, or a blob too large to encode.
	ErrBadSize = errors.New("bad size")
	// ErrStorageTooSmall means a reservation cannot hold the encoded blob.
	ErrStorageTooSmall = errors.New("the reservation is too small")
	// ErrNetworkFull means the committee cannot hold the reservation.
	ErrNetworkFull = errors.New("the network is full")

	// ErrNotMember means the node is not in the committee, or not known at all.
	ErrNotMember = errors.New("not a member")
	// ErrChangeUnderWay means the last epoch change is not done.
	ErrChangeUnderWay = errors.New("an epoch change is under way")
)

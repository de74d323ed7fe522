package move

import (
	"fmt"

	"github.com/walrusd/walrusd/chain"
)

// Abort is a contract's refusal. As an error it is a sentence, and wraps the
// matching error of package chain, if there is one.
type Abort struct {
	Module string
	Code   uint64
}

// Aborts that callers act on.
var (
	ErrAbortBlobID      = Abort{"blob", 6}
	ErrAbortEpochState  = Abort{"staking_inner", 0}
	ErrAbortSyncedTwice = Abort{"staking_inner", 2}
	ErrAbortNoCommittee = Abort{"staking_inner", 6}
)

type meaning struct {
	kind error
	text string
	// outdated says that the transaction was built on a state that has since changed.
	outdated bool
}

var meanings = map[Abort]meaning{
	{"bls_aggregate", 0}: {kind: chain.ErrBadCertificate, text: "it names signers that the committee does not have"},
	{"bls_aggregate", 1}: {kind: chain.ErrBadCertificate, text: "the signature is not that of the members it names"},
	{"bls_aggregate", 2}: {kind: chain.ErrUnderweight, text: "its signers hold too few shards; collect more signatures"},

	{"messages", 0}: {kind: chain.ErrBadCertificate, text: "its message is not a Walrus message"},
	{"messages", 1}: {kind: chain.ErrWrongEpoch, text: "the certificate is not of the current epoch; collect signatures again"},
	{"messages", 2}: {kind: chain.ErrBadCertificate, text: "its message is of another kind"},
	{"messages", 3}: {kind: chain.ErrBadCertificate, text: "its message is of an unknown version"},
	{"messages", 4}: {kind: chain.ErrBadCertificate, text: "its message is neither about a permanent nor about a deletable blob"},

	{"blob", 0}:    {kind: chain.ErrNotCertified, text: "store the blob first"},
	{"blob", 1}:    {kind: chain.ErrNotDeletable, text: "it stays until its end epoch"},
	{"blob", 2}:    {kind: chain.ErrExpired, text: "the current epoch is outside its term; buy new storage"},
	{"blob", 3}:    {kind: chain.ErrStorageTooSmall, text: "it must hold the blob's encoded size"},
	{"blob", 5}:    {kind: chain.ErrAlreadyCertified, text: "nothing is left to do"},
	ErrAbortBlobID: {kind: chain.ErrBlobIDMismatch, text: "encode the blob again"},
	{"blob", 8}:    {kind: chain.ErrBadAttributes, text: "the object has none to remove"},
	{"blob", 9}:    {kind: chain.ErrBadCertificate, text: "it confirms a deletable blob for a permanent object, or the reverse"},
	{"blob", 10}:   {kind: chain.ErrBadCertificate, text: "it confirms another blob object"},

	{"system_state_inner", 1}:  {kind: chain.ErrNetworkFull, text: "ask for less, or wait for storage to expire"},
	{"system_state_inner", 2}:  {kind: chain.ErrBadEpochs, text: "storage must last at least one epoch, and end within the network's limit"},
	{"system_state_inner", 11}: {kind: chain.ErrBadSize, text: "a reservation cannot be empty"},
	{"encoding", 0}:            {text: "the contracts do not know this encoding"},

	ErrAbortEpochState:   {text: "this step of the epoch change is not due, or someone else has made it"},
	{"staking_inner", 1}: {kind: chain.ErrWrongEpoch, text: "shards can be signalled only for the current epoch"},
	ErrAbortSyncedTwice:  {text: "the node has already signalled its shards in this epoch"},
	{"staking_inner", 3}: {text: "no node has stake, so there can be no committee; stake with one"},
	{"staking_inner", 4}: {kind: chain.ErrNotMember, text: "the node has no shards in this epoch"},
	ErrAbortNoCommittee:  {text: "no next committee is selected: voting has not ended, or someone else has changed the epoch"},

	{"staking_pool", 4}:  {text: "the proof of the BLS key is not for this sender and epoch; try again", outdated: true},
	{"staking_pool", 6}:  {text: "the node is withdrawing, and takes no stake"},
	{"staking_pool", 7}:  {text: "the stake must be at least 1 WAL"},
	{"staking_pool", 14}: {text: "the commission must be at most 10000 basis points"},
	{"staking_pool", 16}: {text: "the node's addresses take more than 259 bytes; list fewer"},
	{"staking_pool", 17}: {text: "the node's name takes more than 100 bytes; shorten it"},
	{"storage_node", 0}:  {text: "the node's network key must be 33 bytes long"},
	{"staked_wal", 7}:    {text: "the stake must be at least 1 WAL"},

	{"wal_exchange", 0}: {text: "the exchange has too little WAL; ask for less, or use another"},

	{"system", 1}:  {text: "the contracts were upgraded meanwhile; try again", outdated: true},
	{"staking", 1}: {text: "the contracts were upgraded meanwhile; try again", outdated: true},
	{"balance", 0}: {text: "the price fell meanwhile; try again", outdated: true},
	{"balance", 2}: {text: "the price rose meanwhile; try again", outdated: true},
}

func (a Abort) Error() string {
	m, known := meanings[a]
	switch {
	case !known:
		return fmt.Sprintf("the contracts refused with code %d of module %s, which this program does not know", a.Code, a.Module)
	case m.kind != nil:
		return fmt.Sprintf("%v: %s (Move abort %d in %s)", m.kind, m.text, a.Code, a.Module)
	}
	return fmt.Sprintf("%s (Move abort %d in %s)", m.text, a.Code, a.Module)
}

func (a Abort) Unwrap() error { return meanings[a].kind }

// Outdated reports whether the same request may succeed when built on a newer state.
func (a Abort) Outdated() bool { return meanings[a].outdated }

package protocols

import "github.com/walrusd/walrusd/chain"

// NodeStatus is where a node stands in its network.
type NodeStatus string

// The statuses of a node.
const (
	// Starting: it has not read the chain yet.
	Starting NodeStatus = "starting"
	// Candidate: it follows the chain and has no shards yet.
	Candidate NodeStatus = "candidate"
	// Syncing: it is catching up with the chain, or taking over its shards.
	Syncing NodeStatus = "syncing"
	// Active: it has caught up and has taken over its shards.
	Active NodeStatus = "active"
	// Retired: it has left the committee.
	Retired NodeStatus = "retired"
)

// Health is a node's report on itself, also served as GET /v1/health.
type Health struct {
	PeerID string `json:"peerId"`
	Name   string `json:"name"`
	// Addrs are dialable, and each ends in /p2p/ and the peer ID.
	Addrs        []string    `json:"addrs"`
	Reachability string      `json:"reachability"`
	Version      string      `json:"version"`
	UptimeSecs   int64       `json:"uptimeSecs"`
	Network      string      `json:"network"`
	Epoch        chain.Epoch `json:"epoch"`
	Status       NodeStatus  `json:"status"`
	Shards       int         `json:"shards"`
	// LeavingShards are those that the node still keeps for their new owners.
	LeavingShards int   `json:"leavingShards"`
	Blobs         int64 `json:"blobs"`
	// MissingBlobs counts the certified blobs of which the node lacks something.
	MissingBlobs int           `json:"missingBlobs"`
	Healing      HealingHealth `json:"healing"`
	Disk         DiskHealth    `json:"disk"`
	Chain        ChainHealth   `json:"chain"`

	// Nodes of the first release send none of the fields below.

	// MissingShards counts the node's shards in which it lacks a sliver of some certified blob. If
	// it is zero though MissingBlobs is not, the node did not count them: assume all its shards.
	MissingShards int `json:"missingShards,omitzero"`
	// UnreadableBlobs counts the missing blobs that the node's last attempt could
	// not read from the network either.
	UnreadableBlobs int64          `json:"unreadableBlobs,omitzero"`
	SetAside        SetAsideHealth `json:"setAside,omitzero"`
	Expiring        ExpiringHealth `json:"expiring,omitzero"`
	// Warnings are problems that need the operator. Each says what to do.
	Warnings []string `json:"warnings,omitzero"`
}

// SetAsideHealth counts the bytes that the node keeps though it cannot use them
// for its own shards. They may be the last copy.
type SetAsideHealth struct {
	// Blobs counts the blobs with any such bytes, and Bytes is the sum of the three kinds below.
	Blobs int64 `json:"blobs"`
	Bytes int64 `json:"bytes"`
	// UnlistedBlobs are those that the chain stopped listing without an event that
	// says why, as when a ledger is replaced. UnlistedBytes is their size here.
	UnlistedBlobs int64 `json:"unlistedBlobs"`
	UnlistedBytes int64 `json:"unlistedBytes"`
	// LeavingBytes belong to shards whose new owners have not confirmed the blob.
	LeavingBytes int64 `json:"leavingBytes"`
	// UnreadableBytes failed their last read from the disk.
	UnreadableBytes int64 `json:"unreadableBytes"`
}

// ExpiryHorizon is how many epoch changes ExpiringHealth looks ahead.
const ExpiryHorizon = 7

// ExpiringHealth counts the certified blobs that expire within the next ExpiryHorizon epoch
// changes, unless they are extended or kept.
type ExpiringHealth struct {
	Blobs int64 `json:"blobs"`
	// Bytes is the sum of their unencoded sizes.
	Bytes int64 `json:"bytes"`
	// FirstEpoch is the earliest end epoch among them.
	FirstEpoch chain.Epoch `json:"firstEpoch"`
}

// HealingHealth shows healing, shard transfer and scrubbing. Its counts are
// since the node started.
type HealingHealth struct {
	HealedBlobs    int64 `json:"healedBlobs"`
	HealedBytes    int64 `json:"healedBytes"`
	DamagedSlivers int64 `json:"damagedSlivers"`
	ScrubbedBytes  int64 `json:"scrubbedBytes"`
	// Next lists the first few of the missing blobs.
	Next []MissingBlob `json:"next"`
}

// MissingBlob is a blob that waits to be healed.
type MissingBlob struct {
	BlobID   string `json:"blobId"`
	Slivers  int    `json:"slivers"`
	Attempts int    `json:"attempts"`
	// Lost says that the members together hold too little to recover it.
	Lost bool `json:"lost"`
	// Unreadable says that too few of its slivers could be reached at the last attempt.
	Unreadable bool `json:"unreadable,omitzero"`
}

// DiskHealth shows the use of the data directory, in bytes.
type DiskHealth struct {
	StoredBytes int64 `json:"storedBytes"`
	FileBytes   int64 `json:"fileBytes"`
	FreeBytes   int64 `json:"freeBytes"`
	// Capacity is zero when the operator set none.
	Capacity int64 `json:"capacity"`
	// Full says that the node has lately had no room for slivers that it should hold.
	Full bool `json:"full,omitzero"`
}

// ChainHealth shows how the node follows the control plane.
type ChainHealth struct {
	Checkpoint uint64 `json:"checkpoint"`
	// Error says why the node cannot follow, or cannot tell whether it is behind.
	Error string `json:"error,omitempty"`
	// Fork, unless empty, says that the ledger has forked, and how to recover safely.
	Fork string `json:"fork,omitempty"`
	// Digest is that of a private network's state as the node has it. Nodes that are in step have the same.
	Digest string `json:"digest,omitempty"`
	// Voter says that the node orders a private network's entries, alone or with others. VotersMissing
	// counts the other voters that it is not connected to, and CannotVote says why it does not vote now.
	Voter         bool   `json:"voter,omitempty"`
	VotersMissing int    `json:"votersMissing,omitempty"`
	CannotVote    string `json:"cannotVote,omitempty"`
}

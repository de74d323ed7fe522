// Package protocols is both ends of the three Walrus stream protocols, and the
// two gossip topics. It moves and bounds bytes; whether a sliver or a signature
// in a reply is right is for the caller to check.
//
// Client calls nodes, Serve answers for a Service, and JoinGossip joins the
// topics. Applications that only store and read blobs want package client.
// docs/protocols.md is the wire reference.
package protocols

//go:generate protoc --go_out=internal/pb --go_opt=paths=source_relative walrus.proto

import (
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/protocol"
)

var log = logging.Logger("walrus/protocols")

// The stream protocols.
const (
	SliverProtocol   protocol.ID = "/walrus/sliver/1"
	SymbolProtocol   protocol.ID = "/walrus/symbol/1"
	MetadataProtocol protocol.ID = "/walrus/metadata/1"
)

// MaxItems is the longest list that one request may carry.
const MaxItems = 512

const (
	// frameAllowance is the room in a frame besides what grows with the shard count.
	frameAllowance = 64 << 10
	// receiveChunk is how many raw bytes a caller buffers for one stream, unless
	// a single sliver is larger.
	receiveChunk = 2 << 20
	// receiveMemory is the same for all of a client's streams together.
	receiveMemory = 40 << 20

	// heartbeat is how often a node at work says so, and replyTimeout how long a
	// caller waits without hearing even that. So a dead node is noticed soon, and
	// a loaded one is not taken for dead.
	heartbeat    = 2 * time.Second
	replyTimeout = 10 * time.Second
	// workingTimeout ends a call on which nothing but heartbeats has moved.
	workingTimeout = 90 * time.Second
	// requestTimeout is how long a node waits for the request frame to begin.
	requestTimeout = 10 * time.Second
	// idleTimeout is the time allowed for each 64 KiB. It is long because a home
	// uplink is shared among the streams to a whole committee.
	idleTimeout = time.Minute
)

// maxFrame returns the frame limit: room for the metadata and a proof's
// indexes, or for a full list of items with two shard sets each.
func maxFrame(shards int) int {
	return frameAllowance + max(68*shards, MaxItems*2*((shards+7)/8))
}

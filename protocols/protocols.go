// Package protocols is both ends of the three Walrus stream protocols, and the two gossip topics.
// It moves bytes and bounds their size. Whether a sliver or a signature in a reply is right is for
// the caller to check. Applications that only store and read blobs want package client.
//
// Start reading at [Service], which lists what a node answers. A request goes from a method of
// [Client] through call.go to the node, where server.go reads it and handler.go calls the Service.
// [JoinGossip] joins the topics. docs/protocols.md is the wire reference.
//
// # Adding an operation
//
//  1. In walrus.proto, add a field to Request's body, and one to Reply's if no reply fits. Run go
//     generate. Never change or reuse a released field.
//  2. In server.go, assign the request to a stream protocol in protocolOf.
//  3. Declare the node's method in an optional interface like [HoldingService], because Service
//     is released and a new method would break its implementations.
//  4. Add a case to handler.answer that checks the request, calls that method and sends the reply.
//  5. Add a method to Client, built on ask (one reply), list (replies for each item) or offer (an
//     upload). It must bound what it accepts. Older nodes refuse the request as [Malformed].
//  6. Implement the node's answer in node/internal/serve, and assert there that it has the interface.
//  7. Add the call to the Member interface of internal/gather, through which callers reach
//     members, and to its implementations.
//  8. Add the call to exchanges in wire_test.go, record it with go test -record, and describe it
//     in docs/protocols.md.
//
// holdings.go has steps 3 to 5 for one operation.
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

	// heartbeat is how often a node sends Working while it has a request, and replyTimeout is how
	// long a caller waits for any frame. This tells a dead node from a busy one.
	heartbeat    = 2 * time.Second
	replyTimeout = 10 * time.Second
	// workingTimeout ends a call on which nothing but heartbeats has been sent for this long.
	workingTimeout = 90 * time.Second
	// requestTimeout is how long a node waits for the request frame to begin.
	requestTimeout = 10 * time.Second
	// idleTimeout is the time allowed for each 64 KiB. It is long because a home
	// uplink is shared among the streams to a whole committee.
	idleTimeout = time.Minute
)

// maxFrame returns the size limit of a frame. It fits the largest requests: a proof, with 64 bytes
// of metadata and up to 4 of index for each shard, or MaxItems items with two shard sets each.
func maxFrame(shards int) int {
	return frameAllowance + max(68*shards, MaxItems*2*((shards+7)/8))
}

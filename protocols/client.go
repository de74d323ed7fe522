package protocols

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/spill"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// ClientConfig describes the network that a Client calls.
type ClientConfig struct {
	Network chain.NetworkID
	Shards  int
	// Background marks every request as work that can wait.
	Background bool
	// TempDir is where arriving slivers are buffered when they do not all fit in memory.
	TempDir string
	// Received, if set, is told of the bytes that arrive, framing included.
	Received func(proto protocol.ID, n int)
}

// Client calls the nodes of one network. Each call is one stream, and calls beyond a few to one
// node wait their turn. When a node refuses a request, the error is a *Refusal.
type Client struct {
	transport Transport
	config    ClientConfig
	streams   streamLimiter
	receiver  *spill.Receiver
}

// NewClient returns a client that is safe for concurrent use.
func NewClient(transport Transport, config ClientConfig) *Client {
	return &Client{transport: transport, config: config, receiver: spill.NewReceiver(config.TempDir)}
}

// Put offers a node its slivers and returns its signature on the confirmation. If the node lacks
// some, write is called, and must send them in the order that Upload.Accept describes.
func (c *Client) Put(ctx context.Context, to peer.ID, confirmation chain.Confirmation, meta *codec.Metadata, write func(Wanted, io.Writer) error) (chain.Signature, error) {
	put := &pb.Put{Confirm: confirmToWire(confirmation), Metadata: meta.Bytes()}
	signed, err := c.offer(ctx, to, &pb.Request{Body: &pb.Request_Put{Put: put}}, func(m *pb.Proceed, w io.Writer) (err error) {
		var wanted Wanted
		for axis, bitmap := range [][]byte{m.GetPrimary(), m.GetSecondary()} {
			if wanted[axis], err = codec.ParseShardSet(bitmap, c.config.Shards); err != nil {
				return fmt.Errorf("%w: %w", errProtocol, err)
			}
		}
		return write(wanted, w)
	})
	if err != nil {
		return chain.Signature{}, err
	}
	return signatureOn(confirmation, signed)
}

// Confirm asks a node that already holds its slivers for its signature on the confirmation.
func (c *Client) Confirm(ctx context.Context, to peer.ID, confirmation chain.Confirmation) (chain.Signature, error) {
	reply, err := c.ask(ctx, to, &pb.Request{Body: &pb.Request_Confirm{Confirm: confirmToWire(confirmation)}})
	if err != nil {
		return chain.Signature{}, err
	}
	return signatureOn(confirmation, reply.GetSigned())
}

func signatureOn(c chain.Confirmation, signed *pb.Signed) (chain.Signature, error) {
	if !bytes.Equal(signed.GetMessage(), c.Bytes()) {
		return chain.Signature{}, fmt.Errorf("%w: it signed another message", errProtocol)
	}
	return signatureFromWire(signed.GetSignature())
}

// Announce hands a node a certificate to pass on by gossip.
func (c *Client) Announce(ctx context.Context, to peer.ID, certificate chain.Certificate) error {
	_, err := c.ask(ctx, to, &pb.Request{Body: &pb.Request_Announce{Announce: certificateToWire(certificate)}})
	return err
}

// Disprove hands a node an inconsistency proof and returns its attestation, with Member zero.
func (c *Client) Disprove(ctx context.Context, to peer.ID, meta *codec.Metadata, proof *codec.InconsistencyProof) (Attestation, error) {
	request := &pb.Request{Body: &pb.Request_Disprove{Disprove: proofToWire(meta, proof)}}
	signed, err := c.offer(ctx, to, request, func(_ *pb.Proceed, w io.Writer) error {
		_, err := w.Write(proof.Symbols)
		return err
	})
	if err != nil {
		return Attestation{}, err
	}
	return attestationFromWire(signed)
}

// Receiver takes the answers to a list of queries.
type Receiver interface {
	// Layout returns the layout of a query's blob, which sizes the answers.
	Layout(item int) codec.Layout
	// Chunk takes Query.UnitSize bytes for each shard. Only shards that were
	// asked for come, each at most once. data is reused after Chunk returns.
	Chunk(item int, shards codec.ShardSet, data []byte) error
	Refused(item int, refusal *Refusal)
	// Moved is called as raw bytes arrive, so that a slow node can be told from a stalled one.
	Moved()
}

// Fetch sends up to MaxItems queries, either all for slivers or all for symbols
// with the same Openings. The node answers for the shards that it holds.
func (c *Client) Fetch(ctx context.Context, to peer.ID, queries []Query, into Receiver) error {
	if len(queries) == 0 {
		return nil
	}
	delivered := make([]codec.ShardSet, len(queries))
	return c.list(ctx, to, queriesToWire(queries), len(queries), func(k *call, item int, reply *pb.Reply) error {
		if reply.GetRefusal() != nil {
			into.Refused(item, refusalFromWire(reply.GetRefusal()))
			return nil
		}
		shards, err := codec.ParseShardSet(reply.GetChunk().GetShards(), c.config.Shards)
		if err != nil || shards.Empty() || !shards.Minus(queries[item].Shards.Minus(delivered[item])).Empty() {
			return fmt.Errorf("%w: it sent what was not asked for", errProtocol)
		}
		delivered[item] = delivered[item].Union(shards)
		unit := queries[item].UnitSize(into.Layout(item))
		for part := range shards.Split(receiveChunk / unit) {
			take := func(data []byte) error { return into.Chunk(item, part, data) }
			if err := c.receiver.Receive(ctx, part.Len()*unit, k.conn.ReadFull, into.Moved, take); err != nil {
				return err
			}
		}
		return nil
	})
}

// Metadata asks for the node's part of the metadata of up to MaxItems blobs.
// take gets each part, or the refusal of it.
func (c *Client) Metadata(ctx context.Context, to peer.ID, ids []codec.BlobID, take func(item int, part MetadataPart, refusal *Refusal) error) error {
	m := &pb.GetMetadata{}
	for _, id := range ids {
		m.BlobIds = append(m.BlobIds, id[:])
	}
	return c.list(ctx, to, &pb.Request{Body: &pb.Request_GetMetadata{GetMetadata: m}}, len(ids), func(_ *call, item int, reply *pb.Reply) error {
		if reply.GetRefusal() != nil {
			return take(item, MetadataPart{}, refusalFromWire(reply.GetRefusal()))
		}
		part := reply.GetMetadata()
		if part == nil {
			return fmt.Errorf("%w: no metadata came", errProtocol)
		}
		return take(item, MetadataPart{Part: part.GetPart(), CertifiedEpoch: chain.Epoch(part.GetCertifiedEpoch())}, nil)
	})
}

// Status asks one node about a blob's registrations.
func (c *Client) Status(ctx context.Context, to peer.ID, id codec.BlobID) (BlobStatus, error) {
	reply, err := c.ask(ctx, to, &pb.Request{Body: &pb.Request_GetStatus{GetStatus: &pb.GetStatus{BlobId: id[:]}}})
	if err != nil {
		return BlobStatus{}, err
	}
	if reply.GetStatus() == nil {
		return BlobStatus{}, fmt.Errorf("%w: no status came", errProtocol)
	}
	return statusFromWire(reply.GetStatus())
}

// Health asks a node for its report on itself. The texts in it are not checked or made printable.
func (c *Client) Health(ctx context.Context, to peer.ID) (Health, error) {
	reply, err := c.ask(ctx, to, &pb.Request{Body: &pb.Request_GetHealth{GetHealth: &pb.GetHealth{}}})
	if err != nil {
		return Health{}, err
	}
	var health Health
	if err := json.Unmarshal(reply.GetHealth().GetJson(), &health); err != nil {
		return Health{}, fmt.Errorf("%w: %w", errProtocol, err)
	}
	return health, nil
}

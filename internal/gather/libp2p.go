package gather

import (
	"context"
	"io"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// OverLibp2p returns the Network of the nodes that have a peer ID on chain.
// client must have been made with transport.
func OverLibp2p(client *protocols.Client, transport protocols.Transport) Network {
	return libp2pNetwork{client, transport}
}

type libp2pNetwork struct {
	client    *protocols.Client
	transport protocols.Transport
}

func (n libp2pNetwork) Member(m chain.Member) Member { return libp2pMember{n.client, m.PeerID} }
func (n libp2pNetwork) Reaches(m chain.Member) bool  { return m.PeerID != "" }

func (n libp2pNetwork) Prepare(m chain.Member) {
	if n.Reaches(m) {
		n.transport.Prepare(m.PeerID)
	}
}

type libp2pMember struct {
	client *protocols.Client
	peer   peer.ID
}

func (m libp2pMember) Put(ctx context.Context, c chain.Confirmation, meta *codec.Metadata, write func(protocols.Wanted, io.Writer) error) (chain.Signature, error) {
	return m.client.Put(ctx, m.peer, c, meta, write)
}

func (m libp2pMember) Confirm(ctx context.Context, c chain.Confirmation) (chain.Signature, error) {
	return m.client.Confirm(ctx, m.peer, c)
}

func (m libp2pMember) Announce(ctx context.Context, c chain.Certificate) error {
	return m.client.Announce(ctx, m.peer, c)
}

func (m libp2pMember) Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error) {
	return m.client.Status(ctx, m.peer, id)
}

func (m libp2pMember) Metadata(ctx context.Context, ids []codec.BlobID, take func(int, protocols.MetadataPart, *protocols.Refusal) error) error {
	return m.client.Metadata(ctx, m.peer, ids, take)
}

func (m libp2pMember) Fetch(ctx context.Context, queries []protocols.Query, into protocols.Receiver) error {
	return m.client.Fetch(ctx, m.peer, queries, into)
}

func (m libp2pMember) Holdings(ctx context.Context, queries []protocols.HoldingQuery, take func(int, protocols.Wanted)) error {
	return m.client.Holdings(ctx, m.peer, queries, take)
}

func (m libp2pMember) Disprove(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) (protocols.Attestation, error) {
	return m.client.Disprove(ctx, m.peer, meta, proof)
}

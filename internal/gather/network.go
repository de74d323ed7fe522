package gather

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/nodeapi"
	"github.com/walrusd/walrusd/protocols"
)

// libp2pPenalty is how long a member that libp2p has not reached is called over HTTPS, if it offers that too.
const libp2pPenalty = time.Minute

// Mixed is the Network of all nodes. It calls those over libp2p that offer it, and the others over HTTPS.
type Mixed struct {
	libp2p    Network
	https     *nodeapi.Client
	unreached suspects
}

// NewMixed returns a Network that the caller must close.
func NewMixed(transport protocols.Transport, config protocols.ClientConfig) *Mixed {
	return &Mixed{
		libp2p: OverLibp2p(protocols.NewClient(markingTransport{transport}, config), transport),
		https:  nodeapi.NewClient(nodeapi.ClientConfig{Shards: config.Shards, TempDir: config.TempDir}),
	}
}

// Close ends the idle HTTPS connections.
func (n *Mixed) Close() { n.https.Close() }

// Reaches implements Network.
func (n *Mixed) Reaches(m chain.Member) bool { return n.libp2p.Reaches(m) || m.APIAddress != "" }

// Prepare implements Network.
func (n *Mixed) Prepare(m chain.Member) { n.libp2p.Prepare(m) }

// Member implements Network.
func (n *Mixed) Member(m chain.Member) Member {
	if m.APIAddress == "" {
		return n.libp2p.Member(m)
	}
	https := httpsMember{n.https.Member(m), m.Shards}
	if !n.libp2p.Reaches(m) || n.unreached.has(m.ID) {
		return https
	}
	return either{n.libp2p.Member(m), https, func() { n.unreached.add(m.ID, libp2pPenalty) }}
}

// APIHealth asks a member that has an APIAddress for its health over HTTPS.
func (n *Mixed) APIHealth(ctx context.Context, m chain.Member) (protocols.Health, error) {
	return n.https.Member(m).Health(ctx)
}

// httpsMember knows its shards, since over HTTPS a member does not say which slivers it wants.
type httpsMember struct {
	nodeapi.Member
	shards codec.ShardSet
}

func (m httpsMember) Put(ctx context.Context, c chain.Confirmation, meta *codec.Metadata, write func(protocols.Wanted, io.Writer) error) (chain.Signature, error) {
	return m.Member.Put(ctx, c, meta, m.shards, write)
}

// unreachedError says that no stream was opened, so nothing of a call has happened.
type unreachedError struct{ error }

func (e unreachedError) Unwrap() error { return e.error }

type markingTransport struct{ protocols.Transport }

func (t markingTransport) Open(ctx context.Context, to peer.ID, proto protocol.ID) (protocols.Stream, error) {
	stream, err := t.Transport.Open(ctx, to, proto)
	if err != nil {
		return nil, unreachedError{err}
	}
	return stream, nil
}

// either makes a call over libp2p and, if that does not reach the member, over HTTPS.
type either struct {
	libp2p, https Member
	unreached     func()
}

func (e either) do(ctx context.Context, call func(Member) error) error {
	if err := call(e.libp2p); !errors.As(err, new(unreachedError)) || ctx.Err() != nil {
		return err
	}
	e.unreached()
	return call(e.https)
}

func value[T any](ctx context.Context, e either, call func(Member) (T, error)) (result T, err error) {
	err = e.do(ctx, func(m Member) (err error) {
		result, err = call(m)
		return err
	})
	return result, err
}

func (e either) Put(ctx context.Context, c chain.Confirmation, meta *codec.Metadata, write func(protocols.Wanted, io.Writer) error) (chain.Signature, error) {
	return value(ctx, e, func(m Member) (chain.Signature, error) { return m.Put(ctx, c, meta, write) })
}

func (e either) Confirm(ctx context.Context, c chain.Confirmation) (chain.Signature, error) {
	return value(ctx, e, func(m Member) (chain.Signature, error) { return m.Confirm(ctx, c) })
}

func (e either) Announce(ctx context.Context, c chain.Certificate) error {
	return e.libp2p.Announce(ctx, c)
}

func (e either) Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error) {
	return value(ctx, e, func(m Member) (protocols.BlobStatus, error) { return m.Status(ctx, id) })
}

func (e either) Metadata(ctx context.Context, ids []codec.BlobID, take func(int, protocols.MetadataPart, *protocols.Refusal) error) error {
	return e.do(ctx, func(m Member) error { return m.Metadata(ctx, ids, take) })
}

func (e either) Fetch(ctx context.Context, queries []protocols.Query, into protocols.Receiver) error {
	return e.do(ctx, func(m Member) error { return m.Fetch(ctx, queries, into) })
}

func (e either) Holdings(ctx context.Context, queries []protocols.HoldingQuery, take func(int, protocols.Wanted)) error {
	return e.do(ctx, func(m Member) error { return m.Holdings(ctx, queries, take) })
}

func (e either) Disprove(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) (protocols.Attestation, error) {
	return value(ctx, e, func(m Member) (protocols.Attestation, error) { return m.Disprove(ctx, meta, proof) })
}

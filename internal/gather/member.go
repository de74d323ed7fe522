package gather

import (
	"context"
	"io"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// Member is the calls that a storage node answers, whatever carries them. Each is
// as the method of protocols.Client with that name. Nothing that they return has
// been verified.
type Member interface {
	Put(ctx context.Context, c chain.Confirmation, meta *codec.Metadata, write func(protocols.Wanted, io.Writer) error) (chain.Signature, error)
	Confirm(ctx context.Context, c chain.Confirmation) (chain.Signature, error)
	Announce(ctx context.Context, c chain.Certificate) error
	Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error)
	Metadata(ctx context.Context, ids []codec.BlobID, take func(item int, part protocols.MetadataPart, refusal *protocols.Refusal) error) error
	// Fetch gets slivers, for a read or a transfer, or symbols, for a recovery.
	Fetch(ctx context.Context, queries []protocols.Query, into protocols.Receiver) error
	Holdings(ctx context.Context, queries []protocols.HoldingQuery, take func(item int, held protocols.Wanted)) error
	Disprove(ctx context.Context, meta *codec.Metadata, proof *codec.InconsistencyProof) (protocols.Attestation, error)
}

// Network turns the chain's record of a node into a Member. It alone reads the
// record's addresses; all else knows a node by its chain.NodeID.
type Network interface {
	// Member does not dial. Every call to a node that is out of reach fails.
	Member(chain.Member) Member
	// Reaches reports whether the record has an address of a kind that the Network dials.
	Reaches(chain.Member) bool
	// Prepare says that a call to the node is likely soon. It does not wait.
	Prepare(chain.Member)
}

// record returns the chain's record of a node, or one with only the ID if the state has none.
func record(state *chain.State, id chain.NodeID) chain.Member {
	lists := [][]chain.Member{state.Current.Members, state.Others}
	if state.Previous != nil {
		lists = slices.Insert(lists, 1, state.Previous.Members)
	}
	for _, list := range lists {
		if i := slices.IndexFunc(list, func(m chain.Member) bool { return m.ID == id }); i >= 0 {
			return list[i]
		}
	}
	return chain.Member{ID: id}
}

// nameOf returns what operators know a node by: its peer ID, if it has one.
func nameOf(m chain.Member) string {
	if m.PeerID != "" {
		return m.PeerID.String()
	}
	return m.ID.String()
}

package rules

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// Header is a log header that the voters of its era are known to have signed.
type Header struct {
	*pb.Header
	Hash   [32]byte
	Signed *pb.Signed
	// Signers is the header's era, and Next that of the entry after it.
	Signers, Next *Era
	// TakenOverBy is the node that signed in place of Signers, if the entry is a takeover.
	TakenOverBy peer.ID
}

// SignHeader signs h with a sole voter's key. Signers and Next are not set.
func SignHeader(key crypto.PrivKey, h *pb.Header) (Header, error) {
	body := Encode(h)
	hash := Hash("header", body)
	signature, err := key.Sign(hash[:])
	return Header{Header: h, Hash: hash, Signed: &pb.Signed{Body: body, Signature: signature}}, err
}

// MaxHeaderPart bounds a header's body, and its signature. A peer could otherwise pad a signature that still
// verifies, until the header no longer fits into a request.
const MaxHeaderPart = 4 << 10

var errUnsigned = errors.New("a log header does not bear the founder's signature, or its voters'")

// ParseHeader checks that the voters of a header's era signed it. If the header begins an era, that is known
// from then on. The error is ErrUnknownEra if the header that began its own era has not been parsed, and
// ErrWrongNetwork only for a header that this founder signed for another network.
func (n *Network) ParseHeader(s *pb.Signed) (Header, error) {
	s = &pb.Signed{Body: s.GetBody(), Signature: s.GetSignature()} // without unknown fields
	h := Header{Header: &pb.Header{}, Hash: Hash("header", s.Body), Signed: s}
	if max(len(s.Body), len(s.Signature)) > MaxHeaderPart || proto.Unmarshal(s.GetBody(), h.Header) != nil {
		return Header{}, errUnsigned
	}
	if !bytes.Equal(h.Network, n.ID[:]) {
		if !verify(n.founderKey, h.Hash, s.GetSignature()) {
			return Header{}, errUnsigned
		}
		return Header{}, fmt.Errorf("%w: a log header belongs to network 0x%x", ErrWrongNetwork, h.Network)
	}
	if h.Signers = n.Era(h.Era); h.Signers == nil {
		return Header{}, ErrUnknownEra
	}
	var signed bool
	switch era := h.Signers; {
	case era.Parent != nil && h.Height <= era.Start.Height:
	case len(h.Takeover) > 0:
		h.TakenOverBy = n.verifyTakeover(h)
		signed = h.TakenOverBy != ""
	case era.Group != nil:
		signed = era.Group.Verify(h.Height, s.Body, s.Signature) == nil
	default:
		signed = verify(era.soleKey, h.Hash, s.Signature)
	}
	if !signed {
		return Header{}, errUnsigned
	}
	return n.withNext(h)
}

// verifyTakeover returns the node that an administrator of the header's era has named, if that signed the header.
func (n *Network) verifyTakeover(h Header) peer.ID {
	tx, err := n.ParseTransaction(h.Takeover)
	if err != nil || len(h.NextVoters) == 0 || h.Height > tx.Anchor+AnchorWindow || !slices.Contains(h.Signers.Administrators, tx.From) {
		return ""
	}
	takeover := tx.Administer.GetTakeover()
	key, err := crypto.UnmarshalEd25519PublicKey(takeover.GetVoter().GetKey())
	if err != nil || !bytes.Equal(takeover.Era, h.Era) || !verify(key, h.Hash, h.Signed.Signature) {
		return ""
	}
	return peer.ID(takeover.Voter.PeerId)
}

// Sign returns a header of that era, signed by its sole voter or by the node that takes over.
func (n *Network) Sign(era *Era, key crypto.PrivKey, h *pb.Header) (Header, error) {
	header, err := SignHeader(key, h)
	if err != nil {
		return header, err
	}
	if len(h.Takeover) > 0 {
		return n.ParseHeader(header.Signed)
	}
	if !era.SignsWith(key) {
		return Header{}, ErrNotSoleVoter
	}
	header.Signers = era
	return n.withNext(header)
}

// ErrNotSoleVoter refuses to sign an entry that is for other voters to make.
var ErrNotSoleVoter = errors.New("this node is not the sole voter")

// Entry is a log entry that its voters are known to have signed.
type Entry struct {
	Header       Header
	Transactions [][]byte
}

// TransactionsHash returns the value of Header.TransactionsHash for an entry with those transactions.
func TransactionsHash(transactions [][]byte) []byte {
	hash := Hash("transactions", transactions...)
	return hash[:]
}

// ParseEntry decodes an entry, and checks that its voters signed its header and its transactions.
func (n *Network) ParseEntry(raw []byte) (Entry, error) {
	var e pb.Entry
	if err := proto.Unmarshal(raw, &e); err != nil {
		return Entry{}, fmt.Errorf("unreadable log entry: %w", err)
	}
	header, err := n.ParseHeader(e.Header)
	if err != nil {
		return Entry{}, err
	}
	if !bytes.Equal(header.TransactionsHash, TransactionsHash(e.Transactions)) {
		return Entry{}, fmt.Errorf("the transactions of log entry %d are not those that were signed", header.Height)
	}
	return Entry{Header: header, Transactions: e.Transactions}, nil
}

// Bytes is the inverse of ParseEntry.
func (e Entry) Bytes() []byte {
	signed := &pb.Signed{Body: e.Header.Signed.Body, Signature: e.Header.Signed.Signature}
	return Encode(&pb.Entry{Header: signed, Transactions: e.Transactions})
}

package rules

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	lru "github.com/hashicorp/golang-lru/v2"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// Bounds on what is signed.
const (
	MaxTransactionSize = 16 << 10
	NonceSize          = 16
	MaxAddrs           = 32
	MaxAddrBytes       = 2048
	maxName            = 100
	blsKeySize         = 48
)

// Transaction is a parsed transaction that has passed every check that needs no state.
type Transaction struct {
	*pb.Transaction
	Raw    []byte
	Digest chain.Digest
	From   chain.Address
	// Node is set for an announcement: the peer ID, profile, rules and voter key of the node that signed it.
	Node *pb.Node
	// These are the calls of those names, decoded. At most one is set, and only if Call is not.
	Keep             *pb.Keep
	Upgrade          *pb.Upgrade
	Administer       *pb.Administer
	ChangeAttributes *pb.ChangeAttributes
	// Redemption is set, alone or beside an announcement, if the transaction redeems an invitation. Its key is
	// empty unless that key has signed for this sender and node.
	Redemption *pb.Redemption
}

// SignTransaction returns the bytes to submit, and their digest.
func SignTransaction(w *chain.Wallet, tx *pb.Transaction) ([]byte, chain.Digest) {
	body := Encode(tx)
	digest := Hash("transaction", body)
	return Encode(&pb.Signed{Body: body, Signature: w.Sign(digest)}), digest
}

// ParseTransaction checks a transaction's signatures, network and shape.
func (n *Network) ParseTransaction(raw []byte) (*Transaction, error) {
	if len(raw) > MaxTransactionSize {
		return nil, fmt.Errorf("%w: a transaction of %d bytes is over the limit of %d", ErrMalformed, len(raw), MaxTransactionSize)
	}
	var signed pb.Signed
	tx := &Transaction{Transaction: &pb.Transaction{}, Raw: raw}
	if proto.Unmarshal(raw, &signed) != nil || proto.Unmarshal(signed.Body, tx.Transaction) != nil {
		return nil, fmt.Errorf("%w: not a signed transaction", ErrMalformed)
	}
	if !bytes.Equal(tx.Network, n.ID[:]) {
		return nil, fmt.Errorf("%w: the transaction was not signed for network %s", ErrWrongNetwork, n.ID)
	}
	tx.Digest = Hash("transaction", signed.Body)
	var ok bool
	if tx.From, ok = n.signer(tx.Digest, signed.Signature); !ok || !bytes.Equal(tx.From[:], tx.Sender) {
		return nil, fmt.Errorf("%w: the transaction does not bear its sender's signature", ErrMalformed)
	}
	if len(tx.Nonce) != NonceSize || !wellFormed(tx.Transaction) && !tx.parseLaterCall() {
		return nil, fmt.Errorf("%w: the transaction has a field of the wrong length, or a call that this release does not know", ErrMalformed)
	}
	if announce := tx.GetAnnounce(); announce != nil {
		var err error
		if tx.Node, err = parseAnnounce(announce, tx.Transaction); err != nil {
			return nil, err
		}
		if !bytes.Equal(tx.Node.Profile.Account, tx.Sender) {
			return nil, fmt.Errorf("%w: an announcement must be sent by the account it names", ErrMalformed)
		}
	}
	if len(tx.Redeem) > 0 && (tx.Node != nil || tx.onlyRedeems()) {
		tx.Redemption = tx.parseRedemption()
	}
	return tx, nil
}

// signer is chain.Signer, which it calls once for each transaction.
func (n *Network) signer(digest chain.Digest, signature []byte) (chain.Address, bool) {
	key := Hash("signed", digest[:], signature)
	from, ok := n.signers.Get(key)
	if !ok {
		if from, ok = chain.Signer(digest, signature); ok {
			n.signers.Add(key, from)
		}
	}
	return from, ok
}

// TakerOf returns the node that a signed transaction names if it is a takeover, and otherwise "". It checks nothing.
func TakerOf(raw []byte) peer.ID {
	var signed pb.Signed
	tx := &Transaction{Transaction: &pb.Transaction{}}
	if proto.Unmarshal(raw, &signed) != nil || proto.Unmarshal(signed.Body, tx.Transaction) != nil || !tx.parseLaterCall() {
		return ""
	}
	return peer.ID(tx.Administer.GetTakeover().GetVoter().GetPeerId())
}

func areIDs(fields ...[]byte) bool {
	return !slices.ContainsFunc(fields, func(field []byte) bool { return len(field) != 32 })
}

func isPeer(id []byte) bool { return len(id) > 0 && len(id) <= 64 }

func isCertificate(c *pb.Certificate) bool { return len(c.GetSignature()) == len(chain.Signature{}) }

func wellFormed(tx *pb.Transaction) bool {
	switch call := tx.Call.(type) {
	case *pb.Transaction_Reserve, *pb.Transaction_Announce, *pb.Transaction_AdvanceEpoch:
		return true
	case *pb.Transaction_Register:
		r := call.Register
		return areIDs(r.BlobId, r.Root) && (len(r.Storage) == 0 || areIDs(r.Storage))
	case *pb.Transaction_Certify:
		return areIDs(call.Certify.Object) && isCertificate(call.Certify.Certificate)
	case *pb.Transaction_Extend:
		return areIDs(call.Extend.Object)
	case *pb.Transaction_Delete:
		return areIDs(call.Delete.Object)
	case *pb.Transaction_Transfer:
		return areIDs(call.Transfer.Object, call.Transfer.To)
	case *pb.Transaction_Invalidate:
		return isCertificate(call.Invalidate)
	case *pb.Transaction_SyncDone:
		return isPeer(call.SyncDone.PeerId)
	case *pb.Transaction_Admit:
		return isPeer(call.Admit.PeerId)
	case *pb.Transaction_Retire:
		return isPeer(call.Retire.PeerId)
	case *pb.Transaction_Allow:
		return areIDs(call.Allow.Account)
	case *pb.Transaction_Revoke:
		return areIDs(call.Revoke.Account)
	}
	return false
}

// parseLaterCall decodes one of the calls added after the first release, and reports success.
func (tx *Transaction) parseLaterCall() bool {
	keep, upgrade, administer := tx.GetKeep(), tx.GetUpgrade(), tx.GetAdminister()
	switch total := len(keep) + len(upgrade) + len(administer); {
	case tx.Call != nil:
	case tx.onlyRedeems():
		return true
	case total == 0:
		tx.ChangeAttributes = &pb.ChangeAttributes{}
		return proto.Unmarshal(tx.GetChangeAttributes(), tx.ChangeAttributes) == nil && areIDs(tx.ChangeAttributes.Object)
	case total == len(keep):
		tx.Keep = &pb.Keep{}
		return proto.Unmarshal(keep, tx.Keep) == nil && areIDs(tx.Keep.Object)
	case total == len(upgrade):
		tx.Upgrade = &pb.Upgrade{}
		return proto.Unmarshal(upgrade, tx.Upgrade) == nil
	case total == len(administer):
		tx.Administer = &pb.Administer{}
		if proto.Unmarshal(administer, tx.Administer) != nil {
			return false
		}
		a := tx.Administer
		return areIDs(a.GetAdd()) || areIDs(a.GetRemove()) || areIDs(a.GetElect()) || areIDs(a.GetTakeover().GetVoter().GetKey()) ||
			a.GetSetAccess() != nil || areIDs(a.GetInvite().GetKey()) || areIDs(a.GetWithdraw())
	}
	return false
}

// profileHash is what a node signs to announce a profile. It covers the anchor and nonce of tx, so that no
// other transaction can carry the signature. For a founding member, tx is nil.
func profileHash(profile []byte, tx *pb.Transaction) [32]byte {
	return Hash("profile", tx.GetNetwork(), be64(tx.GetAnchor()), tx.GetNonce(), profile)
}

// CheckProfile refuses a profile that is out of bounds.
func CheckProfile(p *pb.Profile) error {
	switch {
	case len(p.Name) > maxName || !utf8.ValidString(p.Name) || strings.ContainsFunc(p.Name, unicode.IsControl):
		return fmt.Errorf("a node's name must be text of at most %d bytes, without control characters", maxName)
	case len(p.Addrs) > MaxAddrs || len(slices.Concat(p.Addrs...)) > MaxAddrBytes:
		return fmt.Errorf("a node may have %d addresses of %d bytes in all", MaxAddrs, MaxAddrBytes)
	case !areIDs(p.Account) || len(p.BlsKey) != blsKeySize:
		return fmt.Errorf("a node needs an account of 32 bytes and a BLS key of %d", blsKeySize)
	}
	return nil
}

// NewAnnounce signs a profile for the transaction tx, or with a nil tx, for a genesis.
func NewAnnounce(key crypto.PrivKey, possession chain.Signature, profile *pb.Profile, tx *pb.Transaction) (*pb.Announce, error) {
	if err := CheckProfile(profile); err != nil {
		return nil, err
	}
	public, err := crypto.MarshalPublicKey(key.GetPublic())
	if err != nil {
		return nil, err
	}
	body := Encode(profile)
	hash := profileHash(body, tx)
	signature, err := key.Sign(hash[:])
	return &pb.Announce{Profile: &pb.Signed{Body: body, Signature: signature}, PeerKey: public, Possession: possession[:]}, err
}

func parseAnnounce(a *pb.Announce, tx *pb.Transaction) (*pb.Node, error) {
	body, profile := a.GetProfile().GetBody(), &pb.Profile{}
	key, id, err := parsePeerKey(a.GetPeerKey())
	if err != nil || !verify(key, profileHash(body, tx), a.GetProfile().GetSignature()) {
		return nil, fmt.Errorf("%w: the announcement does not bear its peer key's signature", ErrMalformed)
	}
	if err = (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(body, profile); err == nil {
		err = CheckProfile(profile)
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrMalformed, err)
	}
	if !provesPossession(profile, a.Possession) {
		return nil, fmt.Errorf("%w: the announcement does not prove possession of its BLS key", ErrMalformed)
	}
	node := &pb.Node{Id: nodeID(id), PeerId: []byte(id), Profile: profile, Rules: a.Rules}
	// A bad voter key is ignored and not refused, because the first release ignores it too.
	if key, err := crypto.UnmarshalEd25519PublicKey(a.VoterKey); err == nil && verify(key, Hash("voter", node.PeerId), a.VoterProof) {
		node.VoterKey = a.VoterKey
	}
	return node, nil
}

// AddVoterKey puts a node's Ed25519 voter key into its announcement, with the proof that the node has it.
func AddVoterKey(a *pb.Announce, id peer.ID, key crypto.PrivKey) (err error) {
	hash := Hash("voter", []byte(id))
	if a.VoterKey, err = key.GetPublic().Raw(); err == nil {
		a.VoterProof, err = key.Sign(hash[:])
	}
	return err
}

func nodeID(id peer.ID) []byte {
	hash := Hash("node", []byte(id))
	return hash[:]
}

// These cache parsed BLS keys and verified proofs of possession. The same ones recur with every change of an
// address or a committee, and each costs curve arithmetic. lru.New fails only for a size below 1.
var (
	parsedKeys, _ = lru.New[string, chain.PublicKey](1024)
	goodProofs, _ = lru.New[[32]byte, struct{}](1024)
)

func parseKey(raw []byte) (chain.PublicKey, error) {
	if key, ok := parsedKeys.Get(string(raw)); ok {
		return key, nil
	}
	key, err := chain.ParsePublicKey(raw)
	if err == nil {
		parsedKeys.Add(string(raw), key)
	}
	return key, err
}

func provesPossession(p *pb.Profile, proof []byte) bool {
	memo := Hash("possession", p.BlsKey, p.Account, proof)
	if goodProofs.Contains(memo) {
		return true
	}
	key, err := parseKey(p.BlsKey)
	if err != nil || len(proof) != len(chain.Signature{}) || !key.VerifyPossession(0, chain.Address(p.Account), chain.Signature(proof)) {
		return false
	}
	goodProofs.Add(memo, struct{}{})
	return true
}

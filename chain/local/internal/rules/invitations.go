package rules

import (
	"bytes"
	"crypto/ed25519"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// The bounds on outstanding invitations.
const (
	MaxInvitations        = 64
	MaxInvitationLifetime = 30 * 24 * time.Hour
)

// A stranger is told why its redemption was refused, so these errors say nothing about the network.
var (
	errVoid = fmt.Errorf("%w: this invitation has been used, withdrawn or has expired; ask an administrator for another, from `walrus invite`", chain.ErrNotAllowed)
	errFull = fmt.Errorf("%w: the network has no room for another node; ask an administrator to retire one", chain.ErrNotAllowed)
)

func redemptionDigest(tx *pb.Transaction, node peer.ID) [32]byte {
	return Hash("invitation", tx.Network, tx.Sender, []byte(node))
}

// AddRedemption makes tx, which has its network and sender, redeem an invitation: for that node or, if node is
// empty, for the sender as a writer. The signature names both, so it is of no use to anyone who sees it.
func AddRedemption(tx *pb.Transaction, key ed25519.PrivateKey, node peer.ID) {
	digest := redemptionDigest(tx, node)
	tx.Redeem = Encode(&pb.Redemption{Key: key[ed25519.SeedSize:], Signature: ed25519.Sign(key, digest[:])})
}

func (tx *Transaction) onlyRedeems() bool {
	t := tx.Transaction
	return len(t.Redeem) > 0 && t.Call == nil && len(t.Keep)+len(t.Upgrade)+len(t.Administer)+len(t.ChangeAttributes) == 0
}

// parseRedemption refuses nothing, because under older rules the announcement beside it counts regardless.
func (tx *Transaction) parseRedemption() *pb.Redemption {
	r, digest := &pb.Redemption{}, redemptionDigest(tx.Transaction, peer.ID(tx.Node.GetPeerId()))
	if proto.Unmarshal(tx.Redeem, r) != nil || len(r.Key) != ed25519.PublicKeySize || !ed25519.Verify(r.Key, digest[:], r.Signature) {
		return &pb.Redemption{}
	}
	return r
}

// redeems reports whether tx counts as a redemption under the rules in force.
func (m *Machine) redeems(tx *Transaction) bool {
	return tx.Redemption != nil && (tx.Node == nil || m.rules() >= Voting)
}

// invitation returns nil if none with that key is outstanding.
func (m *Machine) invitation(key []byte) *pb.Invitation {
	for _, i := range m.system.Invitations {
		if bytes.Equal(i.Key, key) {
			return i
		}
	}
	return nil
}

// Invitations returns those that are outstanding. Any that has expired since the last entry is among them.
func Invitations(r Reader) []*pb.Invitation {
	var system pb.System
	load(r, tableSystem.key(), &system)
	return system.Invitations
}

func (s *Step) hasExpired(i *pb.Invitation) bool { return s.time >= i.Expires }

func (s *Step) dropInvitations(void func(*pb.Invitation) bool) {
	if slices.ContainsFunc(s.system.Invitations, void) {
		s.system.Invitations = slices.DeleteFunc(s.system.Invitations, void)
		s.saveSystem()
	}
}

func (s *Step) invite(sender []byte, i *pb.Invite) error {
	live := slices.DeleteFunc(slices.Clone(s.system.Invitations), s.hasExpired)
	switch {
	case i.LifetimeMillis == 0 || i.LifetimeMillis > uint64(MaxInvitationLifetime.Milliseconds()):
		return fmt.Errorf("%w: an invitation can last up to %d days", chain.ErrNotAllowed, MaxInvitationLifetime/(24*time.Hour))
	case i.Stake > maxStake:
		return errStakeOverLimit(i.Stake)
	case s.invitation(i.Key) != nil:
		return fmt.Errorf("%w: there is an invitation with that key already", chain.ErrNotAllowed)
	case len(live) >= MaxInvitations:
		return fmt.Errorf("%w: the network has its limit of %d outstanding invitations; `walrus invite list` shows them, and `walrus invite withdraw` ends one", chain.ErrNotAllowed, MaxInvitations)
	}
	s.system.Invitations = append(live, &pb.Invitation{Key: i.Key, Inviter: sender, Expires: s.time + int64(i.LifetimeMillis), Writer: i.Writer, Stake: i.Stake})
	s.saveSystem()
	return nil
}

// ErrNoInvitation refuses to withdraw one that is not outstanding.
var ErrNoInvitation = fmt.Errorf("%w: that invitation is not outstanding. If it has been used, `walrus retire` or `walrus revoke` undoes that", chain.ErrNoObject)

func (s *Step) withdraw(key []byte) error {
	if s.invitation(key) == nil {
		return ErrNoInvitation
	}
	s.dropInvitations(func(i *pb.Invitation) bool { return bytes.Equal(i.Key, key) })
	return nil
}

// needsNoInvitation reports whether a redemption's sender has what it asks for. So a token can stay in a
// node's or a client's settings after it has been used.
func (s *Step) needsNoInvitation(tx *Transaction) bool {
	if tx.Node != nil {
		return s.node(tx.Node.PeerId).GetStake() > 0
	}
	return s.administrator(tx.Sender) != nil || s.store.Get(tableAllowed.key(tx.Sender)) != nil
}

// authorizeRedemption makes every check but that of the time, which a transaction outside an entry does not have.
func (s *Step) authorizeRedemption(tx *Transaction) error {
	switch i := s.invitation(tx.Redemption.Key); {
	case i == nil || i.Writer != (tx.Node == nil):
		return errVoid
	case i.Writer:
		return nil
	case len(s.system.Active) >= maxActive: // an invitation displaces nobody
		return errFull
	}
	return s.checkFollows(tx.Node)
}

func (s *Step) redeem(tx *Transaction) error {
	invitation := s.invitation(tx.Redemption.Key)
	if s.hasExpired(invitation) {
		return errVoid
	}
	s.dropInvitations(func(i *pb.Invitation) bool { return i == invitation })
	if invitation.Writer {
		s.allow(tx.Sender)
		return nil
	}
	s.announce(tx.Node)
	s.store.Delete(tableRevoked.key(tx.Sender))
	s.system.Invited = append(s.system.Invited, tx.Node.Id)
	return s.admit(&pb.Admit{PeerId: tx.Node.PeerId, Stake: invitation.Stake}) // cannot fail after those checks
}

// seatInvited starts the next epoch once an invited node runs and no change is under way, so that it need not
// wait up to a day for its shards. If that would expire a blob, the node gets them when the epoch ends by itself.
func (s *Step) seatInvited() {
	if len(s.system.Invited) == 0 || s.system.Changing {
		return
	}
	waiting := slices.DeleteFunc(slices.Clone(s.system.Invited), func(id []byte) bool {
		return s.nodes[string(id)].GetStake() == 0 || findMember(s.current.Seats, id) != nil
	})
	if slices.ContainsFunc(waiting, func(id []byte) bool { return s.nodes[string(id)].VoterKey != nil }) {
		waiting = nil
		if !s.mayExpireBlobs() {
			s.selectCommittee()
			s.startChange()
		} else if s.next != nil {
			s.selectCommittee()
		}
	}
	if len(waiting) < len(s.system.Invited) {
		s.system.Invited = waiting
		s.saveSystem()
	}
}

// mayExpireBlobs reports whether a blob object is in its last epoch, or there are too many objects to tell.
func (s *Step) mayExpireBlobs() bool {
	prefix, seen := tableExpiry.key(be32(s.system.Epoch+1)), 0
	for key := range s.store.From(prefix) {
		if !bytes.HasPrefix(key, prefix) {
			break
		}
		if seen++; seen > sweepLimit || indexed(s.store, key).Blob != nil {
			return true
		}
	}
	return false
}

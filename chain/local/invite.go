package local

import (
	"bytes"
	"cmp"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// MaxInvitationLifetime is the longest that an invitation can last.
const MaxInvitationLifetime = rules.MaxInvitationLifetime

// A token names up to tokenPeers nodes, each with up to tokenAddrs addresses.
const tokenPeers, tokenAddrs = 3, 6

// InvitationID names an invitation. It is the public half of its key, and no secret.
type InvitationID [32]byte

// String returns the first 12 hex digits, which tell the few outstanding invitations apart.
func (id InvitationID) String() string { return hex.EncodeToString(id[:6]) }

// Invitation is the ledger's record of a Token that has not been used.
type Invitation struct {
	ID      InvitationID
	Inviter chain.Address
	Expires time.Time
	Writer  bool
	Stake   uint64
}

// InviteOptions say whom Invite invites.
type InviteOptions struct {
	// Lifetime is up to MaxInvitationLifetime.
	Lifetime time.Duration
	// Writer invites an account, as by Allow, and not a node, as by Admit with Stake.
	Writer bool
	Stake  uint64
}

// Invite makes an invitation that is good once, until it expires or this account ceases to be an administrator.
// Only an administrator may call it.
func (a *Account) Invite(ctx context.Context, options InviteOptions) (*Token, error) {
	token := &Token{Network: a.network, Writer: options.Writer, Peers: a.ledger.caller().contacts(), secret: [rules.NonceSize]byte(nonce())}
	if len(token.Peers) == 0 {
		return nil, errors.New("no node of the network has an address that a newcomer could dial; open a port on one")
	}
	id := token.ID()
	invite := &pb.Invite{Key: id[:], LifetimeMillis: uint64(max(options.Lifetime.Milliseconds(), 0)), Writer: options.Writer, Stake: options.Stake}
	if err := a.administerAccess(ctx, &pb.Administer{Call: &pb.Administer_Invite{Invite: invite}}); err != nil {
		return nil, err
	}
	return token, nil
}

// Withdraw ends an invitation. The error is chain.ErrNoObject if it is not outstanding. Any administrator may call it.
func (a *Account) Withdraw(ctx context.Context, id InvitationID) error {
	return a.administerAccess(ctx, &pb.Administer{Call: &pb.Administer_Withdraw{Withdraw: id[:]}})
}

// Invitations returns those that are outstanding, oldest first.
func (r *Remote) Invitations(ctx context.Context) (all []Invitation, err error) {
	if r.view().State.Rules < rules.Voting {
		return nil, errNoAccessRules
	}
	resp, err := r.read(ctx, &pb.Request{Call: &pb.Request_GetInvitations{GetInvitations: &pb.GetInvitations{}}}, acceptAny)
	if err != nil {
		return nil, err
	}
	for _, i := range resp.Invitations {
		if len(i.Key) != len(InvitationID{}) || len(i.Inviter) != len(chain.Address{}) {
			return nil, errors.New("the ledger's answer holds a malformed invitation")
		}
		if expires := time.UnixMilli(i.Expires); expires.After(time.Now()) {
			all = append(all, Invitation{InvitationID(i.Key), chain.Address(i.Inviter), expires, i.Writer, i.Stake})
		}
	}
	return all, nil
}

func (l *Ledger) invitations() (*pb.Response, error) {
	resp := &pb.Response{}
	err := l.db.Read(func(r rules.Reader) error {
		resp.Invitations = rules.Invitations(r)
		return nil
	})
	return resp, l.orClosed(err)
}

// contacts picks the admitted nodes that a newcomer is likeliest to reach: those with a public address, and
// those that are known to be up.
func (k *link) contacts() (peers []peer.AddrInfo) {
	for _, member := range k.view().Members() {
		addrs := k.directAddrs(member)
		if member.Stake > 0 && len(addrs) > 0 {
			peers = append(peers, peer.AddrInfo{ID: member.PeerID, Addrs: addrs[:min(len(addrs), tokenAddrs)]})
		}
	}
	rank := func(info peer.AddrInfo) (rank int) {
		if !slices.ContainsFunc(info.Addrs, manet.IsPublicAddr) {
			rank += 2
		}
		if info.ID != k.host.ID() && k.host.Network().Connectedness(info.ID) == network.NotConnected {
			rank++
		}
		return rank
	}
	slices.SortStableFunc(peers, func(a, b peer.AddrInfo) int { return cmp.Compare(rank(a), rank(b)) })
	return peers[:min(len(peers), tokenPeers)]
}

// directAddrs returns a node's addresses, best first, without relayed ones, which a closed network refuses to
// strangers. Beside the ledger's it has those known here, such as a forwarded port, or a new one after a restart.
func (k *link) directAddrs(member chain.Member) (addrs []multiaddr.Multiaddr) {
	var known []multiaddr.Multiaddr
	if member.PeerID == k.host.ID() {
		known = k.host.Addrs()
	} else if i := slices.IndexFunc(k.given, func(info peer.AddrInfo) bool { return info.ID == member.PeerID }); i >= 0 {
		known = k.given[i].Addrs
	}
	for _, addr := range slices.Concat(multiaddr.FilterAddrs(known, manet.IsPublicAddr), member.Addrs, known) {
		if !multiaddr.Contains(addrs, addr) && !slices.ContainsFunc(addr, isCircuit) {
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

// redeemAsWriter lets the wallet's account write, unless it can already.
func (k *link) redeemAsWriter(ctx context.Context, token *Token) error {
	switch {
	case !token.Writer:
		return fmt.Errorf("%v is for a node: give its token to `walrusd --join`, or ask for one from `walrus invite --writer`", token)
	case k.wallet.Load() == nil:
		return fmt.Errorf("%v needs a wallet, whose account it lets write", token)
	}
	return k.submitThrough(ctx, k.givenPeers(), token.Network, func(tx *pb.Transaction) error {
		rules.AddRedemption(tx, token.key(), "")
		return nil
	})
}

// redeemsInvitation reports whether tx bears the signature of an outstanding invitation's key.
func (l *Ledger) redeemsInvitation(tx *rules.Transaction) bool {
	if tx.Redemption == nil {
		return false
	}
	resp, _ := l.invitations() // a failure leaves it empty
	return slices.ContainsFunc(resp.Invitations, func(i *pb.Invitation) bool { return bytes.Equal(i.Key, tx.Redemption.Key) })
}

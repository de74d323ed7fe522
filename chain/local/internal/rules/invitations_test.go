package rules

import (
	"bytes"
	"crypto/ed25519"
	"slices"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

func votingLedger(t failer) *ledger {
	l := newLedger(t, 10, 0)
	l.want(nil, upgrade(Voting))
	return l
}

func invitationKey(i int) ed25519.PrivateKey {
	seed := Hash("test invitation", be64(uint64(i)))
	return ed25519.NewKeyFromSeed(seed[:])
}

func administering(call *pb.Administer) *pb.Transaction {
	return &pb.Transaction{Administer: Encode(call)}
}

// invite lasts 100 ms, which is before the epoch timer's first step.
func invite(i int, writer bool) *pb.Transaction {
	return inviteWith(&pb.Invite{Key: invitationKey(i)[ed25519.SeedSize:], LifetimeMillis: 100, Writer: writer})
}

func inviteWith(i *pb.Invite) *pb.Transaction {
	return administering(&pb.Administer{Call: &pb.Administer_Invite{Invite: i}})
}

func revoking(w *chain.Wallet) *pb.Transaction {
	return &pb.Transaction{Call: &pb.Transaction_Revoke{Revoke: &pb.Revoke{Account: address(w)}}}
}

// redemption is w's, for that node or, if node is negative, as a writer.
func (l *ledger) redemption(invitation, node int, w *chain.Wallet) *pb.Transaction {
	tx, id := l.envelope(w, &pb.Transaction{}), peer.ID("")
	if node >= 0 {
		id, tx.Call = peer.ID(peerID(node)), &pb.Transaction_Announce{Announce: announcement(node, w, 0, tx)}
		tx.GetAnnounce().Rules = l.claimed
	}
	AddRedemption(tx, invitationKey(invitation), id)
	return tx
}

func (l *ledger) send(want error, w *chain.Wallet, tx *pb.Transaction) {
	l.t.Helper()
	raw, _ := SignTransaction(w, tx)
	l.wantOf(want, raw)
}

func (l *ledger) redeemAs(want error, invitation, node int, w *chain.Wallet) {
	l.t.Helper()
	l.send(want, w, l.redemption(invitation, node, w))
}

// comeUp is the announcement of an admitted node that has caught up.
func (l *ledger) comeUp(node int) {
	l.t.Helper()
	tx := l.envelope(operator, &pb.Transaction{})
	announce := announcement(node, operator, 0, tx)
	announce.Rules, tx.Call = Newest, &pb.Transaction_Announce{Announce: announce}
	if err := AddVoterKey(announce, peer.ID(peerID(node)), peerKey(100+node)); err != nil {
		l.t.Fatalf("%v", err)
	}
	l.send(nil, operator, tx)
}

func TestAnInvitationIsGoodOnce(t *testing.T) {
	l := votingLedger(t)
	l.wantOf(chain.ErrNotAllowed, l.sign(stranger, invite(1, false)))
	l.want(nil, invite(1, false))
	l.want(nil, invite(2, true))
	l.want(nil, revoking(operator))

	l.redeemAs(errVoid, 1, -1, stranger) // each is for one kind
	l.redeemAs(errVoid, 2, 1, operator)
	l.claimed = keeping
	l.redeemAs(chain.ErrNotAllowed, 1, 1, operator)
	l.claimed = Newest
	l.redeemAs(nil, 1, 1, operator)
	if stake := l.node(peerID(1)).GetStake(); stake != defaultStake {
		t.Fatalf("the invited node has stake %d", stake)
	}
	l.wantOf(nil, l.sign(operator, reserve(1, 1)))
	l.redeemAs(errVoid, 1, 2, stranger)
	l.redeemAs(nil, 1, 1, operator) // it is still in the node's settings
	l.want(nil, retire(1))
	l.redeemAs(errVoid, 1, 1, operator)

	l.redeemAs(nil, 2, -1, stranger)
	l.wantOf(nil, l.sign(stranger, reserve(1, 1)))
	l.redeemAs(nil, 2, -1, stranger)
	l.want(nil, revoking(stranger))
	l.redeemAs(errVoid, 2, -1, stranger)
}

func TestARedemptionCannotBeStolen(t *testing.T) {
	l := votingLedger(t)
	l.want(nil, invite(1, false))
	l.want(nil, invite(2, true))
	for _, c := range []struct {
		invitation, node, thiefNode int
		thief                       *chain.Wallet
	}{{1, 1, 2, operator}, {1, 1, 1, stranger}, {2, -1, -1, stranger}} {
		stolen := l.redemption(0, c.thiefNode, c.thief)
		stolen.Redeem = l.redemption(c.invitation, c.node, operator).Redeem
		l.send(errVoid, c.thief, stolen)
	}
	l.redeemAs(nil, 1, 1, operator)
	l.redeemAs(nil, 2, -1, operator)
}

func TestInvitationsEnd(t *testing.T) {
	addOperator := &pb.Administer{Call: &pb.Administer_Add{Add: address(operator)}}
	for name, end := range map[string]func(l *ledger){
		"at their time": func(l *ledger) { l.now = 100 },
		"not again when the clock is set back": func(l *ledger) {
			l.tick(100)
			l.now = 0
		},
		"when withdrawn": func(l *ledger) {
			withdraw := &pb.Administer{Call: &pb.Administer_Withdraw{Withdraw: invitationKey(1)[ed25519.SeedSize:]}}
			l.want(nil, administering(withdraw))
			l.want(chain.ErrNoObject, administering(withdraw))
		},
		"with their administrator, for good": func(l *ledger) {
			l.want(nil, administering(addOperator))
			l.wantOf(nil, l.sign(operator, administering(&pb.Administer{Call: &pb.Administer_Remove{Remove: address(founder)}})))
			l.wantOf(nil, l.sign(operator, administering(&pb.Administer{Call: &pb.Administer_Add{Add: address(founder)}})))
		},
		"at an election": func(l *ledger) {
			l.want(nil, administering(&pb.Administer{Call: &pb.Administer_Elect{Elect: address(operator)}}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			l := votingLedger(t)
			l.want(nil, invite(1, true))
			end(l)
			l.redeemAs(errVoid, 1, -1, stranger)
			if left := Invitations(l.store); len(left) > 0 {
				t.Fatalf("still on record: %v", left)
			}
		})
	}
	l := votingLedger(t)
	l.want(nil, invite(1, true))
	l.want(nil, administering(addOperator))
	l.now = 99
	l.redeemAs(nil, 1, -1, stranger)
}

func TestInvitationsAreBounded(t *testing.T) {
	l, key := votingLedger(t), invitationKey(0)[ed25519.SeedSize:]
	l.want(chain.ErrNotAllowed, inviteWith(&pb.Invite{Key: key}))
	l.want(chain.ErrNotAllowed, inviteWith(&pb.Invite{Key: key, LifetimeMillis: uint64((MaxInvitationLifetime + time.Millisecond).Milliseconds())}))
	l.want(ErrBadStake, inviteWith(&pb.Invite{Key: key, LifetimeMillis: 1, Stake: maxStake + 1}))
	for i := range MaxInvitations {
		l.want(nil, invite(i, true))
	}
	l.want(chain.ErrNotAllowed, invite(MaxInvitations, true))
	l.now = 100
	l.want(nil, invite(MaxInvitations, true))
}

// A node of the first release reads an announcement with a redemption as one without.
func TestOlderRulesIgnoreARedemption(t *testing.T) {
	plain, with := newLedger(t, 10, 0), newLedger(t, 10, 0)
	tx := with.redemption(1, 1, operator)
	with.send(nil, operator, tx)
	tx.Redeem = nil
	plain.send(nil, operator, tx)
	if !proto.Equal(plain.node(peerID(1)), with.node(peerID(1))) || !proto.Equal(plain.system, with.system) {
		t.Fatal("the redemption has changed the state")
	}
	with.want(ErrNoVoters, invite(1, false))
	with.want(ErrNoVoters, administering(&pb.Administer{Call: &pb.Administer_SetAccess{SetAccess: &pb.SetAccess{Closed: true}}}))
}

func TestAnInvitedNodeGetsShardsAndNoBlobExpiresForIt(t *testing.T) {
	l := votingLedger(t)
	join := func(node int) {
		l.want(nil, invite(node, false))
		l.redeemAs(nil, node, node, operator)
	}
	expect := func(epoch uint32, seats []*pb.Seat, node int, seated bool) {
		t.Helper()
		if has := findMember(seats, nodeID(peer.ID(peerID(node)))) != nil; l.system.Epoch != epoch || has != seated {
			t.Fatalf("in epoch %d node %d has shards: %v; want epoch %d and %v", l.system.Epoch, node, has, epoch, seated)
		}
	}
	l.want(nil, reserve(1, 1)) // which is no blob
	l.want(nil, register(1, 3, nil))
	join(1)
	expect(1, l.current.Seats, 1, false) // it may never start
	l.comeUp(1)
	expect(2, l.current.Seats, 1, true)

	join(2)
	l.comeUp(2)
	expect(2, l.current.Seats, 2, false) // a change is under way
	l.signal()
	expect(3, l.current.Seats, 2, true)
	l.signal()

	l.tick(500) // the next committee is selected, and the blob is in its last epoch
	join(3)
	l.comeUp(3)
	expect(3, l.current.Seats, 3, false)
	expect(3, l.next.Seats, 3, true)
	if len(l.system.Invited) > 0 {
		t.Fatal("a later entry would start an epoch for it")
	}
}

func TestWhoMayWriteMayRead(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := votingLedger(t)
		l.wantOf(nil, l.announceTx(1, operator, 0))
		calls := []func() *pb.Transaction{
			func() *pb.Transaction { return admit(1, 0) }, func() *pb.Transaction { return retire(1) }, advance,
			func() *pb.Transaction {
				return &pb.Transaction{Call: &pb.Transaction_Retire{Retire: &pb.Retire{PeerId: peerID(1), ShutOut: true}}}
			},
			func() *pb.Transaction { return allow(operator) }, func() *pb.Transaction { return revoking(operator) },
			func() *pb.Transaction {
				return administering(&pb.Administer{Call: &pb.Administer_Add{Add: address(operator)}})
			},
		}
		for _, i := range rapid.SliceOfN(rapid.IntRange(0, len(calls)-1), 1, 6).Draw(t, "calls") {
			l.run(l.sign(founder, calls[i]()))
			tx := &Transaction{Transaction: l.envelope(operator, reserve(1, 1))}
			_, err := (&Step{Machine: l.Machine, store: l.store}).authorize(tx)
			if reads := l.View().MayWrite(l.store, operator.Address()); reads != (err == nil) {
				t.Fatalf("it may read: %v, and a write gets %v", reads, err)
			}
		}
	})
}

func TestAProofIsBoundToAllThatItNames(t *testing.T) {
	c := &pb.Challenge{Network: bytes.Repeat([]byte{1}, 32), Nonce: bytes.Repeat([]byte{2}, 16)}
	digests := [][32]byte{
		AccessDigest(c, "node", "caller"), AccessDigest(c, "other", "caller"), AccessDigest(c, "node", "other"), AccessDigest(c, "caller", "node"),
		AccessDigest(&pb.Challenge{Network: c.Nonce, Nonce: c.Nonce}, "node", "caller"), AccessDigest(&pb.Challenge{Network: c.Network}, "node", "caller"),
	}
	for i, digest := range digests {
		if slices.Index(digests, digest) != i {
			t.Fatalf("digest %d repeats an earlier one", i)
		}
	}
	// The example in docs/access-protocol.md.
	if got := chain.NetworkID(digests[0]).String(); got != "0xeb192e9a14f629a63f98646b4ce2c3322e6a11333b23f5928194ea8ccf97bee0" {
		t.Fatalf("the digest is %s", got)
	}
}

package local

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
	"github.com/walrusd/walrusd/internal/testkit/chaintest"
	"github.com/walrusd/walrusd/p2p"
)

func (n *node) close() { n.t.Helper(); ok(n.t, n.Account().SetClosed(n.t.Context(), true)) }

func (n *node) invite(writer bool) *Token {
	return must(n.Account().Invite(n.t.Context(), InviteOptions{Lifetime: time.Hour, Writer: writer}))
}

func invitedNode(t *testing.T, token *Token) *node {
	n := plainNode(t)
	n.cfg.Token = token
	return n
}

func dialAs(t *testing.T, wallet *chain.Wallet, token *Token, entries ...*node) (*Remote, error) {
	return DialAs(t.Context(), newHost(t, nil), infos(entries...), wallet, token)
}

func errorOf[T any](_ T, err error) error { return err }

func eventuallyClosed(t *testing.T, n *node) {
	t.Helper()
	chaintest.Eventually(t, func() error {
		if _, err := dialAs(t, nil, nil, n); !errors.Is(err, chain.ErrNoAccess) {
			return fmt.Errorf("a stranger got %w", err)
		}
		return nil
	})
}

func TestClosingAndRevokingReachOpenConnections(t *testing.T) {
	t.Parallel()
	ctx, founder, wallet := t.Context(), plainNode(t).boot(), chain.NewWallet(seed())
	ok(t, founder.Account().Allow(ctx, wallet.Address()))
	stranger, friend := dial(t, "", founder), must(dialAs(t, wallet, nil, founder))
	follow := func(r *Remote) *frame.Conn {
		conn := must(r.link.open(ctx, founder.id, r.link.addressed(&pb.Request{Call: &pb.Request_Follow{Follow: &pb.Follow{}}})))
		t.Cleanup(conn.Reset)
		ok(t, refusal(must(receive(conn, callTimeout))))
		return conn
	}
	// endsBefore checks that a stream of the log, and its connection, end without the newest entry.
	endsBefore := func(r *Remote, conn *frame.Conn) {
		t.Helper()
		height, open := founder.height(), r.link.host.Network().ConnsToPeer(founder.id)
		for resp, err := receive(conn, callTimeout); err == nil; resp, err = receive(conn, callTimeout) {
			if resp.Height >= height {
				t.Fatalf("entry %d was sent", resp.Height)
			}
		}
		chaintest.Eventually(t, func() error {
			if len(open) > 0 && !open[0].IsClosed() {
				return errors.New("the connection is still open")
			}
			return nil
		})
	}
	log := follow(stranger)
	founder.close()
	endsBefore(stranger, log)
	refused(t, errorOf(stranger.State(ctx)), chain.ErrNoAccess, "walrus allow ADDRESS", "walrus admit "+stranger.link.host.ID().String())
	chaintest.Eventually(t, func() error { return errOf(friend.Account(wallet).Reserve(ctx, 1, 1)) })

	log = follow(friend)
	ok(t, founder.Account().Revoke(ctx, wallet.Address()))
	endsBefore(friend, log)
	refused(t, errorOf(friend.State(ctx)), chain.ErrNoAccess, "`walrus allow "+wallet.Address().String()+"`")
	refused(t, errOf(friend.Account(wallet).Reserve(ctx, 1, 1)), chain.ErrNotAllowed, "`walrus allow "+wallet.Address().String()+"`")
	ok(t, founder.Account().Allow(ctx, wallet.Address()))
	must(friend.State(ctx))
	ok(t, founder.Account().SetClosed(ctx, false))
	must(stranger.State(ctx))
}

// challenged opens a stream of accessProtocol, and returns its challenge and a function that answers it.
func challenged(t *testing.T, h *p2p.Host, to *node) (*pb.Challenge, func(*pb.Proof) *pb.Response) {
	ok(t, h.Connect(t.Context(), infos(to)[0]))
	conn, challenge := frame.New(t.Context(), must(h.OpenStream(t.Context(), to.id, accessProtocol)), time.Minute), &pb.Challenge{}
	t.Cleanup(conn.Reset)
	ok(t, conn.Receive(challenge, maxChallenge))
	return challenge, func(proof *pb.Proof) *pb.Response {
		ok(t, conn.Send(proof))
		return must(receive(conn, callTimeout))
	}
}

func TestAProofCannotBeReplayed(t *testing.T) {
	t.Parallel()
	founder := plainNode(t).boot()
	founder.close()
	wallet, h, thief := founder.identity.Wallet, newHost(t, nil), newHost(t, nil)
	admitted := func(h *p2p.Host) bool {
		_, answer := challenged(t, h, founder)
		return answer(&pb.Proof{}).Code == pb.Code_OK
	}
	sign := func(c *pb.Challenge, node, caller peer.ID) *pb.Proof {
		return &pb.Proof{Signature: wallet.Sign(rules.AccessDigest(c, node, caller))}
	}
	challenge, answer := challenged(t, h, founder)
	if challenge.Anchor != 0 {
		t.Fatalf("a stranger is told the height, %d", challenge.Anchor)
	}
	good := sign(challenge, founder.id, h.ID())
	if ok(t, refusal(answer(good))); !admitted(h) {
		t.Fatal("the proof does not hold for its connection")
	}
	ok(t, h.Network().ClosePeer(founder.id))
	for name, forge := range map[string]func(*pb.Challenge, peer.ID) *pb.Proof{
		"of another connection": func(*pb.Challenge, peer.ID) *pb.Proof { return good },
		"for another node":      func(c *pb.Challenge, caller peer.ID) *pb.Proof { return sign(c, thief.ID(), caller) },
		"by another peer":       func(c *pb.Challenge, _ peer.ID) *pb.Proof { return sign(c, founder.id, founder.id) },
		"for another network": func(c *pb.Challenge, caller peer.ID) *pb.Proof {
			return sign(&pb.Challenge{Network: make([]byte, 32), Nonce: c.Nonce}, founder.id, caller)
		},
	} {
		for _, caller := range []*p2p.Host{h, thief} {
			challenge, answer := challenged(t, caller, founder)
			if resp := answer(forge(challenge, caller.ID())); resp.Code != pb.Code_MALFORMED || admitted(caller) {
				t.Errorf("a proof %s got %v", name, resp)
			}
		}
	}
	// The way in for joining takes no other transaction, not even an administrator's.
	challenge, answer = challenged(t, thief, founder)
	sender := wallet.Address()
	raw, _ := rules.SignTransaction(wallet, &pb.Transaction{
		Network: challenge.Network, Sender: sender[:], Anchor: founder.height(), Nonce: nonce(), Call: &pb.Transaction_Reserve{Reserve: &pb.Reserve{Size: 1, Epochs: 1}},
	})
	refused(t, refusal(answer(&pb.Proof{Transaction: raw})), rules.ErrMalformed)
}

func TestANewNodeCanAskToJoinAndLearnsNothingElse(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	founder, member, newcomer := nodes[0], nodes[1], plainNode(t)
	founder.close()
	settle(t, nodes...)

	challenge, answer := challenged(t, newHost(t, newcomer.peerKey), member)
	sender := newcomer.cfg.Identity.Wallet.Address()
	tx := &pb.Transaction{Network: challenge.Network, Sender: sender[:], Anchor: challenge.Anchor, Nonce: nonce()}
	tx.Call = &pb.Transaction_Announce{Announce: must(rules.NewAnnounce(newcomer.peerKey, newcomer.cfg.Identity.possession(), newcomer.cfg.Identity.profile(newcomer.id), tx))}
	raw, _ := rules.SignTransaction(newcomer.cfg.Identity.Wallet, tx)
	if resp := answer(&pb.Proof{Transaction: raw}); !proto.Equal(resp, &pb.Response{}) {
		t.Fatalf("it was told %v", resp)
	}
	_, answer = challenged(t, newHost(t, nil), member)
	refused(t, refusal(answer(&pb.Proof{Transaction: raw})), rules.ErrMalformed, "own announcement")

	newcomer = plainNode(t)
	started := make(chan error, 1)
	go func() { started <- newcomer.tryStart(t.Context(), member) }()
	chaintest.Eventually(t, func() error {
		if founder.view().Profile(newcomer.id) == nil {
			return errors.New("it has not asked to join")
		}
		return nil
	})
	if len(started) > 0 {
		t.Fatalf("it has the ledger without being admitted: %v", <-started)
	}
	ok(t, founder.Account().Admit(t.Context(), newcomer.id, 0))
	ok(t, <-started)
	newcomer.sees(founder.register())
}

func TestATokenAdmitsOneNodeAndCanStayInItsSettings(t *testing.T) {
	t.Parallel()
	for _, closed := range []bool{false, true} {
		founder := plainNode(t).boot()
		ok(t, founder.Account().SetClosed(t.Context(), closed))
		token := must(ParseToken(founder.invite(false).Text()))
		friend := invitedNode(t, token).boot()
		chaintest.Eventually(t, func() error {
			if _, seated := friend.state().Current.Find(friend.id); !seated {
				return errors.New("it has no shards")
			}
			return nil
		})
		friend.register()
		refused(t, invitedNode(t, token).tryStart(t.Context()), chain.ErrNotAllowed, "has been used", "walrus invite")
		friend.shutDown()
		friend.boot().register()
		friend.loseDisk()
		friend.boot().register()

		founder.shutDown()
		friend.shutDown()
		friend.boot()
		ledger := must(os.ReadFile(filepath.Join(founder.dir, ledgerdb.FileName)))
		if id := token.ID(); bytes.Contains(ledger, token.secret[:]) || bytes.Contains(ledger, token.key().Seed()) || !bytes.Contains(ledger, id[:]) {
			t.Fatal("the ledger should have the invitation's public key, and not its secret")
		}
	}
}

func TestATokenInTheWrongPlace(t *testing.T) {
	t.Parallel()
	founder, other := plainNode(t).boot(), plainNode(t).boot()
	token := founder.invite(false)
	refused(t, errorOf(dialAs(t, chain.NewWallet(seed()), token)), nil, "walrusd --join")
	refused(t, invitedNode(t, founder.invite(true)).tryStart(t.Context()), nil, "walrus --peer")
	other.shutDown()
	other.cfg.Token = token
	refused(t, other.tryStart(t.Context()), ErrWrongNetwork)

	founder.loseDisk()
	founder.boot() // and founds another network
	token.Peers = infos(founder)
	refused(t, invitedNode(t, token).tryStart(t.Context()), ErrWrongNetwork, token.Network.String())

	old := plainNode(t)
	old.cfg.Genesis.Rules = 2
	refused(t, old.boot().Account().SetClosed(t.Context(), true), chain.ErrNotAllowed, "closed access", "walrus upgrade-network")
	refused(t, errorOf(old.Account().Invite(t.Context(), InviteOptions{Lifetime: time.Hour})), chain.ErrNotAllowed, "walrus upgrade-network")
}

func TestANodeThatMissesTheClosingServesNoStranger(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	founder, member := nodes[0], nodes[1]
	candidate := newNode(t, newKey(crypto.Ed25519), brisk).boot(founder)
	member.shutDown()
	founder.close()
	eventuallyClosed(t, candidate)
	if candidate.state().Closed {
		t.Fatal("the candidate got the entry that shut it out")
	}
	if member.settings.PeerTimeout = time.Minute; !member.boot().Closed() {
		t.Fatal("the member is open after its start")
	}
	member.sees(founder.register())

	// A token gets the candidate in.
	candidate.shutDown()
	candidate.cfg.Token = founder.invite(false)
	candidate.boot().sees(founder.register())
}

func TestAPeerThatLagsLocksNoNewMemberOut(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	founder, laggard := nodes[0], nodes[1]
	founder.close()
	settle(t, nodes...)
	laggard.shutDown()
	newcomer := invitedNode(t, founder.invite(false)).boot()
	blob := newcomer.register()
	founder.shutDown() // so only the newcomer knows that it is admitted
	laggard.boot()
	newcomer.host.SetMembers(infos(laggard))
	chaintest.Eventually(t, func() error { return errorOf(newcomer.link.call(t.Context(), laggard.id, newcomer.link.tipRequest())) })
	laggard.sees(blob)
}

func TestAClosedNetworksFounderComesBack(t *testing.T) {
	t.Parallel()
	founder := plainNode(t).boot()
	founder.close()
	restore := backUp(t, founder)
	member := invitedNode(t, founder.invite(false)).boot()
	blob := member.register()
	settle(t, founder, member)

	restore() // to a ledger without the member
	founder.boot(member).sees(blob)

	founder.loseDisk()
	founder.boot(member).sees(blob)
	member.sees(founder.eventuallyRegister())
	eventuallyClosed(t, founder)
}

func TestARetiredNodeHasAccessUntilItHasHandedOver(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, leaver := t.Context(), nodes[0], nodes[1]
	founder.close()
	ok(t, founder.Account().Retire(ctx, leaver.id))
	changeEpoch(t, founder)
	leaver.sees(founder.register())
	refused(t, errorOf(dialAs(t, leaver.identity.Wallet, nil, founder)), chain.ErrNoAccess)

	changeEpoch(t, founder)
	blob, advice := founder.register(), "`walrus allow "+leaver.identity.Wallet.Address().String()+"`"
	chaintest.Eventually(t, func() error {
		if _, err := leaver.Head(ctx); !errors.Is(err, chain.ErrNoAccess) || !errors.Is(err, chain.ErrUnavailable) || !strings.Contains(err.Error(), advice) {
			return fmt.Errorf("it got %w", err)
		}
		return nil
	})
	refused(t, errorOf(leaver.Blob(ctx, blob.ID)), chain.ErrNoObject)
	ok(t, founder.Account().Allow(ctx, leaver.identity.Wallet.Address()))
	leaver.sees(blob)
}

func TestANodeThatIsShutOutLosesAccessAtOnce(t *testing.T) {
	t.Parallel()
	nodes := newNetwork(t, 2, brisk)
	ctx, founder, stolen := t.Context(), nodes[0], nodes[1]
	founder.close()
	ok(t, founder.Account().Retire(ctx, stolen.id))
	stolen.sees(founder.register())
	ok(t, founder.Account().ShutOut(ctx, stolen.id))
	blob := founder.register()
	chaintest.Eventually(t, func() error {
		if _, err := stolen.Head(ctx); !errors.Is(err, chain.ErrNoAccess) {
			return fmt.Errorf("it got %w", err)
		}
		return nil
	})
	refused(t, errorOf(stolen.Blob(ctx, blob.ID)), chain.ErrNoObject)
	refused(t, errorOf(dialAs(t, stolen.identity.Wallet, nil, founder)), chain.ErrNoAccess)
	ok(t, founder.Account().Admit(ctx, stolen.id, 0))
	stolen.sees(blob)
}

func TestFourInvitedVotersOnAClosedNetwork(t *testing.T) {
	t.Parallel()
	ctx, founder, wallet := t.Context(), plainNode(t).boot(), chain.NewWallet(seed())
	founder.close()
	nodes := []*node{founder}
	for range 3 {
		nodes = append(nodes, invitedNode(t, founder.invite(false)).boot())
	}
	awaitVoters(t, nodes, nodes...)
	founder.eventuallyRegister()
	token, spare := founder.invite(true), founder.invite(true)
	founder.shutDown()

	var writer *Remote
	chaintest.Eventually(t, func() (err error) {
		if writer, err = dialAs(t, wallet, token); err == nil {
			err = errOf(writer.Account(wallet).Reserve(ctx, 1, 1))
		}
		return err
	})
	if left := must(writer.Invitations(ctx)); len(left) != 1 || left[0].ID != spare.ID() || !left[0].Writer {
		t.Fatalf("outstanding are %v", left)
	}
	refused(t, errorOf(dialAs(t, chain.NewWallet(seed()), token)), chain.ErrNotAllowed, "has been used")
	refused(t, errorOf(dialAs(t, chain.NewWallet(seed()), nil, nodes[1:]...)), chain.ErrNoAccess)

	// Without a quorum the used token still reads, and a stranger does not learn who is missing.
	nodes[1].shutDown()
	must(dialAs(t, wallet, token, nodes[2]))
	_, err := dialAs(t, chain.NewWallet(seed()), spare, nodes[2])
	if refused(t, err, chain.ErrUnavailable); strings.Contains(err.Error(), "voters") {
		t.Fatalf("a stranger was told: %v", err)
	}
}

// hostWithoutGate is a program's own implementation of Host.
type hostWithoutGate struct{ Host }

func TestAHostWithoutAGateStillKeepsTheLedgerClosed(t *testing.T) {
	t.Parallel()
	n := plainNode(t)
	n.host = newHost(t, n.peerKey)
	n.cfg.Host = hostWithoutGate{n.host}
	n.Ledger = must(Open(t.Context(), n.cfg))
	n.close()
	eventuallyClosed(t, n)
}

// The fixture is the ledger.db of a closed network, in whose log each kind of invitation is redeemed.
func TestAClosedLedgerIsStillOpenedAndReplayed(t *testing.T) {
	t.Parallel()
	const fixture = "testdata/v3-closed"
	key, _, err := crypto.GenerateEd25519Key(bytes.NewReader(bytes.Repeat([]byte{1}, 32)))
	ctx, founder, writer := t.Context(), newNode(t, must(key, err), brisk), chain.NewWallet([32]byte{4})
	founder.cfg.Genesis.EpochDuration = 100 * 365 * 24 * time.Hour
	founder.cfg.Identity = Identity{Name: "fixture", BLS: chain.NewSecretKey([32]byte{2}), Wallet: chain.NewWallet([32]byte{3})}
	if _, err := os.Stat(fixture); err != nil && *record {
		ok(t, os.Mkdir(fixture, 0o750))
		founder.boot().close()
		must(dialAs(t, writer, founder.invite(true)))
		ok(t, founder.Account().Withdraw(ctx, founder.invite(false).ID()))
		friend := invitedNode(t, founder.invite(false)).boot()
		settle(t, founder, friend)
		ok(t, founder.Account().Retire(ctx, friend.id))
		founder.invite(false)
		founder.shutDown()
		copyLedger(t, founder.dir, fixture)
		return
	}
	ok(t, os.CopyFS(founder.cfg.Dir, os.DirFS(fixture)))
	settle(t, founder.boot())
	if state := must(must(dialAs(t, writer, nil, founder)).State(ctx)); !state.Closed || state.Epoch != 2 {
		t.Fatalf("the state is %+v", state)
	}
	founder.eventuallyRegister()
	invitedNode(t, founder.invite(false)).boot().sees(founder.register()) // executes the old log again
}

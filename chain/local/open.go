package local

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/ledgerdb"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

// replayLimit is the longest log that a new node executes from its start. For a longer one, with up to
// maxBatch transactions in each entry, it is cheaper to install a snapshot.
const replayLimit = 128

// Open resumes the ledger in the directory. If there is none it joins the
// network of cfg.Join, retrying until ctx ends, or else founds a new one. The
// ledger then runs until Close, whatever becomes of ctx.
func Open(ctx context.Context, cfg Config) (*Ledger, error) {
	if cfg.Host == nil || cfg.Dir == "" {
		return nil, errors.New("the ledger needs a host and a directory")
	}
	self := cfg.Host.ID()
	key := cfg.Host.Peerstore().PrivKey(self)
	if err := cfg.Identity.check(key); err != nil {
		return nil, err
	}
	if err := cfg.applyToken(); err != nil {
		return nil, err
	}
	voterKey, err := deriveVoterKey(key)
	if err != nil {
		return nil, err
	}
	settings := ledgerhook.From(ctx)
	db, err := ledgerdb.Open(cfg.Dir, self, settings)
	if err != nil {
		return nil, adviseOnDamage(err)
	}
	l := &Ledger{
		db: db, dir: cfg.Dir, self: self, key: key, voterKey: voterKey, identity: cfg.Identity, settings: settings,
		acceptsTakeoverBy: cfg.AcceptTakeover, heads: make(chan chan headAnswer), invitation: cfg.Token, accessLearned: make(chan struct{}),
	}
	l.door = newDoor(settings.Announcements, l.redeemsInvitation)
	db.Hooks = ledgerdb.Hooks{Running: l.running, Observe: l.door.observe, Accepts: l.acceptsTakeover}
	l.life, l.stop = context.WithCancelCause(context.WithoutCancel(ctx))
	context.AfterFunc(l.life, db.StopCheck) // Close waits for the sequencer, which may wait for the check
	l.following, l.stopFollowing = context.WithCancelCause(l.life)
	l.link = newLink(l.life, cfg.Host, cfg.Join, l.view, l.era)
	l.link.wallet.Store(cfg.Identity.Wallet)
	l.link.tip = func() *pb.Signed { return db.Tip().Header.Signed }
	l.possession = sync.OnceValue(cfg.Identity.possession)
	joins := db.Tip() == nil && len(cfg.Join) > 0
	switch {
	case joins:
		err = l.join(ctx, cfg.Network)
	case db.Tip() == nil:
		err = l.found(cfg)
	default:
		err = l.resume(ctx, cfg.Network)
	}
	if err != nil {
		l.stop(errClosed)
		return nil, errors.Join(err, db.Close())
	}
	l.start()
	l.learnAccess(ctx)
	if l.awaitsInvitation() {
		l.askAgainToJoin(ctx)
	}
	l.tasks.Go(l.watchOwnAccess)
	if joins && l.era().Sole() != self {
		// Announce before returning, so that the node can be admitted as soon as it is up.
		if err := l.announce(ctx); err != nil {
			log.Debugw("the first announcement failed", "error", err)
		}
	}
	l.tasks.Go(l.keepAnnounced)
	return l, nil
}

// applyToken adds the token's peers to Join, and requires its network.
func (cfg *Config) applyToken() error {
	switch t := cfg.Token; {
	case t == nil:
	case t.Writer:
		return fmt.Errorf("%v is for an account: give its token to `walrus --peer`, or ask for one from `walrus invite` without --writer", t)
	case cfg.Network != (chain.NetworkID{}) && cfg.Network != t.Network:
		return fmt.Errorf("%w: %v is to network %s, but %s belongs to network %s; drop --join, or use another --data-dir", ErrWrongNetwork, t, t.Network, cfg.Dir, cfg.Network)
	default:
		cfg.Join, cfg.Network = slices.Concat(cfg.Join, t.Peers), t.Network
	}
	return nil
}

func (l *Ledger) start() {
	l.account = &Account{ledger: l, network: l.link.net.ID, wallet: l.identity.Wallet}
	l.beginRole(l.founded)
	l.tasks.Go(l.changeRoles)
	l.tasks.Go(l.batchHeadRequests)
	l.tasks.Go(l.watchRivals)
	l.server = newServer(l)
	l.link.host.Expedite(consensusProtocol)
	l.guardHost()
	l.tasks.Go(l.enforceAccess)
	l.link.host.SetStreamHandler(Protocol, l.server.handle)
	l.link.host.SetStreamHandler(accessProtocol, l.server.handleAccess)
	l.link.host.SetStreamHandler(consensusProtocol, l.server.handleVoter)
}

func (l *Ledger) running(id peer.ID) bool {
	return id == l.self || l.link.host.Network().Connectedness(id) != network.NotConnected
}

func (l *Ledger) adopt(net *rules.Network, restoring bool) {
	l.link.net = net
	l.db.Adopt(net, restoring)
}

func (l *Ledger) found(cfg Config) error {
	if cfg.Network != (chain.NetworkID{}) {
		return fmt.Errorf("%s belongs to network %s, but its %s is missing or empty: put the file back if it was moved, or start with --join and another node's address to fetch it. With neither, `walrusd salvage` gets the blobs out; leave this directory as it is, and found a new network in another --data-dir",
			cfg.Dir, cfg.Network, ledgerdb.FileName)
	}
	g, version := cfg.Genesis, cmp.Or(cfg.Genesis.Rules, rules.Newest)
	if version > rules.Newest {
		return fmt.Errorf("a network cannot start on version %d of the rules: use %d to %d", version, rules.First, rules.Newest)
	}
	if cfg.BeforeFounding != nil {
		if err := cfg.BeforeFounding(); err != nil {
			return err
		}
	}
	var salt [32]byte
	_, _ = rand.Read(salt[:]) // never fails
	net, err := rules.NewNetwork(l.key.GetPublic(), salt, g.Shards, cmp.Or(g.EpochDuration, 24*time.Hour), cmp.Or(g.MaxEpochsAhead, 53))
	if err != nil {
		return err
	}
	founder, err := NewFounding(l.key, l.identity)
	if err != nil {
		return err
	}
	if err := rules.AddVoterKey(founder.announce, l.self, l.voterKey); err != nil {
		return err
	}
	founder.Stake = g.FounderStake
	var foundings [][]byte
	for _, f := range append([]Founding{founder}, g.Members...) {
		if f.announce == nil {
			return errors.New("a founding member must be made by NewFounding")
		}
		founding := &pb.Founding{Announce: f.announce, Stake: f.Stake}
		if len(foundings) == 0 && version > rules.First {
			founding.Rules = version
		}
		foundings = append(foundings, rules.Encode(founding))
	}
	l.adopt(net, false)
	l.founded = true
	return l.db.Found(l.key, time.Now(), foundings)
}

// resume takes up the stored ledger. It fails if that is not of the required network, or if a peer in
// Config.Join that the ledger does not list answers quickly that it is of another network.
func (l *Ledger) resume(ctx context.Context, required chain.NetworkID) error {
	net := l.db.Network()
	l.link.net = net
	if required != (chain.NetworkID{}) && required != net.ID {
		return fmt.Errorf("%w: %s belongs to network %s, but its %s to %s; rename that file (keep it), and put the right one back or start with --join",
			ErrWrongNetwork, l.dir, required, ledgerdb.FileName, net.ID)
	}
	strangers := slices.DeleteFunc(l.link.givenPeers(), func(id peer.ID) bool { return l.view().Profile(id) != nil })
	ctx, cancel := context.WithTimeout(ctx, l.link.peerTimeout/4)
	defer cancel()
	errs := make([]error, len(strangers))
	var probes sync.WaitGroup
	for i, id := range strangers {
		probes.Go(func() {
			if other, _, err := l.askNetwork(ctx, id); err == nil && other.ID != net.ID {
				errs[i] = l.otherNetwork(id, other.ID, net.ID)
			}
		})
	}
	probes.Wait()
	return cmp.Or(errs...)
}

func (l *Ledger) otherNetwork(id peer.ID, theirs, ours chain.NetworkID) error {
	return fmt.Errorf("%w: --join names peer %s of network %s, but %s belongs to network %s; drop --join, or use another --data-dir",
		ErrWrongNetwork, id, theirs, l.dir, ours)
}

// askNetwork asks a peer for its network and height.
func (l *Ledger) askNetwork(ctx context.Context, id peer.ID) (*rules.Network, uint64, error) {
	resp, err := l.link.call(ctx, id, &pb.Request{Call: &pb.Request_GetState{GetState: &pb.GetState{}}})
	if err == nil {
		err = refusal(resp)
	}
	if err != nil {
		return nil, 0, err
	}
	net, err := rules.ParseNetwork(resp.GetState().GetGenesis())
	return net, resp.Height, err
}

func (l *Ledger) join(ctx context.Context, required chain.NetworkID) error {
	peers := l.link.givenPeers()
	if len(peers) == 0 {
		return errors.New("--join names only this node itself: give the address of another node of the network")
	}
	var last error
	var failures, refusals throttle
	for wait := (backoff{limit: 5 * time.Second}); ; {
		done, err := l.tryJoin(ctx, peers, required)
		if done {
			return err
		}
		if last == nil || ctx.Err() == nil {
			last = err
		}
		switch {
		case ctx.Err() != nil:
		case errors.Is(last, chain.ErrNoAccess):
			if refusals.allow() {
				log.Warnf("this node has asked to join, and waits: %v", last)
			}
		case failures.allow():
			log.Warnf("cannot join yet, and will keep trying (%v); check the --join address, and that walrusd runs there", last)
		}
		if !wait.sleep(ctx) {
			return fmt.Errorf("cannot join (%w): %w", last, context.Cause(ctx))
		}
	}
}

// tryJoin redeems the invitation, if there is one, and asks each peer for the ledger. done says that the node
// has it now, or that err is one which trying again cannot mend.
func (l *Ledger) tryJoin(ctx context.Context, peers []peer.ID, required chain.NetworkID) (done bool, last error) {
	if l.invitation != nil {
		if err := l.askToJoin(ctx, peers, required); err != nil {
			return !errors.Is(err, chain.ErrUnavailable) && ctx.Err() == nil, err
		}
		l.invitation = nil
	}
	var closed []peer.ID
	for _, id := range peers {
		net, height, err := l.askNetwork(ctx, id)
		if err == nil && required != (chain.NetworkID{}) && net.ID != required {
			return true, l.otherNetwork(id, net.ID, required)
		}
		if err == nil {
			// A partial copy is enough: the node's role fetches the rest.
			if err = l.copyLedger(ctx, id, net, height); l.db.Tip() != nil {
				return true, nil
			}
		}
		if errors.Is(err, rules.ErrNewerRules) {
			return true, err
		}
		if errors.Is(err, chain.ErrNoAccess) {
			closed = append(closed, id)
		}
		if err != nil {
			last = fmt.Errorf("peer %s: %s", id, oneLine(err))
		}
	}
	if len(closed) == 0 {
		return false, last
	}
	if err := l.askToJoin(ctx, closed[:1], required); err != nil {
		return errors.Is(err, ErrWrongNetwork), err
	}
	return false, fmt.Errorf("%w, so an administrator must run `walrus admit %s`", chain.ErrNoAccess, l.self)
}

func (l *Ledger) copyLedger(ctx context.Context, from peer.ID, net *rules.Network, height uint64) error {
	l.adopt(net, true)
	if height > replayLimit {
		if err := l.pullSnapshot(ctx, from); err != nil {
			return err
		}
	}
	return l.catchUp(ctx, from, max(height, 1))
}

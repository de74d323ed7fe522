package walrusd

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

const (
	// clockSlack is the largest difference between clocks that is not reported.
	clockSlack = time.Minute
	// forkTimeout is how long another node has to say whether it has seen a fork.
	forkTimeout = 2 * time.Second
)

// checkNetwork checks the chain, the clock and reachability through a host with a throwaway key. If the
// node is stopped, that host listens on the node's ports, so that members can dial them back.
func (d *doctor) checkNetwork(ctx context.Context) {
	var config p2p.Config
	if !d.running {
		config.Listen = listenAddrs(d.config.P2P.Listen, d.contact.Ports)
	}
	host, err := p2p.New(config)
	if err != nil {
		d.report("reach", problem, "%v", err)
		return
	}
	defer host.Close()
	state := d.checkChain(ctx, host)
	d.checkClock(state, time.Now())

	var others []peer.AddrInfo
	if state != nil {
		host.SetMembers(state.Peers())
		others = slices.DeleteFunc(state.Peers(), func(p peer.AddrInfo) bool { return p.ID.String() == d.contact.PeerID })
	}
	switch {
	case len(others) == 0:
		d.report("reach", skipped, "there is no other member to dial back")
	case d.health != nil:
		d.checkReachability()
	case d.running:
		d.report("reach", skipped, "the node does not answer")
	default:
		d.checkDialBack(ctx, host, others)
	}
}

// checkChain returns the chain's state, or nil.
func (d *doctor) checkChain(ctx context.Context, host *p2p.Host) *chain.State {
	if d.config.Sui != nil {
		return d.checkSui(ctx)
	}
	peers := slices.Clone(d.config.Join)
	if len(peers) == 0 || d.health != nil && d.health.Network != "" { // a member no longer needs its --join
		known := d.contact.Members
		if d.running {
			known = d.contact.Addrs
		}
		for _, addr := range known {
			if info, err := p2p.ParsePeer(addr); err == nil {
				peers = append(peers, info)
			}
		}
	}
	if len(peers) == 0 {
		d.report("chain", skipped, "there is no node to ask; start this one, or give --join")
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	var state *chain.State
	wallet, _ := d.dir.Wallet() // only a closed network needs one, and then says so
	ledger, err := local.DialAs(ctx, host, peers, cmp.Or(d.config.Wallet, wallet), nil)
	if err == nil {
		state, err = ledger.State(ctx)
	}
	if err != nil && d.forked {
		d.report("chain", skipped, "it cannot be read during the fork")
		return nil
	} else if errors.Is(err, chain.ErrNoAccess) {
		d.report("chain", problem, "%v", err)
		return nil
	} else if err != nil {
		d.report("chain", problem, "%v; a firewall may be in the way, and --join gives another member's address", err)
		return nil
	}
	if d.health != nil && d.health.Network != "" && d.health.Network != state.Network.String() {
		d.report("chain", problem, "--join leads to network %s, but this node belongs to %s; drop --join", state.Network, d.health.Network)
		return state
	}
	nodes := survey.Ask(ctx, client.New(protocols.Over(host), ledger, nil, client.Options{}), survey.Nodes(state), forkTimeout)
	d.checkVoters(state, ledger.Founder(), nodes)
	if !d.forked {
		d.checkOthersForFork(nodes)
	}
	return state
}

func (d *doctor) checkVoters(state *chain.State, founder peer.ID, nodes []survey.Node) {
	voting := survey.Assess(state, founder, nodes).Voting
	// That this node is stopped has been said already.
	othersUp := voting.Up
	if !d.running && slices.ContainsFunc(voting.Voters, func(v survey.Voter) bool { return v.PeerID.String() == d.contact.PeerID && v.Absent != "" }) {
		othersUp++
	}
	switch first := voting.Voters[0]; {
	case len(voting.Voters) > 1 && voting.Stopped():
		d.report("chain", problem, "too few voters are up: %s. Start the others; reads and healing go on. Only if they are gone for good, see `walrus take-over --help`", voting.Text)
	case len(voting.Voters) > 1 && othersUp < len(voting.Voters):
		d.report("chain", warning, "not all voters are up: %s", voting.Text)
	case voting.Stopped() && first.PeerID.String() != d.contact.PeerID:
		who := "sole voter"
		if first.PeerID == founder {
			who = "founder"
		}
		d.report("chain", warning, "the %s %s does not answer; reads and healing go on, and writes fail until it is back", who, first.PeerID)
	default:
		d.report("chain", fine, "the network is in epoch %d, with %s and %s", state.Epoch,
			units.Count(len(state.Current.Members), "member"), units.Count(len(voting.Voters), "voter"))
	}
}

// checkOthersForFork looks at the other nodes, because the node that has caused a
// fork, usually the founder, may not know of it.
func (d *doctor) checkOthersForFork(nodes []survey.Node) {
	for _, other := range nodes {
		if other.Health != nil && other.Health.Chain.Fork != "" && other.PeerID.String() != d.contact.PeerID {
			d.report("ledger", problem, "forked, says node %s: %s", other.Label(), survey.Fork(other.Health.Chain.Fork).Text)
			return
		}
	}
}

func (d *doctor) checkClock(state *chain.State, now time.Time) {
	if d.config.Sui != nil {
		state = nil // on Sui an epoch may run late, so it says nothing of the clock; checkSui has compared that
	}
	switch synced, known := clockSynced(); {
	case state != nil && state.EpochStart.Sub(now) > clockSlack:
		d.report("clock", problem, "it is at least %s behind the chain's; turn on time synchronization here and on the voters", units.FormatDuration(state.EpochStart.Sub(now)))
	case state != nil && !state.Changing && now.Sub(state.EpochStart)-state.EpochDuration > clockSlack:
		d.report("clock", warning, "by this clock epoch %d should have ended %s ago; either it is fast, or the voters are away",
			state.Epoch, units.FormatDuration(now.Sub(state.EpochStart)-state.EpochDuration))
	case known && !synced:
		d.report("clock", warning, "the system does not keep it synchronized; turn that on, as with `timedatectl set-ntp true`")
	case known:
		d.report("clock", fine, "the system keeps it synchronized")
	case state != nil:
		d.report("clock", fine, "it lies within the current epoch")
	default:
		d.report("clock", skipped, "there is no chain to compare it with")
	}
}

const openPortAdvice = "forward its TCP and UDP port on the router, and open it in the firewall"

// checkReachability reports what the running node has learned from members that dialed back.
func (d *doctor) checkReachability() {
	loopback := !slices.ContainsFunc(d.health.Addrs, func(text string) bool {
		addr, err := ma.NewMultiaddr(text)
		return err == nil && !manet.IsIPLoopback(addr)
	})
	switch reach := d.health.Reachability; {
	case loopback:
		d.report("reach", warning, "it listens on loopback alone, so no other machine can dial it; change or drop --listen")
	case reach == p2p.ReachabilityPublic.String():
		d.report("reach", fine, "members have dialed it directly")
	case reach == p2p.ReachabilityPunched.String():
		d.report("reach", fine, "it is behind a NAT, and hole punching gives members direct connections")
	case reach == p2p.ReachabilityRelayed.String():
		d.report("reach", warning, "members reach it through a relay, which is slower; %s", openPortAdvice)
	default:
		d.report("reach", problem, "no member has dialed it back, and it has no relay; if that lasts a minute, %s", openPortAdvice)
	}
}

func (d *doctor) checkDialBack(ctx context.Context, host *p2p.Host, members []peer.AddrInfo) {
	const asked = 3
	var last error
	closed := false
	for _, member := range members[:min(len(members), asked)] {
		asking, cancel := context.WithTimeout(ctx, checkTimeout)
		addrs, err := host.DialBack(asking, member.ID)
		cancel()
		if len(addrs) > 0 {
			d.report("reach", fine, "member %s dialed back at %s", member.ID, addrs[0])
			return
		}
		last, closed = err, closed || err == nil
	}
	if closed {
		d.report("reach", warning, "members cannot dial back, so the node will rely on port mapping, hole punching or a relay; for the best speed, %s", openPortAdvice)
		return
	}
	d.report("reach", warning, "no member could be asked to dial back: %v", last)
}

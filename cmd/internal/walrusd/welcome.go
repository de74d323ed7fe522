package walrusd

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/protocols"
)

// ready ends the welcome. Scripts may wait for it.
const ready = "\nReady.\n"

func (d *daemon) welcome(headline string, n *node.Node, state *chain.State) string {
	var b strings.Builder
	fmt.Fprintf(&b, "%s: %d shards, in epoch %d, with epochs of %s.\n\n", headline, state.Shards, state.Epoch, units.FormatDuration(state.EpochDuration))
	fmt.Fprintf(&b, "  Peer ID      %s\n", n.Host().ID())
	fmt.Fprintf(&b, "  Data         %s\n", d.dir)
	fmt.Fprintf(&b, "  Status page  %s/\n", d.contact.HTTP)
	if addrs := n.Health().Addrs; len(addrs) > 0 {
		fmt.Fprintf(&b, "  Address      %s\n", addrs[0])
	}
	if api := n.APIAddr(); api.IsValid() {
		fmt.Fprintf(&b, "  Node API     https://%s\n", api)
	}
	fmt.Fprintf(&b, "  Who can read: %s\n", survey.Readers(state))
	return b.String()
}

func (d *daemon) thingsToTry(state *chain.State) string {
	walrus, auth := d.walrusCommand(), ""
	if d.gateway.Token != "" {
		auth = ` -H "Authorization: Bearer TOKEN"`
	}
	return fmt.Sprintf(`
Store a file, and read it back:

  curl -X PUT%[1]s --data-binary @FILE "%[2]s/v1/blobs?epochs=%[3]d"
  curl -o COPY %[2]s/v1/blobs/BLOB_ID

  %[4]s store FILE
  %[4]s read BLOB_ID --out COPY

%[5]s
`, auth, d.contact.HTTP, state.MaxEpochsAhead, walrus, lifetimes(state))
}

// lifetimes says how long the blobs of thingsToTry last.
func lifetimes(state *chain.State) string {
	const century = 100 * 365 * 24 * time.Hour
	span := time.Duration(min(float64(state.EpochDuration)*float64(state.MaxEpochsAhead), float64(century)))
	longest := fmt.Sprintf("%s (about %s)", units.Count(state.MaxEpochsAhead, "epoch"), units.FormatDuration(span))
	if state.CanKeep() != nil {
		return "Either way it expires after " + longest + ", unless you run `walrus extend`.\n" +
			"Blobs can be kept for good once the founder has run `walrus upgrade-network`."
	}
	return "`walrus store` keeps the blob until you delete it. Over HTTP it expires after\n" + longest + ", unless you give keep=true in place of epochs."
}

// walrusCommand returns the start of a walrus command line that reaches this daemon.
func (d *daemon) walrusCommand() string {
	if found, _, err := datadir.Find(); err == nil && found == d.dir && os.Getenv("WALRUS_DATA_DIR") == "" {
		return "walrus"
	}
	return "walrus --data-dir " + cli.Quote(string(d.dir))
}

func (d *daemon) welcomeNode(n *node.Node, state *chain.State, newKey bool) {
	headline := "Resumed the network"
	if d.onSui {
		headline = "Following Sui"
	} else if n.Founded() {
		headline = "Founded a private network"
	} else if d.contact.Joined && !d.past.Joined {
		headline = "Joined the network"
	}
	text := d.welcome(headline, n, state)
	switch health := n.Health(); {
	case health.Status == protocols.Candidate || health.Status == protocols.Retired:
		text += "\n" + d.advice(n, health, state)
	case d.onSui:
		text += fmt.Sprintf("  Wallet       %s\n\nKeep SUI in the wallet, for gas. It also pays WAL for what is stored over HTTP, or with:\n\n  %s store FILE --epochs N\n",
			n.Wallet().Address(), d.walrusCommand())
	case len(health.Addrs) > 0:
		text += d.thingsToTry(state) + fmt.Sprintf("\nAdd a node, on this machine or another:\n\n  walrusd --peer-key OTHER.pem --data-dir OTHER --join %s\n", health.Addrs[0])
		if state.Rules >= chain.VotingRules && slices.Contains(state.Administrators, n.Wallet().Address()) {
			text += fmt.Sprintf("\nWith a token from `%s invite` in place of that address, it is admitted too.\n", d.walrusCommand())
		}
	}
	if health := n.Health(); d.invited && health.Shards > 0 {
		text += "\n" + membership(health)
	}
	if n.Founded() && !newKey {
		text += "\nThis network is new and empty. To get back one that this key was part of, start\nwith the --data-dir that it had, or with another, empty one and --join one of its members.\n"
	}
	fmt.Print(text, ready)
}

const advanceCaution = "\nThat ends the blobs that are in their last epoch; waiting for the epoch to end works too.\n"

// advice tells the operator what the node's status means.
func (d *daemon) advice(n *node.Node, health protocols.Health, state *chain.State) string {
	admitted := slices.ContainsFunc(state.Others, func(m chain.Member) bool { return m.PeerID.String() == health.PeerID && m.Stake > 0 })
	switch {
	case health.Chain.Fork != "":
		return "" // the status comes from a forked ledger, and cannot be relied on
	case health.Status == protocols.Active:
		return membership(health)
	case health.Status == protocols.Retired:
		return retirement(health)
	case health.Status != protocols.Candidate:
		return ""
	case d.onSui:
		if err := checkKeyForSui(n.Host().Peerstore().PubKey(n.Host().ID())); err != nil {
			return fmt.Sprintf("This node cannot get shards: %v.\n", err)
		}
		return d.candidateOnSui(n.Wallet().Address(), admitted)
	case admitted && d.invited:
		return "This node is admitted. It gets shards in a moment or, if starting an epoch now would expire blobs, when this one ends.\n"
	case admitted:
		return "This node is admitted. It gets shards in the next epoch, or once the founder runs:\n\n  walrus advance-epoch\n" + advanceCaution
	}
	return fmt.Sprintf("This node is a candidate. To give it shards, the network's founder, or another administrator, must run:\n\n  walrus admit %s\n  walrus advance-epoch\n", health.PeerID) + advanceCaution
}

func membership(health protocols.Health) string {
	return fmt.Sprintf("This node is a member, with %s in epoch %d.\n", units.Count(health.Shards, "shard"), health.Epoch)
}

// retirement says whether a retired node can be stopped.
func retirement(health protocols.Health) string {
	switch {
	case health.LeavingShards > 0:
		return "This node is retired. Keep it running until it has handed over its shards: their new owners must confirm every blob.\n"
	case health.SetAside.Bytes > 0:
		return fmt.Sprintf("This node is retired, but has %s set aside that may be the last copy. Keep it running, and keep its data directory; `walrusd doctor` says more.\n",
			units.FormatSize(health.SetAside.Bytes))
	}
	return "This node is retired and holds no shards. It can be stopped.\n"
}

// alarms holds the faults (forked, full) that have been announced, so that each is printed once when it arises.
type alarms map[survey.Topic]bool

func (raised alarms) text(health protocols.Health) (text string) {
	before := maps.Clone(raised)
	clear(raised)
	for _, finding := range survey.Findings(&health) {
		if topic := finding.Topic; topic == survey.TopicFork || topic == survey.TopicFull {
			if raised[topic] = true; !before[topic] {
				text += fmt.Sprintf("This node is %s: %s.\n", strings.ToLower(string(topic)), cli.Printable(strings.TrimSuffix(finding.Text, ".")))
			}
		}
	}
	return text
}

// watch prints a message when the node joins or leaves the committee, fills up or sees a fork, until ctx ends.
func (d *daemon) watch(ctx context.Context, n *node.Node) error {
	type standing struct {
		status                    protocols.NodeStatus
		leaving, setAside, forked bool
	}
	standingOf := func(h protocols.Health) standing {
		if h.Status == protocols.Syncing {
			h.Status = protocols.Active
		}
		retired := h.Status == protocols.Retired
		return standing{h.Status, retired && h.LeavingShards > 0, retired && h.LeavingShards == 0 && h.SetAside.Bytes > 0, h.Chain.Fork != ""}
	}
	told, raised := standingOf(n.Health()), alarms{}
	for tick := time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-tick:
		}
		health := n.Health()
		fmt.Print(raised.text(health))
		if now := standingOf(health); now != told && health.Status != protocols.Syncing {
			if state, err := n.Client().Chain().State(ctx); err == nil {
				told = now
				fmt.Print(d.advice(n, health, state))
				d.saveContact(n)
			}
		}
	}
}

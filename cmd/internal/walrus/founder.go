package walrus

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/survey"
)

var errNoFounder = errors.New("this command is for private networks, and Sui has no founder: " +
	"nodes join with `walrusd register` and `walrusd stake`, anyone with WAL can store, and epochs end by the clock")

// asFounder runs a transaction that only a private network has.
func (a *app) asFounder(ctx context.Context, transact func(*session, *local.Account) error) error {
	return a.withPrivateSession(ctx, errNoFounder, func(s *session) error {
		if founder, ok := s.account.(*local.Account); ok {
			return transact(s, founder)
		}
		return errNoFounder
	})
}

// parsePeerID parses a peer ID, or an address that ends in one. Names are refused: a stranger can choose any.
func parsePeerID(text string) (peer.ID, error) {
	id, err := peer.Decode(path.Base(text))
	if err != nil {
		return "", cli.Usagef("%q is not a peer ID; a node prints its own when it starts, and `walrus info` lists them", text)
	}
	return id, nil
}

func parseAddress(text string) (chain.Address, error) {
	address, err := chain.ParseAddress(text)
	if err != nil {
		return address, cli.Usagef("%v; the account's owner gets it from `walrus address`", err)
	}
	return address, nil
}

type memberOutput struct {
	PeerID peer.ID `json:"peerId"`
	Stake  uint64  `json:"stake"`
}

type admitOutput struct {
	memberOutput
	Warnings []string `json:"warnings,omitempty"`
}

func (a *app) admitCommand() *cobra.Command {
	var stake uint64
	command := &cobra.Command{
		Use:   "admit PEER_ID",
		Short: "Give a node that has joined shards from the next epoch, or change its stake",
		Long: `Give a node that has joined shards from the next epoch, or change its stake. It
warns if a node then has no room for its share of what is stored.`,
		Args: cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			id, err := parsePeerID(args[0])
			if err != nil {
				return err
			}
			if stake == 0 && command.Flags().Changed("stake") {
				return cli.Usagef("--stake must be at least 1; `walrus retire` takes a node's shards away")
			}
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				if err := founder.Admit(ctx, id, stake); err != nil {
					return err
				}
				output := admitOutput{memberOutput{id, stake}, s.warnOfRoom(ctx, id)}
				nodes := slices.Concat(s.state.Current.Members, s.state.Others)
				if i := slices.IndexFunc(nodes, func(m chain.Member) bool { return m.PeerID == id }); i >= 0 && stake == 0 {
					output.Stake = nodes[i].Stake
				}
				return a.show(output, func(p *page) {
					p.line("Admitted %s with stake %d.", id, output.Stake)
					if len(output.Warnings) > 0 {
						p.line("Shards follow stake when the epoch changes. Settle the warning before then.")
					} else {
						p.line("Shards follow stake when the epoch changes. %s", advanceHint)
					}
				})
			})
		},
	}
	command.Flags().Uint64Var(&stake, "stake", 0, "shards are shared out in proportion to each node's `N` (default: an equal share)")
	return command
}

// warnOfRoom is called after one node's stake has changed, and refreshes s.state. It prints and returns a
// warning for that node, and for each that gains shards, if it has no room for its shards of the next epoch.
func (s *session) warnOfRoom(ctx context.Context, changed peer.ID) (warnings []string) {
	state, err := s.Chain().State(ctx)
	if err != nil {
		cli.Warnf("cannot check that the nodes have room for their shares: %v", err)
		return nil
	}
	s.state = state
	shares := local.Shares(state)
	affected := func(n survey.Node) bool {
		return shares[n.PeerID] > n.Shards.Len() || n.PeerID == changed && shares[n.PeerID] > 0
	}
	for _, node := range s.askBriefly(ctx, affected) {
		if room := survey.RoomFor(state, node, shares[node.PeerID]); room.Short() {
			warnings = append(warnings, describeShortRoom(state, node, shares[node.PeerID], room))
			cli.Warnf("warning: %s", warnings[len(warnings)-1])
		}
	}
	return warnings
}

func describeShortRoom(state *chain.State, node survey.Node, shards int, room survey.Room) string {
	limit, remedy := "its capacity is %s", "Raise its --capacity"
	if room.OnDisk {
		limit, remedy = "its disk has room for %s", "Give it a larger disk"
	}
	text := fmt.Sprintf("%s has no room for its share: %d of %d shards take about %s of the %s stored, and "+limit+".\n",
		node.Label(), shards, state.Shards, units.FormatSize(room.Needed), units.FormatSize(state.Used), units.FormatSize(room.Available))
	text += "It will be full. The previous owners keep what it does not take, and the network survives fewer failures than its size suggests.\n"
	if state.Shards-shards < chain.Quorum(state.Shards) {
		text += "With a third of the shards or more, it also stops writes, and the epoch change cannot end until it has room or is retired.\n"
	}
	return text + fmt.Sprintf("%s, give it less with `walrus admit %[2]s --stake N`, or run `walrus retire %[2]s`.", remedy, node.PeerID)
}

func (a *app) retireCommand() *cobra.Command {
	var shutOut bool
	command := &cobra.Command{
		Use:   "retire PEER_ID",
		Short: "Take a node's shards away from the next epoch",
		Args:  cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			id, err := parsePeerID(args[0])
			if err != nil {
				return err
			}
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				retire := founder.Retire
				if shutOut {
					retire = founder.ShutOut
				}
				if err := retire(ctx, id); err != nil {
					return err
				}
				before := s.state.Voters
				s.warnOfRoom(ctx, id)
				return a.show(memberOutput{PeerID: id}, func(p *page) {
					p.line("Retired %s.", id)
					p.line("Its shards move when the epoch changes. %s", advanceHint)
					if s.state.Changing {
						p.line("If the change under way cannot end without retired nodes, only that command ends the wait.")
					}
					if voters := s.state.Voters; len(voters) == 1 && !slices.Equal(voters, before) {
						p.line("With fewer than four nodes, %s now orders the ledger alone, and writes need it.", voters[0])
					}
					describeLeaving(p, s.state.Closed, shutOut)
				})
			})
		}),
	}
	command.Flags().BoolVar(&shutOut, "shut-out", false, "on a closed network, also end its access at once, as for a stolen machine")
	return command
}

func describeLeaving(p *page, closed, shutOut bool) {
	switch {
	case closed && shutOut:
		p.line("It has no access from now on, so until then it confirms no new blob. If its account was allowed too, `walrus revoke` that.")
		return
	case closed:
		p.line("So that it can hand over, it has access until the second epoch change; --shut-out ends that at once.")
	case shutOut:
		p.line("The network is open, so it can read like anyone until you run `walrus access closed`.")
	}
	p.line("If it can still run, keep it running until it says that it holds no shards.")
}

// advanceHint is part of every output that suggests advance-epoch, to warn that it expires blobs.
const advanceHint = "`walrus advance-epoch` does that now, and expires the blobs that are in their last epoch; it counts them first."

func (a *app) advanceCommand() *cobra.Command {
	var yes bool
	command := &cobra.Command{
		Use:   "advance-epoch",
		Short: "Start the next epoch now, which expires the blobs in their last",
		Long: `Start the next epoch now, and return while the nodes move shards. Lifetimes are
counted in epochs, so blobs that end with this one expire at once, whoever owns
them. It first says how many those are and, on a terminal, asks. Kept blobs never
expire.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.asFounder(ctx, func(s *session, founder *local.Account) error { return a.advance(ctx, s, founder, yes) })
		}),
	}
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return command
}

type advanceOutput struct {
	Epoch chain.Epoch `json:"epoch"`
	// Expired is null if the blobs could not be counted.
	Expired *int `json:"expiredBlobs"`
}

func (a *app) advance(ctx context.Context, s *session, founder *local.Account, yes bool) error {
	ledger, ok := s.Chain().(*local.Remote)
	if !ok {
		return errNoFounder
	}
	var output advanceOutput
	next := s.state.Epoch + 1
	ending, err := ledger.Expiring(ctx, next)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		cli.Warnf("cannot count the blobs that would expire when epoch %d begins: %v", next, err)
	case ending.Blobs > 0:
		remedy := "`walrus keep` or `walrus extend`"
		if s.state.CanKeep() != nil {
			remedy = "`walrus extend`"
		}
		cli.Warnf("%s (%s) would expire when epoch %d begins, and be deleted for good; their owners can save them with %s",
			units.Count(ending.Blobs, "blob"), units.FormatSize(ending.Bytes), next, remedy)
	}
	if err == nil {
		output.Expired = &ending.Blobs
	}
	if (err != nil || ending.Blobs > 0) && !yes {
		if err := confirmAdvance(ctx, s); err != nil {
			return err
		}
	}
	if output.Epoch, err = founder.AdvanceEpoch(ctx); err != nil {
		return err
	}
	if output.Epoch != next {
		output.Expired = nil // the epoch also changed by itself meanwhile, so the count is of another one
	}
	return a.show(output, func(p *page) {
		p.line("Epoch %d has begun. `walrus health` shows the nodes taking over their shards.", output.Epoch)
		if output.Expired != nil {
			p.line("%s expired.", units.Count(*output.Expired, "blob"))
		}
	})
}

func confirmAdvance(ctx context.Context, s *session) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		cli.Warnf("going on without asking, since there is no terminal")
		return nil
	}
	if agreed, _ := cli.Confirm(ctx, fmt.Sprintf("Start epoch %d now?", s.state.Epoch+1)); !agreed {
		return errors.New("the epoch was not changed; --yes changes it without asking")
	}
	state, err := s.Chain().State(ctx)
	if err == nil && state.Epoch != s.state.Epoch {
		err = fmt.Errorf("epoch %d has begun meanwhile, so nothing was done; run this again to start another", state.Epoch)
	}
	return err
}

type upgradeOutput struct {
	Rules    uint32 `json:"rules"`
	Previous uint32 `json:"previousRules"`
}

func (a *app) upgradeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "upgrade-network",
		Short: "Move the ledger to the newest rules, with kept blobs and voters",
		Long: `Move the ledger to the newest rules. It refuses, and names them, while admitted
nodes run an older walrusd or do not answer. It cannot be undone: older nodes can
no longer follow or join. Older clients go on reading, and writing while the
founder is up. From four nodes on, the members then begin to vote.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				version, err := founder.Upgrade(ctx)
				if err != nil {
					return err
				}
				output := upgradeOutput{Rules: max(version, s.state.Rules), Previous: s.state.Rules}
				return a.show(output, func(p *page) {
					if output.Rules == output.Previous {
						p.line("The network follows version %d of the rules already.", output.Rules)
						return
					}
					p.line("The network now follows version %d of the rules.", output.Rules)
					if s.state.CanKeep() != nil {
						p.line("Blobs that were stored before still expire, until their owner runs `walrus keep --all`.")
					}
					for _, member := range s.state.Current.Members {
						if member.Retired {
							p.line("%s is retired and was not asked. If it is to hand its shards over, it needs this release too.", member.PeerID)
						}
					}
				})
			})
		}),
	}
}

type addressOutput struct {
	Address chain.Address `json:"address"`
}

func (a *app) allowCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "allow ADDRESS",
		Short: "Let an account store blobs",
		Long:  "Let an account store blobs, and read a closed network. Its owner gets the address from `walrus address`.",
		Args:  cli.Args(1, 1, "the account's address"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeRight((*local.Account).Allow, "may now store blobs"),
	}
}

func (a *app) revokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "revoke ADDRESS",
		Short: "Stop an account storing blobs",
		Long: `Stop an account storing blobs, until it is allowed again. Its unused storage and
unfinished stores are released. Its certified blobs stay until they expire, and
its kept blobs until it runs "walrus keep --off". On a closed network it can no
longer do that, nor read.`,
		Args: cli.Args(1, 1, "the account's address"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeRight((*local.Account).Revoke, "may no longer store blobs"),
	}
}

// changeRight is the body of a command that changes what an account may do.
func (a *app) changeRight(change func(*local.Account, context.Context, chain.Address) error, outcome string) func(*cobra.Command, []string) error {
	return run(func(ctx context.Context, args []string) error {
		address, err := parseAddress(args[0])
		if err != nil {
			return err
		}
		return a.asFounder(ctx, func(_ *session, founder *local.Account) error {
			if err := change(founder, ctx, address); err != nil {
				return err
			}
			return a.show(addressOutput{address}, func(p *page) { p.line("%s %s.", address, outcome) })
		})
	})
}

package walrus

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

var errInviteOnSui = errors.New("this command is for private networks, and Sui has no invitations: " +
	"nodes join with `walrusd register` and `walrusd stake`, and anyone with WAL can store")

type invitationOutput struct {
	ID string `json:"id"`
	// Token is known only when the invitation is made.
	Token   string        `json:"token,omitempty"`
	Writer  bool          `json:"writer"`
	Stake   uint64        `json:"stake,omitzero"`
	Expires time.Time     `json:"expires"`
	Inviter chain.Address `json:"inviter"`
}

func newInvitationOutput(i local.Invitation) invitationOutput {
	return invitationOutput{ID: i.ID.String(), Writer: i.Writer, Stake: i.Stake, Expires: i.Expires.UTC().Truncate(time.Second), Inviter: i.Inviter}
}

func (a *app) inviteCommand() *cobra.Command {
	var options local.InviteOptions
	lifetime := units.Duration(24 * time.Hour)
	command := &cobra.Command{
		Use:   "invite",
		Short: "Print a token that lets one node join, or one account write",
		Long: `Print a token that is good once, and expires. Whoever has it can use it, so send it
as you would a password.

A node that is started with "walrusd --join TOKEN" is admitted, and its account can
write. As soon as it runs, the next epoch starts and gives it shards, as with "walrus
advance-epoch", so blobs that are not kept end up to one epoch sooner. If that would
expire any, the node waits for the epoch to end by itself.

With --writer, "walrus --peer TOKEN" lets that user's account write, and read if the
network is closed. Either token can stay in the settings after it has been used.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			switch options.Lifetime = time.Duration(lifetime); {
			case options.Lifetime < time.Millisecond || options.Lifetime > local.MaxInvitationLifetime:
				return cli.Usagef("--expires must be above zero, and at most %s", units.FormatDuration(local.MaxInvitationLifetime))
			case command.Flags().Changed("stake") && (options.Writer || options.Stake == 0):
				return cli.Usagef("--stake is at least 1, and for a node, not for --writer")
			}
			return a.withPrivateSession(ctx, errInviteOnSui, func(s *session) error { return a.invite(ctx, s, options) })
		},
	}
	command.Flags().BoolVar(&options.Writer, "writer", false, "invite an account that stores and reads, and runs no node")
	command.Flags().Var(&lifetime, "expires", "how long the token is good for, up to 30 days")
	command.Flags().Uint64Var(&options.Stake, "stake", 0, "give the node this stake `N` (default: an equal share)")
	command.AddCommand(a.inviteListCommand(), a.inviteWithdrawCommand())
	return command
}

// invite prints the token alone on standard output, so that a script can capture it.
func (a *app) invite(ctx context.Context, s *session, options local.InviteOptions) error {
	expires := time.Now().Add(options.Lifetime)
	token, err := s.account.(*local.Account).Invite(ctx, options)
	if err != nil {
		return err
	}
	output := newInvitationOutput(local.Invitation{ID: token.ID(), Inviter: s.account.Address(), Expires: expires, Writer: options.Writer, Stake: options.Stake})
	output.Token = token.Text()
	if err := a.show(output, func(p *page) { p.line("%s", output.Token) }); err != nil || a.json {
		return err
	}
	use := "walrusd --peer-key key.pem --join TOKEN"
	if options.Writer {
		use = "walrus --peer TOKEN store FILE"
	}
	fmt.Fprintf(os.Stderr, "\nThis token is good once, until %s. Send it privately. Its holder runs:\n\n  %s\n\n`walrus invite withdraw %s` takes it back.\n",
		expires.Format(timeLayout), use, token.ID())
	warnOfReach(token.Peers)
	return nil
}

func warnOfReach(peers []peer.AddrInfo) {
	var addrs []multiaddr.Multiaddr
	for _, info := range peers {
		addrs = append(addrs, info.Addrs...)
	}
	switch {
	case len(multiaddr.FilterAddrs(addrs, manet.IsIPLoopback)) == len(addrs):
		cli.Warnf("the nodes have only loopback addresses, so the token works only on their machine")
	case !slices.ContainsFunc(addrs, manet.IsPublicAddr):
		cli.Warnf("no node has a public address, so the token works only on their own network. For others, forward a node's port and give it --announce, then invite again")
	}
}

func (s *session) invitations(ctx context.Context) ([]local.Invitation, error) {
	return s.Chain().(*local.Remote).Invitations(ctx)
}

func (a *app) inviteListCommand() *cobra.Command {
	return &cobra.Command{
		Use: "list", Short: "List the invitations that are still good", PreRunE: a.prepare,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.withPrivateSessionAs(ctx, noAccount, errInviteOnSui, func(s *session) error {
				invitations, err := s.invitations(ctx)
				if err != nil {
					return err
				}
				outputs := []invitationOutput{}
				for _, i := range invitations {
					outputs = append(outputs, newInvitationOutput(i))
				}
				return a.show(outputs, func(p *page) { describeInvitations(p, invitations) })
			})
		}),
	}
}

func describeInvitations(p *page, invitations []local.Invitation) {
	if len(invitations) == 0 {
		p.line("No invitation is outstanding.")
		return
	}
	p.row("ID", "FOR", "EXPIRES", "BY")
	for _, i := range invitations {
		kind := "node"
		if i.Writer {
			kind = "writer"
		}
		p.row(i.ID.String(), kind, i.Expires.Format(timeLayout), i.Inviter.String())
	}
}

func (a *app) inviteWithdrawCommand() *cobra.Command {
	return &cobra.Command{
		Use: "withdraw ID|TOKEN", Short: "End an invitation that has not been used", PreRunE: a.prepare,
		Args: cli.Args(1, 1, "the invitation's ID or token"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			id := strings.ToLower(strings.TrimSpace(args[0]))
			if local.IsToken(id) {
				token, err := local.ParseToken(id)
				if err != nil {
					return cli.Usagef("%w", err)
				}
				id = token.ID().String()
			}
			return a.withPrivateSession(ctx, errInviteOnSui, func(s *session) error {
				invitations, err := s.invitations(ctx)
				if err != nil {
					return err
				}
				i := slices.IndexFunc(invitations, func(i local.Invitation) bool { return i.ID.String() == id })
				if i < 0 {
					return fmt.Errorf("no invitation %.16q is outstanding; `walrus invite list` shows them. If it has been used, `walrus retire` or `walrus revoke` undoes that", id)
				}
				if err := s.account.(*local.Account).Withdraw(ctx, invitations[i].ID); err != nil {
					return err
				}
				return a.show(newInvitationOutput(invitations[i]), func(p *page) { p.line("Withdrew invitation %s.", id) })
			})
		}),
	}
}

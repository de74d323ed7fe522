package walrus

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/internal/survey"
)

var errAccessOnSui = errors.New("this command is for private networks: on Sui anyone can list and read every blob, " +
	"and that cannot be changed; `walrus store --encrypt` keeps a file's contents private")

const accessOpen, accessClosed = "open", "closed"

type accessOutput struct {
	Access string `json:"access"`
}

func accessName(closed bool) string {
	if closed {
		return accessClosed
	}
	return accessOpen
}

func (a *app) accessCommand() *cobra.Command {
	choices := []string{accessOpen, accessClosed}
	return &cobra.Command{
		Use:   "access [open | closed]",
		Short: "Say or set who can read: anyone, or members and allowed accounts",
		Long: `Say or set who can list and read blobs. A network begins open, to anyone who can
reach one of its nodes.

A closed one answers only its nodes, and the accounts that may write. HTTP from
other machines then needs the gateway's token, the HTTPS node API refuses everyone,
and a walrus of the first release is refused. Members still see what they
store: "walrus store --encrypt" hides it from them too.`,
		Args: cli.Args(0, 1, ""), ValidArgs: choices,
		RunE: run(func(ctx context.Context, args []string) error {
			switch {
			case len(args) == 0:
				return a.withPrivateSessionAs(ctx, noAccount, errAccessOnSui, func(s *session) error {
					return a.show(accessOutput{accessName(s.state.Closed)}, func(p *page) { p.line("Who can read: %s.", survey.Readers(s.state)) })
				})
			case !slices.Contains(choices, args[0]):
				return cli.Usagef("access is open or closed, not %q", args[0])
			}
			return a.withPrivateSession(ctx, errAccessOnSui, func(s *session) error { return a.setAccess(ctx, s, args[0] == accessClosed) })
		}),
	}
}

func (a *app) setAccess(ctx context.Context, s *session, closed bool) error {
	if err := s.account.(*local.Account).SetClosed(ctx, closed); err != nil {
		return err
	}
	if closed {
		for _, node := range s.askBriefly(ctx, func(n survey.Node) bool { return n.Stake > 0 || !n.Shards.Empty() }) {
			if node.Health == nil {
				cli.Warnf("warning: %s does not answer. If it is running, it stays open until it reaches another node", node.Label())
			}
		}
	}
	return a.show(accessOutput{accessName(closed)}, func(p *page) {
		if !closed {
			p.line("The network is open: anyone who can reach a node can list and read every blob.")
			return
		}
		p.line("The network is closed: only members and allowed accounts can list or read anything.")
		p.line("`walrus invite --writer` lets an account in. What was read before stays with its readers.")
	})
}

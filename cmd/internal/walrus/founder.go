package walrus

import (
	"context"
	"errors"
	"path"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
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

type memberOutput struct {
	PeerID peer.ID `json:"peerId"`
	Stake  uint64  `json:"stake"`
}

func (a *app) retireCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "retire PEER_ID",
		Short: "Take a node's shards away from the next epoch",
		Args:  cli.Args(1, 1, "the node's peer ID"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, args []string) error {
			id, err := parsePeerID(args[0])
			if err != nil {
				return err
			}
			return a.asFounder(ctx, func(s *session, founder *local.Account) error {
				if err := founder.Retire(ctx, id); err != nil {
					return err
				}
				s.warnOfRoom(ctx, id)
				return a.show(memberOutput{PeerID: id}, func(p *page) {
					p.line("Retired %s.", id)
					p.line("Its shards move when the epoch changes. %s", advanceHint)
					if s.state.Changing {
						p.line("If the change under way cannot end without retired nodes, only that command ends the wait.")
					}
					p.line("If it can still run, keep it running until it says that it holds no shards.")
				})
			})
		}),
	}
}

type upgradeOutput struct {
	Rules    uint32 `json:"rules"`
	Previous uint32 `json:"previousRules"`
}

func (a *app) upgradeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "upgrade-network",
		Short: "Move the ledger to the newest rules, which can keep blobs",
		Long: `Move the ledger to the newest rules. It refuses, and names them, while admitted
nodes run an older walrusd or do not answer. It cannot be undone: older nodes can
no longer follow or join. Older clients go on working.`,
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
		Long:  "Let an account store blobs. Its owner gets the address from `walrus address`.",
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
its kept blobs until it runs "walrus keep --off".`,
		Args: cli.Args(1, 1, "the account's address"), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: a.changeRight((*local.Account).Revoke, "may no longer store blobs"),
	}
}

// changeRight is the body of a command that changes what an account may do.
func (a *app) changeRight(change func(*local.Account, context.Context, chain.Address) error, outcome string) func(*cobra.Command, []string) error {
	return run(func(ctx context.Context, args []string) error {
		address, err := chain.ParseAddress(args[0])
		if err != nil {
			return cli.Usagef("%v; the account's owner gets it from `walrus address`", err)
		}
		return a.asFounder(ctx, func(_ *session, founder *local.Account) error {
			if err := change(founder, ctx, address); err != nil {
				return err
			}
			return a.show(addressOutput{address}, func(p *page) { p.line("%s %s.", address, outcome) })
		})
	})
}

func (a *app) addressCommand() *cobra.Command {
	var create bool
	command := &cobra.Command{
		Use:   "address",
		Short: "Print the account's address",
		Long: `Print the address of the account that the other commands would use. It needs no
network. With no node on this machine, or with --peer or --sui, that is the user's
own wallet, which is created if need be.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(context.Context, []string) error {
			wallet, err := a.offlineWallet(create)
			if err != nil {
				return err
			}
			return a.show(addressOutput{wallet.Address()}, func(p *page) { p.line("%s", wallet.Address()) })
		}),
	}
	command.Flags().BoolVar(&create, "create", false, "create the --wallet file if there is none")
	return command
}

func (a *app) offlineWallet(create bool) (*chain.Wallet, error) {
	if create && a.walletFile != "" {
		return createWallet(a.walletFile)
	}
	var dir datadir.Dir
	if a.walletFile == "" && len(a.peers) == 0 && (a.dataDir != "" || !a.sui.Given()) {
		var err error
		if dir, err = a.localDir(); err != nil {
			return nil, err
		}
		if _, err := dir.Contact(); err != nil && a.dataDir == "" {
			dir = ""
		}
	}
	return a.wallet(anyAccount, dir)
}

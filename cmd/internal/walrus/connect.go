package walrus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/deployment"
)

const (
	// startTimeout is how long a local daemon that has only just started is waited for.
	startTimeout = 10 * time.Second
	startPause   = 100 * time.Millisecond
)

var errNoWallet = errors.New("there is no wallet")

// accountNeed says whether a command needs an account.
type accountNeed int

const (
	noAccount accountNeed = iota
	// existingAccount fails if there is no wallet, where anyAccount creates one.
	existingAccount
	anyAccount
)

// session is a connection to a network.
type session struct {
	*client.Client
	// state is the chain's state when the session began.
	state *chain.State
	// account is nil for noAccount.
	account chain.Account
	folders *folder.Client
}

// withSession runs body on a new session, and closes that afterwards.
func (a *app) withSession(ctx context.Context, need accountNeed, body func(*session) error) error {
	s, err := a.connect(ctx, need, client.Options{TempDir: tempDir(), Memory: codecMemory})
	if err != nil {
		return err
	}
	defer s.Close()
	return body(s)
}

// withPrivateSession is withSession for a command that only a private network has. On Sui it
// returns refusal without dialing.
func (a *app) withPrivateSession(ctx context.Context, refusal error, body func(*session) error) error {
	return a.withPrivateSessionAs(ctx, existingAccount, refusal, body)
}

func (a *app) withPrivateSessionAs(ctx context.Context, need accountNeed, refusal error, body func(*session) error) error {
	if _, onSui, err := a.locate(noAccount); err != nil {
		return err
	} else if onSui != nil {
		return refusal
	}
	return a.withSession(ctx, need, body)
}

// withSuiSession is withSession for what only Sui has. On a private network it fails without dialing.
func (a *app) withSuiSession(ctx context.Context, what string, body func(*session, *sui.Account) error) error {
	if err := a.needSui(what); err != nil {
		return err
	}
	return a.withSession(ctx, existingAccount, func(s *session) error { return body(s, s.account.(*sui.Account)) })
}

func (a *app) needSui(what string) error {
	_, onSui, err := a.locate(noAccount)
	if err == nil && onSui == nil {
		err = cli.Usagef("%s is for Sui, and a private network has no use for it; name a deployment with --config, --context or --sui", what)
	}
	return err
}

func (a *app) connect(ctx context.Context, need accountNeed, options client.Options) (*session, error) {
	c, err := a.dialControlPlane(ctx, need, options)
	if err != nil {
		return nil, err
	}
	s := &session{Client: c, folders: newFolders(c)}
	if s.state, err = c.Chain().State(ctx); err == nil && need != noAccount {
		s.account, err = c.Account()
	}
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return s, nil
}

// dialControlPlane is the one place that decides which chain the commands use.
func (a *app) dialControlPlane(ctx context.Context, need accountNeed, options client.Options) (*client.Client, error) {
	dir, onSui, err := a.locate(need)
	switch {
	case err != nil:
		return nil, err
	case onSui != nil:
		return a.dialSui(ctx, dir, onSui, need, options)
	case len(a.peers) == 0:
		return a.dialLocal(ctx, dir, need, options)
	}
	_, token, err := local.ParsePeers(a.peers)
	if err != nil {
		return nil, err
	}
	if token != nil && token.Writer {
		need = anyAccount
	}
	wallet, err := a.walletToDial(need, "")
	if err != nil {
		return nil, err
	}
	return a.dialPrivate(ctx, client.Config{Peers: a.peers, Wallet: wallet, Options: options}, "")
}

// walletToDial is wallet, but for noAccount it returns any wallet that is at hand, in case the network is closed.
func (a *app) walletToDial(need accountNeed, dir datadir.Dir) (*chain.Wallet, error) {
	if need != noAccount {
		return a.wallet(need, dir)
	}
	wallet, _ := a.wallet(existingAccount, dir) // dialPrivate reports the error if it matters
	return wallet, nil
}

// dialPrivate creates a wallet if a closed network asks for one, so that its refusal names the account to allow.
func (a *app) dialPrivate(ctx context.Context, config client.Config, dir datadir.Dir) (*client.Client, error) {
	c, err := client.Dial(ctx, config)
	if config.Wallet != nil || !errors.Is(err, chain.ErrNoAccess) {
		return c, err
	}
	if config.Wallet, err = a.wallet(anyAccount, dir); err != nil {
		return nil, fmt.Errorf("%w, so reading needs an account: %w", chain.ErrNoAccess, err)
	}
	return client.Dial(ctx, config)
}

// locate returns the data directory in use, or "", and the deployment on Sui, or nil.
func (a *app) locate(need accountNeed) (dir datadir.Dir, onSui *deployment.Settings, err error) {
	switch {
	case a.ignoreSui:
		return "", nil, a.sui.CheckPrivate()
	case a.sui.Configured(): // it wins over WALRUS_PEER and WALRUS_DATA_DIR
	case len(a.peers) > 0 && a.sui.Given():
		return "", nil, cli.Usagef("both a peer and Sui are set in variables or the config file; keep one")
	case len(a.peers) == 0 && (a.dataDir != "" || !a.sui.Given()):
		if dir, err = a.localDir(); err != nil {
			return "", nil, err
		}
	}
	onSui, err = a.sui.Resolve(dir, need != noAccount)
	return dir, onSui, err
}

// dialSui connects to Sui. It takes only the wallet from dir, so the node there need not be running.
func (a *app) dialSui(ctx context.Context, dir datadir.Dir, onSui *deployment.Settings, need accountNeed, options client.Options) (*client.Client, error) {
	wallet, err := a.wallet(need, dir)
	if err != nil {
		return nil, err
	}
	var pending string
	if wallet != nil {
		if dir == "" {
			dir, _ = datadir.Default() // --wallet may be the key of this machine's node, whose pending transactions are there
		}
		if pending, err = deployment.Pending(dir, wallet); err != nil {
			return nil, err
		}
	}
	return client.Dial(ctx, client.Config{Sui: onSui.Config(pending), Wallet: wallet, Options: options})
}

func (a *app) localDir() (datadir.Dir, error) {
	if a.dataDir != "" {
		return datadir.Dir(a.dataDir), nil
	}
	dir, instead, err := datadir.Find()
	if instead {
		cli.Warnf("this machine's node is not running, so the devnet in %s is used", dir)
	}
	return dir, err
}

func (a *app) dialLocal(ctx context.Context, dir datadir.Dir, need accountNeed, options client.Options) (*client.Client, error) {
	for began := time.Now(); ; {
		if running, err := dir.Running(); err != nil {
			return nil, err
		} else if !running {
			return nil, a.notRunning(dir)
		}
		contact, err := dir.Contact()
		if errors.Is(err, datadir.ErrNewerFormat) {
			return nil, err
		}
		if err == nil {
			config := client.Config{Peers: contact.Addrs, Options: options}
			if config.Wallet, err = a.walletToDial(need, dir); err != nil {
				return nil, err
			}
			var c *client.Client
			if c, err = a.dialPrivate(ctx, config, dir); err == nil || errors.Is(err, chain.ErrNoAccess) {
				return c, err
			}
		}
		if time.Since(began) > startTimeout || ctx.Err() != nil {
			return nil, fmt.Errorf("the walrusd in %s is running but not ready; its log, or `walrusd doctor`, says why (%w)", dir, err)
		}
		time.Sleep(startPause)
	}
}

func (a *app) notRunning(dir datadir.Dir) error {
	start, where := "`walrusd --peer-key key.pem%[1]s` or `walrusd devnet%[1]s`", ""
	if a.dataDir != "" {
		where = " --data-dir " + cli.Quote(a.dataDir)
	}
	start = fmt.Sprintf(start, where)
	if contact, err := dir.Contact(); err == nil && contact.KeyFile != "" {
		start = fmt.Sprintf("`walrusd --peer-key %s%s`", cli.Quote(contact.KeyFile), where)
	} else if err == nil {
		start = fmt.Sprintf("`walrusd devnet%s`", where)
	}
	return fmt.Errorf("no walrusd is running in %s; start one with %s, or name a running one with --data-dir or --peer", dir, start)
}

// wallet returns the key of the account to use: that of --wallet, or else that of --config or --context, or else
// that of the daemon in dir, or else, if dir is empty, the user's own.
func (a *app) wallet(need accountNeed, dir datadir.Dir) (*chain.Wallet, error) {
	switch {
	case need == noAccount:
		return nil, nil
	case a.sui.Configured():
		return a.sui.Wallet()
	case a.givenWallet != nil:
		return a.givenWallet, nil
	case a.walletFile != "":
		wallet, err := datadir.LoadWallet(a.walletFile)
		a.givenWallet = wallet
		if errors.Is(err, fs.ErrNotExist) {
			err = fmt.Errorf("%w; `walrus address --create --wallet %s` makes a new one", err, cli.Quote(a.walletFile))
		}
		return wallet, err
	case dir != "":
		return dir.Wallet()
	}
	path, err := datadir.UserWalletPath()
	if err != nil {
		return nil, err
	}
	if need == anyAccount {
		return createWallet(path)
	}
	wallet, err := datadir.LoadWallet(path)
	if errors.Is(err, fs.ErrNotExist) {
		err = fmt.Errorf("%w at %s; give --wallet, with a wallet or with a node's key", errNoWallet, path)
	}
	return wallet, err
}

// createWallet returns the wallet at path, and makes one if there is none.
func createWallet(path string) (*chain.Wallet, error) {
	cli.WarnIfRoot(path)
	wallet, created, err := datadir.LoadOrCreateWallet(path)
	if created {
		cli.Warnf("created the wallet %s; back it up, since only it can extend, delete or decrypt what it stores", path)
	}
	return wallet, err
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
	if a.walletFile == "" && !a.sui.Configured() && len(a.peers) == 0 && (a.dataDir != "" || !a.sui.Given()) {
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

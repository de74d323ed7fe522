package walrusd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/libp2p/go-libp2p/core/peer"
	ma "github.com/multiformats/go-multiaddr"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/deployment"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/internal/pasted"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

// operator is a command that makes a transaction on Sui for a node, which may be running or not.
type operator struct {
	nodeSetup
	// health is zero unless the node runs and answers.
	health protocols.Health

	self    peer.ID
	chain   *sui.Chain
	account *sui.Account
}

// command completes a subcommand. It takes all of a node's flags, so that it can read the node's --config,
// but its help lists only shown and the flags for keys, the directory and Sui.
func (o *operator) command(command *cobra.Command, run func(context.Context, []string) error, shown ...string) *cobra.Command {
	o.flags.register(command.Flags())
	shown = slices.Concat(shown, deployment.FlagNames, []string{"peer-key", "data-dir", "config", "wallet", "bls-key"})
	command.Flags().VisitAll(func(f *pflag.Flag) { f.Hidden = !slices.Contains(shown, f.Name) })
	command.ValidArgsFunction = cobra.NoFileCompletions
	command.RunE = func(command *cobra.Command, args []string) error {
		if err := o.prepare(command.Context()); err != nil {
			return err
		}
		err := run(command.Context(), args)
		if o.chain != nil {
			_ = o.chain.Close() // the transaction's outcome does not depend on this
		}
		return err
	}
	return command
}

func (o *operator) prepare(ctx context.Context) (err error) {
	if err = o.load(cli.Usagef("holds a devnet, and this command is for nodes on Sui")); o.dir != "" {
		o.flags.warnOfOwners(o.dir)
	}
	if err != nil {
		return err
	}
	if o.config.Sui == nil {
		return cli.Usagef("this command is for nodes on Sui: give --sui, or the --data-dir of such a node. On a private network the founder runs `walrus admit`")
	}
	if o.running, err = o.dir.Running(); o.running {
		o.health, _ = fetchHealth(ctx, o.contact.HTTP, "") // optional: it supplies defaults for name, capacity and addresses
	}
	return err
}

// loadKeys puts the peer key, BLS key and wallet into o.config. With create, a missing peer key is made.
func (o *operator) loadKeys(create bool) error {
	path, err := o.flags.keyPath(o.dir)
	if err != nil {
		return err
	}
	if o.flags.keyFile == "" {
		path = registeredKey(path, o.contact)
	}
	if err := checkKeyMayBeNew(path, o.dir, o.contact); err != nil {
		return err
	}
	if create {
		o.config.Key, _, err = loadOrCreateKey(path, true)
	} else if o.config.Key, err = p2p.LoadKey(path); errors.Is(err, fs.ErrNotExist) {
		err = cli.Usagef("there is no key at %s; give the node's --peer-key or --data-dir", path)
	}
	if err != nil {
		return err
	}
	if o.self, err = peer.IDFromPrivateKey(o.config.Key); err != nil {
		return err
	}
	if holdsNode(o.dir) && o.contact.PeerID != "" && o.contact.PeerID != o.self.String() {
		return cli.Usagef("%s is peer %s, but %s belongs to peer %s; use that peer's key, or another --data-dir", path, o.self, o.dir, o.contact.PeerID)
	}
	o.contact.PeerID, o.contact.KeyFile = o.self.String(), path
	if o.config.BLSKey, o.config.Wallet, err = o.config.Keys(); err == nil {
		o.config.Sui.NodeKey = o.config.BLSKey.Public()
	}
	return err
}

func (o *operator) dial(ctx context.Context) (err error) {
	if o.chain, err = sui.Dial(ctx, *o.config.Sui); err == nil {
		o.account = o.chain.Account(o.config.Wallet)
	}
	return err
}

// addrs returns --announce, or else the best of the running node's addresses.
func (o *operator) addrs() ([]ma.Multiaddr, error) {
	if given := o.config.P2P.Announce; len(given) > 0 {
		return given, nil
	}
	found := transportsOf(o.health.Addrs)
	for _, better := range []func(ma.Multiaddr) bool{manet.IsPublicAddr, func(a ma.Multiaddr) bool { return !manet.IsIPLoopback(a) }} {
		if slices.ContainsFunc(found, better) {
			found = slices.DeleteFunc(found, func(a ma.Multiaddr) bool { return !better(a) })
		}
	}
	for len(joinAddrs(found)) > sui.MaxAddrsSize {
		found = found[:len(found)-1]
	}
	if len(found) == 0 {
		return nil, cli.Usagef("give the node's address with --announce, as in /dns4/node.example.org/tcp/%d, or start the node first", defaultPort)
	}
	return found, nil
}

// transportsOf parses a node's addresses, and drops its peer ID from each.
func transportsOf(texts []string) (addrs []ma.Multiaddr) {
	for _, text := range texts {
		if addr, err := ma.NewMultiaddr(text); err == nil {
			addr, _ = peer.SplitAddr(addr)
			addrs = append(addrs, addr)
		}
	}
	return addrs
}

func joinAddrs(addrs []ma.Multiaddr) string {
	texts := make([]string, len(addrs))
	for i, addr := range addrs {
		texts[i] = addr.String()
	}
	return strings.Join(texts, ",")
}

const publicAPIUsage = "also publish the `HOST:PORT` at which others reach the node's --node-api"

func checkPublicAPI(address string) error {
	if err := sui.CheckAPIAddress(address); address != "" && err != nil {
		return cli.Usagef("--public-api: %w", err)
	}
	return nil
}

// published lists an API address, which may be empty, and multiaddrs.
func published(api string, addrs []ma.Multiaddr) string {
	return strings.TrimPrefix(api+","+joinAddrs(addrs), ",")
}

func newRegister() *cobra.Command {
	o, candidate := new(operator), new(sui.Candidate)
	command := o.command(&cobra.Command{
		Use:   "register",
		Short: "Register a node on Sui",
		Long: `Register a node with the Walrus contracts on Sui. Its wallet pays the gas, and gets
the node's StorageNodeCap. A running node supplies its name, capacity and addresses.
Registering again changes nothing.`,
		Args: cli.Args(0, 0, ""),
	}, func(ctx context.Context, _ []string) error { return o.register(ctx, *candidate) }, "name", "capacity", "announce")
	flags := command.Flags()
	flags.StringVar(&candidate.APIAddress, "public-api", "", publicAPIUsage)
	flags.Uint16Var(&candidate.Commission, "commission", 0, "keep `N` basis points of the stakers' rewards; 10000 is all")
	flags.Uint64Var(&candidate.StoragePrice, "storage-price", 0, "vote for this many `FROST` for a MiB and an epoch (default: the present price)")
	flags.Uint64Var(&candidate.WritePrice, "write-price", 0, "vote for this many `FROST` to write a MiB (default: the present price)")
	return command
}

func (o *operator) register(ctx context.Context, c sui.Candidate) (err error) {
	warnOfPublicNetwork(o.flags.deployment)
	c.Name, c.Capacity = cmp.Or(o.config.Name, o.health.Name), uint64(cmp.Or(o.config.Capacity, o.health.Disk.Capacity))
	switch {
	case c.Capacity == 0:
		return cli.Usagef("give --capacity: the network sells storage by what its nodes say they hold")
	case c.Commission > 10_000:
		return cli.Usagef("--commission is in basis points, so at most 10000")
	}
	if err := checkPublicAPI(c.APIAddress); err != nil {
		return err
	}
	if c.Addrs, err = o.addrs(); err != nil {
		return err
	}
	if err := o.loadKeys(true); err != nil {
		return err
	}
	if err := o.dial(ctx); err != nil {
		return err
	}
	if err := o.remember(ctx); err != nil {
		return err
	}
	if id, err := o.account.Node(ctx, o.self); err == nil {
		fmt.Printf("Peer %s is registered already, and nothing was changed.\n\n  Node ID    %s\n", o.self, id)
		return nil
	} else if !errors.Is(err, chain.ErrNotMember) {
		return err
	}
	if err := o.defaultVotes(ctx, &c); err != nil {
		return err
	}
	c.PeerKey, c.BLS = o.config.Key.GetPublic(), o.config.BLSKey
	id, err := o.account.RegisterNode(ctx, c)
	if err != nil {
		return err
	}
	fmt.Printf("Registered peer %s.\n\n  Node ID    %s\n  Wallet     %s\n  Addresses  %s\n\nIt gets shards once it has stake: see `walrusd stake --help`.\n",
		o.self, id, o.account.Address(), published(c.APIAddress, c.Addrs))
	return nil
}

// remember saves the Sui settings and the wallet in the data directory, so that later commands need no flags.
func (o *operator) remember(ctx context.Context) error {
	if own, err := datadir.LoadWallet(o.dir.WalletPath()); err == nil && own.Address() != o.account.Address() {
		if o.running {
			return cli.Usagef("the running node has wallet %s, which must hold its StorageNodeCap; drop --wallet, or restart the node with it", own.Address())
		}
		if id, err := o.chain.Account(own).Node(ctx, o.self); err == nil {
			return cli.Usagef("this node is registered already, as %s, and wallet %s holds its StorageNodeCap; drop --wallet and WALRUS_WALLET", id, own.Address())
		} else if !errors.Is(err, chain.ErrNotMember) {
			return err
		}
	}
	if o.running {
		return nil
	}
	o.flags.deployment.Genesis = o.chain.Genesis()
	if err := o.flags.deployment.Save(o.dir); err != nil {
		return err
	}
	return errors.Join(o.dir.SaveWallet(o.config.Wallet), o.dir.SaveContact(o.contact))
}

func (o *operator) defaultVotes(ctx context.Context, c *sui.Candidate) error {
	storage, write := o.flags.set.Changed("storage-price"), o.flags.set.Changed("write-price")
	if storage && write {
		return nil
	}
	state, err := o.chain.State(ctx)
	if err != nil {
		return err
	}
	if len(state.Current.Members) == 0 {
		return cli.Usagef("this deployment has no committee yet, and so no prices; vote with --storage-price and --write-price")
	}
	if !storage {
		c.StoragePrice = state.StoragePrice
	}
	if !write {
		c.WritePrice = state.WritePrice
	}
	return nil
}

func newStake() *cobra.Command {
	o, target := new(operator), new(string)
	command := o.command(&cobra.Command{
		Use:   "stake AMOUNT",
		Short: "Stake WAL with a node on Sui",
		Long: `Stake AMOUNT WAL, at least 1, with this node or with that of --node-id. Each run
stakes again. Withdrawing takes the Sui tools.`,
		Args: cli.Args(1, 1, "the amount of WAL, as in 1000 or 2.5"),
	}, func(ctx context.Context, args []string) error { return o.stake(ctx, args[0], *target) })
	command.Flags().StringVar(target, "node-id", "", "stake with the node that has this `ID` (default: the one that the wallet has registered)")
	return command
}

// parseWAL returns an amount in FROST.
func parseWAL(text string) (uint64, error) {
	const decimals, least = 9, 1_000_000_000
	whole, part, _ := strings.Cut(text, ".")
	frost, err := strconv.ParseUint(whole+part+strings.Repeat("0", max(0, decimals-len(part))), 10, 64)
	if err != nil || len(part) > decimals || frost < least {
		return 0, cli.Usagef("%q is not an amount to stake: give at least 1 WAL, as in 1000 or 2.5", text)
	}
	return frost, nil
}

func (o *operator) stake(ctx context.Context, amount, target string) error {
	frost, err := parseWAL(amount)
	if err != nil {
		return err
	}
	var id chain.NodeID
	named := o.flags.set.Changed("node-id")
	if named {
		object, err := pasted.Object(target)
		if err != nil {
			return cli.Usagef("--node-id: %w", err)
		}
		id = chain.NodeID(object)
	}
	warnOfPublicNetwork(o.flags.deployment)
	if !named || o.config.Wallet == nil {
		if err := o.loadKeys(false); err != nil {
			return err
		}
	}
	if o.config.Sui.Dir, err = deployment.Pending(o.dir, o.config.Wallet); err != nil {
		return err
	}
	if err := o.dial(ctx); err != nil {
		return err
	}
	if !named {
		if id, err = o.account.Node(ctx, o.self); err != nil {
			return err
		}
	}
	if err := o.account.Stake(ctx, id, frost); err != nil {
		return err
	}
	fmt.Printf("Staked %s with node %s.\nIt counts from the next committee that is selected, halfway through an epoch.\n", units.FormatCoins(frost, "WAL"), id)
	return nil
}

func newSetAddress() *cobra.Command {
	o, api := new(operator), new(string)
	command := o.command(&cobra.Command{
		Use:   "set-address",
		Short: "Publish a node's addresses on Sui",
		Long: `Publish the addresses of --announce on Sui, or else those of the running node.
An address given with --public-api stays until another is given, or --public-api "".`,
		Args: cli.Args(0, 0, ""),
	}, func(ctx context.Context, _ []string) error { return o.setAddress(ctx, *api) }, "announce")
	command.Flags().StringVar(api, "public-api", "", publicAPIUsage)
	return command
}

func (o *operator) setAddress(ctx context.Context, api string) error {
	if err := checkPublicAPI(api); err != nil {
		return err
	}
	addrs, err := o.addrs()
	if err != nil {
		return err
	}
	if err := o.loadKeys(false); err != nil {
		return err
	}
	if err := o.dial(ctx); err != nil {
		return err
	}
	if o.flags.set.Changed("public-api") {
		err = o.account.SetAPIAddress(ctx, o.self, api, addrs)
	} else {
		err = o.account.SetAddrs(ctx, o.self, addrs)
	}
	if err != nil {
		return err
	}
	fmt.Printf("The chain has %s for this node. Others see that within two minutes.\n", published(api, addrs))
	return nil
}

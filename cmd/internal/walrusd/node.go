package walrusd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/deployment"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/p2p"
)

// nodeSetup is what a command that runs beside a node knows of it.
type nodeSetup struct {
	flags   nodeFlags
	dir     datadir.Dir
	contact datadir.Contact
	config  node.Config
	running bool
}

// load fills in all but running. For a devnet's directory, it returns notNode after that directory's name.
func (s *nodeSetup) load(notNode error) (err error) {
	if s.dir, err = s.flags.load(datadir.Default); err != nil {
		return err
	}
	if holdsDevnet(s.dir) {
		return fmt.Errorf("%s %w", s.dir, notNode)
	}
	if s.contact, err = s.dir.Contact(); !errors.Is(err, datadir.ErrNewerFormat) {
		s.config, err = s.flags.config(s.dir, s.contact)
	}
	return err
}

// config turns the flags into a node's configuration. It leaves Key unset, and P2P.Listen empty without --listen.
func (f *nodeFlags) config(dir datadir.Dir, past datadir.Contact) (config node.Config, err error) {
	config = node.Config{Dir: string(dir), Name: f.name, API: f.api}
	if f.api.Listen == "" && (len(f.api.Hosts) > 0 || f.api.CertificateFile != "") {
		return config, cli.Usagef("--node-api-host and --node-api-cert need --node-api HOST:PORT")
	}
	f.configureStorage(&config)
	follows, err := f.chooseControlPlane(&config, dir, past)
	if err != nil {
		return config, err
	}
	config.P2P = p2p.Config{
		PortMap: f.portMap && follows, RelayRate: zeroIsOff(int64(f.relayRate)),
		UploadRate: int64(f.uploadRate), DownloadRate: int64(f.downloadRate),
	}
	if config.P2P.Listen, err = parseAddrs("listen", f.listen); err != nil {
		return config, err
	}
	if config.P2P.Announce, err = parseAddrs("announce", f.announce); err != nil {
		return config, err
	}
	if config.P2P.TrustedProxies, err = parseProxies(f.trustedProxies); err != nil {
		return config, err
	}
	if f.walletFile != "" {
		if config.Wallet, err = datadir.LoadWallet(f.walletFile); err != nil {
			if saved, savedErr := dir.Wallet(); savedErr == nil {
				err = fmt.Errorf("%w; the account that this node last ran with, %s, has a copy of its key in %s", err, saved.Address(), dir.WalletPath())
			}
			return config, cli.Usagef("--wallet: %w", err)
		}
	}
	if f.blsKeyFile != "" {
		config.BLSKey, err = loadBLSKey(f.blsKeyFile)
	}
	return config, err
}

// chooseControlPlane is the one place that decides which chain the node follows.
// follows is true on Sui and for a node that joins or has joined, and false for a founder.
func (f *nodeFlags) chooseControlPlane(config *node.Config, dir datadir.Dir, past datadir.Contact) (follows bool, err error) {
	if f.set.Changed("join") && len(f.join) == 0 {
		return false, cli.Usagef("--join is empty; give the token from `walrus invite`, or the address that a node of the network prints when it starts")
	}
	if f.newNetwork > 0 && (len(f.join) > 0 || f.sui.Given()) {
		return false, cli.Usagef("--new-network founds a network; it cannot go with --join or --sui")
	}
	if err := f.chooseSui(config, dir); err != nil || config.Sui != nil {
		return true, err
	}
	if config.Genesis = f.genesis(); f.acceptTakeover != "" {
		if config.AcceptTakeover, err = peer.Decode(f.acceptTakeover); err != nil {
			return false, cli.Usagef("--accept-takeover: %q is not a peer ID; `walrus info` lists them", f.acceptTakeover)
		}
	}
	if config.Join, config.Token, err = local.ParsePeers(f.join); err != nil {
		return false, cli.Usagef("--join: %v", err)
	}
	return len(config.Join) > 0 || past.Joined, nil
}

func (f *nodeFlags) keyPath(dir datadir.Dir) (string, error) {
	if f.keyFile == "" && f.set.Changed("peer-key") {
		return "", cli.Usagef("--peer-key is empty")
	}
	return filepath.Abs(cmp.Or(f.keyFile, dir.Path("key.pem")))
}

func holdsNode(dir datadir.Dir) bool   { return dir.Has("index.db") || dir.Has("ledger.db") }
func holdsDevnet(dir datadir.Dir) bool { return dir.Has("node-0.pem") }

// checkKeyMayBeNew fails if there is no key at path and dir holds a node, which only its own key can run.
func checkKeyMayBeNew(path string, dir datadir.Dir, past datadir.Contact) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || !holdsNode(dir) {
		return nil
	}
	owner := "another key"
	if past.KeyFile != "" {
		owner = fmt.Sprintf("peer %s, whose key was last at %s", past.PeerID, past.KeyFile)
	}
	return fmt.Errorf("there is no key at %s, and %s belongs to %s; give that key with --peer-key, or choose another --data-dir for a new node", path, dir, owner)
}

func (d *daemon) loadKey(path string) (key crypto.PrivKey, created bool, err error) {
	if err := checkKeyMayBeNew(path, d.dir, d.past); err != nil {
		return nil, false, err
	}
	if key, created, err = loadOrCreateKey(path, d.onSui); err != nil {
		return nil, false, err
	}
	d.contact.KeyFile = path
	return key, created, d.identify(key)
}

func (d *daemon) identify(key crypto.PrivKey) error {
	self, err := peer.IDFromPrivateKey(key)
	d.self.Store(&self)
	return err
}

func runNode(signalCtx context.Context, flags *nodeFlags) (err error) {
	dir, err := flags.loadToWrite(datadir.Default)
	if err != nil {
		return err
	}
	if holdsDevnet(dir) {
		return fmt.Errorf("%s holds a devnet; start it with `walrusd devnet`, or choose another --data-dir", dir)
	}
	keyPath, err := flags.keyPath(dir)
	if err != nil {
		return err
	}
	// BeforeFounding repeats this check. Making it here too, before anything is written, keeps a new key and
	// other files out of the mount point of a disk that is not mounted.
	if !holdsNode(dir) && !flags.set.Changed("join") && !flags.sui.Given() && !deployment.Used(dir) {
		if err := readHistory(dir, keyPath, peekKey(keyPath)).checkFounding(flags.newNetwork); err != nil {
			return err
		}
	}
	cli.LimitMemory(nodeMemory)
	d, err := openDaemon(&flags.daemonFlags, dir)
	if err != nil {
		return err
	}
	defer d.close()
	config, err := flags.config(dir, d.past)
	if err != nil {
		return err
	}
	if d.onSui = config.Sui != nil; d.onSui && flags.keyFile == "" {
		keyPath = registeredKey(keyPath, d.past)
	}
	d.invited = config.Token != nil
	var newKey bool
	if config.Key, newKey, err = d.loadKey(keyPath); err != nil {
		return err
	}
	if d.onSui {
		if err := d.claimForSui(flags.deployment); err != nil {
			return err
		}
	}
	ctx, err := d.serveHTTP(signalCtx)
	if err != nil {
		return err
	}

	given := config.P2P.Listen
	config.P2P.Listen, config.Blocklist, config.Metrics = listenAddrs(given, d.past.Ports), d.gateway.Blocklist, d.metrics
	config.BeforeFounding = func() error {
		before := readHistory(dir, keyPath, config.Key)
		err := before.checkFounding(flags.newNetwork)
		if err == nil {
			before.warnOfLoneNetwork(flags.newNetwork)
		}
		return err
	}
	n, err := node.Start(config)
	if err != nil {
		return err
	}
	defer func() {
		d.stopHTTP()
		d.saveContact(n)
		err = errors.Join(cli.UnlessStopped(signalCtx, err), n.Close())
	}()
	d.contact.Joined = d.past.Joined
	d.rememberPorts(given, n.Host())
	d.publish(n)
	if err := n.Ready(ctx); err != nil {
		return err
	}
	stopReloading, err := d.reload.Start(ctx, n.Client(), n)
	if err != nil {
		return err
	}
	defer stopReloading()
	if d.onSui {
		d.pinSui(flags.deployment, n)
	}
	d.contact.Joined = !n.Founded() && (d.past.Joined || len(config.Join) > 0)
	d.saveContact(n)
	state, err := n.Client().Chain().State(ctx)
	if err != nil {
		return err
	}
	notes := noteWriter{host: n.Host(), served: datadir.Served{KeyFile: keyPath, Dir: dir, Sui: d.onSui}, newNetwork: flags.newNetwork}
	defer notes.start(state)()
	if flags.newNetwork > 0 && !n.Founded() {
		cli.Warnf("--new-network has no effect: %s holds a network already, and is never replaced; remove it from the command line or settings", dir)
	}
	d.warnOfFoundingFlags(state)
	d.welcomeNode(n, state, newKey)
	return d.watch(ctx, n)
}

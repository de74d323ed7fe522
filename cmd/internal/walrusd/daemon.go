package walrusd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/serve"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/version"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/node/admin"
	"github.com/walrusd/walrusd/protocols"
)

// nodeMemory is the soft limit of the Go heap. The codec's large tables are mapped outside of the heap.
const nodeMemory = 256 << 20

// daemon is what a node and a devnet do alike: own a data directory, serve HTTP
// for one node, and tell the commands on this machine where that node is.
type daemon struct {
	flags   *daemonFlags
	dir     datadir.Dir
	gateway gateway.Config
	reload  *serve.Reloader
	metrics *prometheus.Registry
	// past is the contact file of the last run, and contact that of this one.
	past, contact  datadir.Contact
	onSui, invited bool

	// self and node are what HTTP shows. Each is nil until it is known.
	self atomic.Pointer[peer.ID]
	node atomic.Pointer[node.Node]

	listener net.Listener
	// notices wait until the node has started, so that a failed start prints only its error.
	notices          []string
	stopHTTP, unlock func()
}

func openDaemon(flags *daemonFlags, dir datadir.Dir) (d *daemon, err error) {
	d = &daemon{flags: flags, dir: dir, metrics: serve.NewRegistry(), stopHTTP: func() {}}
	d.contact.Ports = map[string]int{}
	if d.gateway, d.reload, err = flags.gateway.Config(); err != nil {
		return nil, cli.Usagef("%w", err)
	}
	if d.past, err = dir.Contact(); errors.Is(err, datadir.ErrNewerFormat) {
		return nil, err
	}
	if d.unlock, err = dir.Lock(); err != nil {
		return nil, err
	}
	d.reload.Remember(dir.Path(datadir.BlockedName), &d.gateway)
	return d, nil
}

func (d *daemon) close() {
	d.stopHTTP()
	d.unlock()
}

func (d *daemon) health() protocols.Health {
	if n := d.node.Load(); n != nil {
		return n.Health()
	}
	health := protocols.Health{Addrs: []string{}, Reachability: "unknown", Version: version.String(), Status: protocols.Starting}
	health.Healing.Next = []protocols.MissingBlob{}
	if self := d.self.Load(); self != nil {
		health.PeerID = self.String()
	}
	return health
}

func (d *daemon) client() *client.Client {
	if n := d.node.Load(); n != nil {
		return n.Client()
	}
	return nil
}

func (d *daemon) serves(id codec.BlobID) bool {
	n := d.node.Load()
	return n != nil && n.Serves(id)
}

// serveHTTP starts the gateway and the status page. The context that it returns
// also ends if they fail.
func (d *daemon) serveHTTP(ctx context.Context) (context.Context, error) {
	pages, err := admin.New(admin.Config{Health: d.health, Client: d.client, Metrics: d.metrics, Sui: d.onSui})
	if err != nil {
		return nil, err
	}
	d.gateway.Client, d.gateway.TempDir, d.gateway.Fallback, d.gateway.Metrics = d.reload.Client(d.client), d.dir.Path("tmp"), pages, d.metrics
	d.gateway.AlwaysOpen = d.onSui
	d.gateway.Cache.Reserve, d.gateway.Cache.Serves = int64(d.flags.reserve), d.serves
	d.gateway.ManageAccount, d.gateway.PublicPaths = true, admin.PagePaths() // for the status page
	handler, err := gateway.New(d.gateway)
	if err != nil {
		return nil, cli.Usagef("%w", err)
	}
	if d.listener, err = d.listenHTTP(); err != nil {
		return nil, err
	}
	d.contact.HTTP = serve.URL(d.listener)
	if !serve.Address(d.listener).Addr().IsLoopback() && d.gateway.Token == "" && d.gateway.JWT == nil {
		d.noticef("other machines can read over HTTP unless the network is closed, but not write; --token-file lets them")
	}
	serving, fail := context.WithCancelCause(ctx)
	stop := serve.Start(d.listener, handler, fail)
	d.stopHTTP = func() {
		stop()
		fail(nil)
	}
	return serving, nil
}

func (d *daemon) noticef(format string, args ...any) {
	d.notices = append(d.notices, fmt.Sprintf(format, args...))
}

// publish prints the notices, writes the wallet and contact files, and lets HTTP reach the started node.
func (d *daemon) publish(n *node.Node) {
	for _, notice := range d.notices {
		cli.Warnf("%s", notice)
	}
	d.contact.PeerID, d.contact.Addrs, d.contact.Members = n.Host().ID().String(), localAddrs(n.Host()), d.past.Members
	if old, err := d.dir.Wallet(); err == nil && old.Address() != n.Wallet().Address() {
		cli.Warnf("this node's account was %[1]s and is now %[2]s, which does not own the old one's blobs. To go back, start it with --wallet %[3]s",
			old.Address(), n.Wallet().Address(), cli.Quote(d.dir.WalletPath()+"-"+old.Address().String()))
	}
	if err := d.dir.SaveWallet(n.Wallet()); err != nil {
		log.Warnf("cannot save the wallet, so give `walrus` the node's key with --wallet: %v", err)
	}
	d.saveContact(n)
	d.node.Store(n)
}

// saveContact writes the contact file. A failure is only logged, so that a node on a full disk still starts.
func (d *daemon) saveContact(n *node.Node) {
	if members := memberAddrs(n.Host()); len(members) > 0 {
		d.contact.Members = members
	}
	if err := d.dir.SaveContact(d.contact); err != nil {
		log.Warnf("cannot save the contact file, so give `walrus` this node's address with --peer: %v", err)
	}
}

// warnOfFoundingFlags warns of each founding flag that differs from the existing network's setting.
func (d *daemon) warnOfFoundingFlags(state *chain.State) {
	warn := func(name string, differs bool, has string) {
		if f := d.flags.set.Lookup(name); f.Changed && differs {
			cli.Warnf("--%s %s has no effect: this network was founded with %s, and that cannot change", name, f.Value, has)
		}
	}
	given := d.flags.genesis()
	warn("shards", given.Shards != state.Shards, fmt.Sprint(state.Shards))
	warn("epoch-duration", given.EpochDuration.Milliseconds() != state.EpochDuration.Milliseconds(), units.FormatDuration(state.EpochDuration))
	warn("max-epochs-ahead", given.MaxEpochsAhead != state.MaxEpochsAhead, fmt.Sprint(state.MaxEpochsAhead))
}

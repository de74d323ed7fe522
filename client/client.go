// Package client stores and reads blobs on a Walrus network, whose members speak libp2p or production's HTTPS API.
//
// Start with Dial, then read Store (store.go) and Read (read.go). Objects finds the account's blob objects,
// for Extend and Delete; Keep renews a blob for good. quilt.go has many files in one blob, and encrypt.go and
// decrypt.go keep one private. docs/cli.md gives the calls for each walrus command.
//
// Nothing that a node says is taken on trust: a read returns the bytes that the blob ID commits to, or an
// error. Memory use does not grow with a blob's size; what does not fit goes to temporary files.
package client

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols"
)

var log = logging.Logger("walrus/client")

const (
	// hedgeDelay is how far a member may lag behind before a read asks other members too.
	hedgeDelay = 500 * time.Millisecond
	// minRangeRate is the bytes a second below which a range read gives up on a member.
	minRangeRate = 16 << 10
)

// Options are the local resources of a Client. The zero value is ready to use.
type Options struct {
	// TempDir holds what does not fit in memory. The default is the system's.
	TempDir string
	// Memory is the bytes that one store or read may hold before it turns to
	// temporary files. The default keeps a process under 512 MiB.
	Memory int64
}

// Config says which network to dial, and as whom.
type Config struct {
	// Peers are addresses of members of a private network, each ending in
	// /p2p/ and the peer ID. One that answers is enough. A token from
	// `walrus invite --writer` can stand for them, and lets Wallet write.
	Peers []string
	// Sui, if set, is the deployment to use in place of a private network.
	Sui *sui.Config
	// Wallet owns the blobs that the client stores. Without it, it only
	// reads, and only an open network.
	Wallet *chain.Wallet
	Options
}

// Client is a connection to one network. It is safe for concurrent use.
type Client struct {
	transport protocols.Transport
	reader    chain.Reader
	account   chain.Account
	codec     codec.Options
	close     func() error

	// connect sets the fields below once, from the first state that is read: they need the network's ID.
	connect   sync.Once
	connected atomic.Bool
	// peers is for Health, which names a node by its peer ID. All else goes through network.
	peers    *protocols.Client
	network  *gather.Mixed
	gatherer *gather.Gatherer
}

// Dial connects to a private network through one of its members, or to a
// deployment on Sui.
func Dial(ctx context.Context, config Config) (*Client, error) {
	if (len(config.Peers) == 0) == (config.Sui == nil) {
		return nil, errors.New("give either the address that a member of a private network prints when it starts, or a Sui endpoint")
	}
	peers, token, err := local.ParsePeers(config.Peers)
	if err != nil {
		return nil, err
	}
	host, err := p2p.New(p2p.Config{})
	if err != nil {
		return nil, err
	}
	c := New(protocols.Over(host), nil, nil, config.Options)
	c.close = host.Close
	if config.Sui != nil {
		err = c.dialSui(ctx, *config.Sui, config.Wallet)
	} else {
		err = c.dialLedger(ctx, host, peers, config.Wallet, token)
	}
	if err != nil {
		return nil, errors.Join(err, host.Close())
	}
	return c, nil
}

func (c *Client) dialLedger(ctx context.Context, host *p2p.Host, peers []peer.AddrInfo, wallet *chain.Wallet, token *local.Token) error {
	ledger, err := local.DialAs(ctx, host, peers, wallet, token)
	if err != nil {
		return err
	}
	if c.reader = ledger; wallet != nil {
		c.account = ledger.Account(wallet)
	}
	return nil
}

func (c *Client) dialSui(ctx context.Context, config sui.Config, wallet *chain.Wallet) error {
	connection, err := sui.Dial(ctx, config)
	if err != nil {
		return err
	}
	closeHost := c.close
	c.close = func() error { return errors.Join(connection.Close(), closeHost()) }
	if c.reader = connection; wallet != nil {
		c.account = connection.Account(wallet)
	}
	return nil
}

// New builds a client from its parts, for a program that has its own host or
// control plane. account may be nil. The parts stay the caller's to close.
func New(transport protocols.Transport, reader chain.Reader, account chain.Account, options Options) *Client {
	return &Client{
		transport: transport, reader: reader, account: account,
		codec: codec.Options{TempDir: options.TempDir, Memory: options.Memory},
		close: func() error { return nil },
	}
}

// Close releases what Dial opened, and the connections to members that speak HTTPS.
func (c *Client) Close() error {
	if c.connected.Load() {
		c.network.Close()
	}
	return c.close()
}

// Chain returns the control plane.
func (c *Client) Chain() chain.Reader { return c.reader }

// Account returns the client's account, or ErrNoWallet. It is a *sui.Account, or a *local.Account, which
// also has the founder's transactions.
func (c *Client) Account() (chain.Account, error) {
	if c.account == nil {
		return nil, ErrNoWallet
	}
	return c.account, nil
}

// state reads the chain, and tells the transport where the members are.
func (c *Client) state(ctx context.Context) (*chain.State, error) {
	state, err := c.reader.State(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the committee: %w", err)
	}
	c.connect.Do(func() {
		config := protocols.ClientConfig{Network: state.Network, Shards: state.Shards, TempDir: c.codec.TempDir}
		c.peers, c.network = protocols.NewClient(c.transport, config), gather.NewMixed(c.transport, config)
		c.connected.Store(true)
		c.gatherer = gather.New(c.network, gather.Config{HedgeDelay: hedgeDelay, CopyFloor: minRangeRate, Codec: c.codec})
	})
	c.transport.SetMembers(state.Peers())
	return state, nil
}

// stateForAccount is state for an operation that needs the client's account.
func (c *Client) stateForAccount(ctx context.Context) (*chain.State, error) {
	if c.account == nil {
		return nil, ErrNoWallet
	}
	return c.state(ctx)
}

// maxCommitteeChanges bounds how often one operation starts over.
const maxCommitteeChanges = 16

// acrossEpochs runs try. If that fails with a *ShortageError or chain.ErrWrongEpoch and the committee has
// changed meanwhile, it runs try again with the new state.
func (c *Client) acrossEpochs(ctx context.Context, state *chain.State, try func(*chain.State) error) error {
	for changes := 0; ; changes++ {
		err := try(state)
		if changes == maxCommitteeChanges || !errors.As(err, new(*ShortageError)) && !errors.Is(err, chain.ErrWrongEpoch) {
			return err
		}
		if state = c.newerState(ctx, state, epochMoved(err)); state == nil {
			return err
		}
	}
}

// newerState returns the state if the committee has changed since old, and else nil. If a member or the
// chain has reported a change (expected), it polls for a few seconds, since this client's reader may lag.
func (c *Client) newerState(ctx context.Context, old *chain.State, expected bool) *chain.State {
	for pause := 20 * time.Millisecond; ; pause *= 2 {
		now, err := c.state(ctx)
		if err == nil && (now.Epoch != old.Epoch || now.Changing != old.Changing) {
			return now
		}
		if err != nil || !expected || pause > 2*time.Second {
			return nil
		}
		select {
		case <-time.After(pause):
		case <-ctx.Done():
			return nil
		}
	}
}

func epochMoved(err error) bool {
	var short *ShortageError
	return errors.Is(err, chain.ErrWrongEpoch) || errors.As(err, &short) && errors.Is(errors.Join(short.Causes()...), protocols.WrongEpoch)
}

// Phase is a step of a store or a read.
type Phase string

// The phases, in their order within a store and within a read.
const (
	Encrypting  Phase = "encrypting"
	Encoding    Phase = "encoding"
	Uploading   Phase = "uploading"
	Downloading Phase = "downloading"
	Verifying   Phase = "verifying"
)

// Progress is told how far a phase has come; only the ratio of done to total
// has a meaning. It may be called from several goroutines at once.
type Progress func(phase Phase, done, total int64)

func (p Progress) of(phase Phase) func(done, total int64) {
	return func(done, total int64) {
		if p != nil {
			p(phase, done, total)
		}
	}
}

package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/node/internal/wait"
)

// controlPlane is the node's connection to Sui or to the embedded ledger.
type controlPlane struct {
	follower chain.Follower
	operator chain.Operator
	account  chain.Account
	// founded says that this start made a new network.
	founded bool
	// drive sends the transactions that start each epoch on time. Only Sui needs them.
	drive func(context.Context)
	// voting reports on the node as a voter of the embedded ledger.
	voting func() local.Voting
	// closed reports whether the network is closed. It is nil on Sui.
	closed func() bool
	close  func() error
}

func (n *Node) openControlPlane(ctx context.Context) (p controlPlane, err error) {
	if n.config.Sui != nil {
		p, err = n.openSui(ctx)
	} else {
		p, err = n.openLedger(ctx)
	}
	if err == nil && n.config.wrapFollower != nil {
		p.follower = n.config.wrapFollower(p.follower)
	}
	return p, err
}

// openSui waits for an endpoint to answer.
func (n *Node) openSui(ctx context.Context) (controlPlane, error) {
	config := *n.config.Sui
	config.Dir, config.NodeKey = cmp.Or(config.Dir, filepath.Join(n.config.Dir, "sui")), n.identity.BLS.Public()
	failing := wait.Retry{Problem: "cannot reach Sui"}
	connection, err := sui.Dial(ctx, config)
	for errors.Is(err, chain.ErrUnavailable) && wait.Pause(ctx, failing.Failed(ctx, err)) {
		connection, err = sui.Dial(ctx, config)
	}
	if err != nil {
		return controlPlane{}, err
	}
	account := connection.Account(n.identity.Wallet)
	operator := account.Operator(n.host.ID())
	return controlPlane{
		follower: connection, operator: operator, account: account,
		drive: operator.Run, voting: func() local.Voting { return local.Voting{} }, close: connection.Close,
	}, nil
}

func (n *Node) openLedger(ctx context.Context) (controlPlane, error) {
	config := local.Config{Dir: n.config.Dir, Host: n.host, Identity: n.identity, Join: n.config.Join, Token: n.config.Token, Genesis: n.config.Genesis}
	config.Identity.Addrs, config.BeforeFounding, config.AcceptTakeover = n.transportAddrs, n.config.BeforeFounding, n.config.AcceptTakeover
	if bound := n.store.Network(); bound != "" {
		if err := config.Network.UnmarshalText([]byte(bound)); err != nil {
			return controlPlane{}, fmt.Errorf("the network ID in %s: %w", n.config.Dir, err)
		}
	}
	ledger, err := local.Open(ctx, config)
	if err != nil {
		return controlPlane{}, err
	}
	return controlPlane{
		follower: ledger, operator: ledger, account: ledger.Account(), founded: ledger.Founded(),
		drive: func(context.Context) {}, voting: ledger.Voting, closed: ledger.Closed, close: ledger.Close,
	}, nil
}

// transportAddrs returns the node's addresses as the chain keeps them: without its peer ID.
func (n *Node) transportAddrs() []multiaddr.Multiaddr {
	var addrs []multiaddr.Multiaddr
	for _, addr := range n.host.DialableAddrs() {
		transport, _ := peer.SplitAddr(addr)
		addrs = append(addrs, transport)
	}
	return addrs
}

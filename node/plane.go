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
)

// plane is the control plane, whichever implementation it is.
type plane struct {
	follower chain.Follower
	operator chain.Operator
	account  chain.Account
	founded  bool
	// drive makes the timed epoch calls, on a chain that does not make them itself.
	drive func(context.Context)
	close func() error
}

func (n *Node) openPlane(ctx context.Context) (p plane, err error) {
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

// openSui waits for an endpoint to answer, and then takes its part in driving the epochs.
func (n *Node) openSui(ctx context.Context) (plane, error) {
	config := *n.config.Sui
	config.Dir, config.NodeKey = cmp.Or(config.Dir, filepath.Join(n.config.Dir, "sui")), n.identity.BLS.Public()
	failing := trouble{what: "cannot reach Sui"}
	connection, err := sui.Dial(ctx, config)
	for errors.Is(err, chain.ErrUnavailable) && pause(ctx, failing.note(ctx, err)) {
		connection, err = sui.Dial(ctx, config)
	}
	if err != nil {
		return plane{}, err
	}
	account := connection.Account(n.identity.Wallet)
	operator := account.Operator(n.host.ID())
	return plane{follower: connection, operator: operator, account: account, drive: operator.Run, close: connection.Close}, nil
}

func (n *Node) openLedger(ctx context.Context) (plane, error) {
	config := local.Config{Dir: n.config.Dir, Host: n.host, Identity: n.identity, Join: n.config.Join, Genesis: n.config.Genesis}
	config.Identity.Addrs, config.BeforeFounding = n.transportAddrs, n.config.BeforeFounding
	if bound := n.store.Network(); bound != "" {
		if err := config.Network.UnmarshalText([]byte(bound)); err != nil {
			return plane{}, fmt.Errorf("the network ID in %s: %w", n.config.Dir, err)
		}
	}
	ledger, err := local.Open(ctx, config)
	if err != nil {
		return plane{}, err
	}
	return plane{
		follower: ledger, operator: ledger, account: ledger.Account(), founded: ledger.Founded(),
		drive: func(context.Context) {}, close: ledger.Close,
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

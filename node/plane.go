package node

import (
	"context"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/multiformats/go-multiaddr"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
)

// plane is the control plane, whichever implementation it is.
type plane struct {
	follower chain.Follower
	operator chain.Operator
	account  chain.Account
	founded  bool
	close    func()
}

func (n *Node) openPlane(ctx context.Context) (plane, error) {
	config := local.Config{Dir: n.config.Dir, Host: n.host, Identity: n.identity, Join: n.config.Join, Genesis: n.config.Genesis}
	config.Identity.Addrs = n.transportAddrs
	if bound := n.store.Network(); bound != "" {
		if err := config.Network.UnmarshalText([]byte(bound)); err != nil {
			return plane{}, fmt.Errorf("the network ID in %s: %w", n.config.Dir, err)
		}
	}
	ledger, err := local.Open(ctx, config)
	if err != nil {
		return plane{}, err
	}
	return plane{follower: ledger, operator: ledger, account: ledger.Account(), founded: ledger.Founded(), close: func() {
		if err := ledger.Close(); err != nil {
			log.Warnf("close the ledger: %v", err)
		}
	}}, nil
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

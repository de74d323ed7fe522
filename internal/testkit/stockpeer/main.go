//go:build netns

// Stockpeer is a go-libp2p program as a stranger to this project would write it, for the netns tests.
// It imports nothing from this module, reads the .proto files when it starts, and leaves libp2p's
// defaults as they are but for a fixed port and hole punching.
//
//	stockpeer read NODE BLOB_ID    write the blob to standard output, fetched over direct connections alone
//	stockpeer autonat NODE ADDR    print what NODE answers when asked by AutoNAT v2 to dial ADDR
//
// NODE is a multiaddress with a peer ID. Run it at the top of the repository.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/p2p/protocol/autonatv2"
	ma "github.com/multiformats/go-multiaddr"
)

func main() {
	if len(os.Args) != 4 {
		log.Fatal("usage: stockpeer read NODE BLOB_ID, or stockpeer autonat NODE ADDR")
	}
	if err := run(os.Args[1], os.Args[2], os.Args[3]); err != nil {
		log.Fatal(err)
	}
}

func run(command, address, arg string) error {
	ctx, cancel := context.WithTimeout(context.Background(), 50*time.Second) // less than a node waits between rounds of punches
	defer cancel()
	node, err := peer.AddrInfoFromString(address)
	if err != nil {
		return err
	}
	h, err := libp2p.New(libp2p.EnableHolePunching(), libp2p.ListenAddrStrings("/ip4/0.0.0.0/tcp/4001", "/ip4/0.0.0.0/udp/4001/quic-v1"))
	if err != nil {
		return err
	}
	defer h.Close()
	switch command {
	case "read":
		return read(ctx, h, *node, arg, os.Stdout)
	case "autonat":
		return askAutoNAT(ctx, h, *node, arg)
	}
	return fmt.Errorf("unknown command %q", command)
}

func askAutoNAT(ctx context.Context, h host.Host, node peer.AddrInfo, text string) error {
	addr, err := ma.NewMultiaddr(text)
	if err != nil {
		return err
	}
	// The host's own AutoNAT gives a verdict only after three answers, two minutes apart. This is its client.
	dialer, err := libp2p.New(libp2p.NoListenAddrs)
	if err != nil {
		return err
	}
	nat, err := autonatv2.New(dialer)
	if err == nil {
		err = errors.Join(nat.Start(h), h.Connect(ctx, node))
	}
	if err != nil {
		return err
	}
	defer nat.Close()
	var result autonatv2.Result
	if waitErr := await(ctx, func() bool {
		result, err = nat.GetReachability(ctx, []autonatv2.Request{{Addr: addr, SendDialData: true}})
		return !errors.Is(err, autonatv2.ErrNoPeers)
	}); err != nil {
		return errors.Join(err, waitErr)
	}
	if result.AllAddrsRefused {
		fmt.Println("Refused")
	} else {
		fmt.Println(result.Reachability)
	}
	return nil
}

func await(ctx context.Context, ok func() bool) error {
	for !ok() {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

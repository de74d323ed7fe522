package devnet_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"strings"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/node/devnet"
)

// A blob outlasts the loss of a node, here the founder.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "devnet")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	network, err := devnet.Start(ctx, devnet.Config{Dir: dir, Nodes: 4, Shards: 100})
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	fmt.Println(network.Len(), "nodes with", network.Node(0).Health().Shards, "shards each")

	c, err := network.Dial(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	stored, err := c.StoreStream(ctx, strings.NewReader("still here\n"), client.StoreOptions{})
	if err != nil {
		log.Fatal(err)
	}

	if err := network.StopNode(0); err != nil {
		log.Fatal(err)
	}
	if err := c.Read(ctx, stored.ID, os.Stdout); err != nil {
		log.Fatal(err)
	}
	// Output:
	// 4 nodes with 25 shards each
	// still here
}

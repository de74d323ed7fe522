package client_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"strings"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/devnet"
)

func Example() {
	ctx := context.Background()
	peers, wallet, stop := exampleNetwork(ctx)
	defer stop()

	c, err := client.Dial(ctx, client.Config{Peers: peers, Wallet: wallet})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	text := strings.NewReader("I am the walrus\n")
	stored, err := c.Store(ctx, text, text.Size(), client.StoreOptions{Epochs: 5})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(stored.ID, "expires in epoch", stored.End)

	if err := c.Read(ctx, stored.ID, os.Stdout); err != nil {
		log.Fatal(err)
	}
	// Output:
	// C4a5B24q9LqkGS2neIqwOoGJ2Jjrxk8M_dOyQGKKzhI expires in epoch 6
	// I am the walrus
}

func ExampleBlob_ReadRange() {
	ctx := context.Background()
	peers, wallet, stop := exampleNetwork(ctx)
	defer stop()

	c, err := client.Dial(ctx, client.Config{Peers: peers, Wallet: wallet})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	stored, err := c.StoreStream(ctx, strings.NewReader("shoes, ships, sealing wax"), client.StoreOptions{})
	if err != nil {
		log.Fatal(err)
	}
	blob, err := c.Open(ctx, stored.ID)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(blob.Size(), "bytes")
	if err := blob.ReadRange(ctx, os.Stdout, 7, 5); err != nil {
		log.Fatal(err)
	}
	// Output:
	// 25 bytes
	// ships
}

// A blob's lifetime is that of the account's objects for it.
func ExampleClient_Objects() {
	ctx := context.Background()
	peers, wallet, stop := exampleNetwork(ctx)
	defer stop()

	c, err := client.Dial(ctx, client.Config{Peers: peers, Wallet: wallet})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	stored, err := c.StoreStream(ctx, strings.NewReader("cabbages and kings"), client.StoreOptions{Epochs: 5})
	if err != nil {
		log.Fatal(err)
	}
	objects, err := c.Objects(ctx, stored.ID)
	if err != nil {
		log.Fatal(err)
	}
	extended, err := c.Extend(ctx, objects.Longest(), 10)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("end epoch", stored.End, "is now", extended.Storage.End)

	kept, err := c.Keep(ctx, stored.ID)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("kept:", kept.Kept)

	deleted, err := c.Delete(ctx, objects)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("objects deleted:", len(deleted))
	// Output:
	// end epoch 6 is now 16
	// kept: true
	// objects deleted: 1
}

func ExampleClient_Assess() {
	ctx := context.Background()
	peers, _, stop := exampleNetwork(ctx)
	defer stop()

	c, err := client.Dial(ctx, client.Config{Peers: peers})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	network, err := c.Assess(ctx, time.Minute)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(network.Answering, "shards answer, and a write needs", network.Writes.Needed)
	// Output: 10 shards answer, and a write needs 7
}

// Reading takes no wallet.
func ExampleClient_Read_notFound() {
	ctx := context.Background()
	peers, _, stop := exampleNetwork(ctx)
	defer stop()

	c, err := client.Dial(ctx, client.Config{Peers: peers})
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()

	var shortage *client.ShortageError
	switch err := c.Read(ctx, codec.BlobID{}, os.Stdout); {
	case errors.Is(err, client.ErrNotFound):
		fmt.Println("no such blob")
	case errors.As(err, &shortage):
		fmt.Println("too few nodes answered; try again later")
	case err != nil:
		log.Fatal(err)
	}
	// Output: no such blob
}

// exampleNetwork stands for a network that is already running. A real program takes
// the address that walrusd prints, and gets its wallet from chain.ParseWallet.
func exampleNetwork(ctx context.Context) (peers []string, wallet *chain.Wallet, stop func()) {
	dir, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	network, err := devnet.Start(ctx, devnet.Config{Dir: dir, Nodes: 1, Shards: 10})
	if err != nil {
		log.Fatal(err)
	}
	founder := network.Node(0)
	return founder.Health().Addrs, founder.Wallet(), func() {
		if err := errors.Join(network.Close(), os.RemoveAll(dir)); err != nil {
			log.Fatal(err)
		}
	}
}

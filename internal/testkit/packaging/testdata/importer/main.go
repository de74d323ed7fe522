// This program belongs to another module. It reads the blob that its arguments name.
package main

import (
	"context"
	"log"
	"os"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/codec"
)

func main() {
	if err := read(context.Background(), os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func read(ctx context.Context, peer, blob string) error {
	id, err := codec.ParseBlobID(blob)
	if err != nil {
		return err
	}
	c, err := client.Dial(ctx, client.Config{Peers: []string{peer}})
	if err != nil {
		return err
	}
	defer c.Close()
	return c.Read(ctx, id, os.Stdout)
}

package folder_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"
	"testing/fstest"

	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/folder"
	"github.com/walrusd/walrusd/node/devnet"
)

func Example() {
	ctx := context.Background()
	home, err := os.MkdirTemp("", "example")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(home)
	poems := filepath.Join(home, "poems")
	if err := os.CopyFS(poems, fstest.MapFS{"sea/walrus.txt": {Data: []byte("The time has come\n")}}); err != nil {
		log.Fatal(err)
	}
	// A real program gets its client from client.Dial.
	network, err := devnet.Start(ctx, devnet.Config{Dir: filepath.Join(home, "network"), Nodes: 1, Shards: 10})
	if err != nil {
		log.Fatal(err)
	}
	defer network.Close()
	c := network.Node(0).Client()

	folders := folder.New(c, filepath.Join(home, "journals"))
	stored, err := folders.Store(ctx, poems, folder.StoreOptions{StoreOptions: client.StoreOptions{Keep: true}})
	if err != nil {
		log.Fatal(err)
	}
	f, err := folder.Open(ctx, c, stored.ID)
	if err != nil {
		log.Fatal(err)
	}
	copied, err := f.Extract(ctx, filepath.Join(home, "copy"), folder.ExtractOptions{})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(f.Name, "has", copied.Written, "file of", f.Size, "bytes")

	// An encrypted folder opens only with an identity. Client.Open uses the account's.
	stored, err = folders.Store(ctx, poems, folder.StoreOptions{StoreOptions: client.StoreOptions{Keep: true, Encrypt: true}})
	if err != nil {
		log.Fatal(err)
	}
	_, err = folder.Open(ctx, c, stored.ID)
	fmt.Println("without a key:", errors.Unwrap(err))
	if f, err = folders.Open(ctx, stored.ID); err != nil {
		log.Fatal(err)
	}
	fmt.Println("with it:", f.Name)
	// Output:
	// poems has 1 file of 18 bytes
	// without a key: an encrypted folder
	// with it: poems
}

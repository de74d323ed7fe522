package walrusd

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/node"
)

func newFree() *cobra.Command {
	var (
		flags        nodeFlags
		leaving, yes bool
	)
	command := &cobra.Command{
		Use:   "free",
		Short: "Free the bytes that a stopped node has set aside",
		Long: `Show what a stopped node has set aside and, after asking, free the blobs that its
chain does not list. These bytes may be the last copy: ` + "`walrusd salvage`" + ` gets the
files out first. Left alone, they are freed when their lifetime has passed.
Give it the --data-dir or the --config of the node.`,
		Args: cli.Args(0, 0, ""),
		// --leaving and --yes are passed by value before flags.load runs, so no variable or config file sets them.
		RunE: func(command *cobra.Command, _ []string) error {
			return runFree(command.Context(), &flags, leaving, yes)
		},
	}
	command.Flags().BoolVar(&leaving, "leaving", false, "also free the shards that their new owners have not confirmed")
	command.Flags().BoolVar(&yes, "yes", false, "do not ask")
	flags.register(command.Flags())
	return command
}

func runFree(ctx context.Context, flags *nodeFlags, leaving, yes bool) error {
	dir, err := flags.loadToWrite(datadir.Default)
	if err != nil {
		return err
	}
	if !dir.Has("index.db") {
		return fmt.Errorf("%s has no index.db; give the node's --data-dir", dir)
	}
	if running, err := dir.Running(); err != nil {
		return err
	} else if running {
		return fmt.Errorf("walrusd is running in %s; stop it first. `walrus health` shows what it has set aside", dir)
	}
	unlock, err := dir.Lock()
	if err != nil {
		return err
	}
	defer unlock()

	before, err := node.Inspect(string(dir))
	if err != nil {
		return err
	}
	aside := before.SetAside
	fmt.Printf("%s of %s that the chain does not list\n", units.FormatSize(aside.UnlistedBytes), units.Count(aside.UnlistedBlobs, "blob"))
	fmt.Printf("%s of shards that their new owners have not confirmed (--leaving)\n", units.FormatSize(aside.LeavingBytes))
	chosen := aside.UnlistedBytes
	if leaving {
		chosen += aside.LeavingBytes
	}
	if chosen == 0 {
		fmt.Println("Nothing was freed.")
		return nil
	}
	if before.Fork != "" {
		cli.Warnf("%s", before.Fork)
	}
	if !yes {
		question := fmt.Sprintf("Free %s? It may be the last copy, and this cannot be undone.", units.FormatSize(chosen))
		if agreed, answered := cli.Confirm(ctx, question); !answered {
			return errors.New("there was no answer, so nothing was freed; --yes frees without asking")
		} else if !agreed {
			return errors.New("nothing was freed")
		}
	}
	if err := node.FreeSetAside(string(dir), leaving); err != nil {
		return err
	}
	after, err := node.Inspect(string(dir))
	if err != nil {
		return err
	}
	fmt.Printf("Freed %s. The disk space comes back when the node next runs.\n", units.FormatSize(max(aside.Bytes-after.SetAside.Bytes, 0)))
	if left := after.SetAside.UnlistedBlobs; left > 0 {
		fmt.Printf("Kept %s that the node has yet to look up on the chain. Start it, and let it catch up.\n", units.Count(left, "blob"))
	}
	return nil
}

package walrusd

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/store"
)

func newSalvage() *cobra.Command {
	var out string
	command := &cobra.Command{
		Use:   "salvage DIR... --out OUT",
		Short: "Get the blobs out of data directories, without a network",
		Long: `Write OUT/<blob ID> for every blob that these data directories, or payload folders,
can give between them. That takes a third of the shards: a lone node's directory,
or those of two out of four equal nodes.

It needs no index, ledger, key or network, and changes nothing in the directories;
their nodes may be running. Each blob is checked against its ID. It lists what it
could not give, and then fails.`,
		Example: `  walrusd salvage /mnt/old-disk/walrusd /mnt/friend/walrusd --out rescued`,
		Args:    cli.Args(1, -1, "a data directory"),
		RunE:    func(command *cobra.Command, dirs []string) error { return runSalvage(command.Context(), dirs, out) },
	}
	settings.PathVar(command.Flags(), &out, "out", "write the blobs to the folder `OUT`, which is created if need be")
	return command
}

func runSalvage(ctx context.Context, dirs []string, out string) error {
	if out == "" {
		return cli.Usagef("say where the blobs go, with --out FOLDER")
	}
	var given, bytes, lacking, gaps int64
	err := store.Salvage(ctx, dirs, out, func(s store.Salvaged) {
		switch {
		case s.Path != "":
			gaps++
			fmt.Println(cli.Printable(fmt.Sprintf("cannot tell which blobs are in %s: %v", s.Path, s.Err)))
		case s.Err != nil:
			lacking++
			fmt.Println(cli.Printable(fmt.Sprintf("%s  NOT SALVAGED: %v", s.ID, s.Err)))
		default:
			given, bytes = given+1, bytes+s.Size
			fmt.Printf("%s  %s\n", s.ID, units.FormatSize(s.Size))
		}
	})
	if err != nil {
		return err
	}
	fmt.Printf("Salvaged %s (%s) to %s.\n", units.Count(given, "blob"), units.FormatSize(bytes), cli.Printable(out))
	switch {
	case lacking > 0:
		return fmt.Errorf("%s could not be salvaged; keep the directories", units.Count(lacking, "blob"))
	case gaps > 0:
		return fmt.Errorf("blobs may be missing, since %s could not be read in full; keep the directories", units.Count(gaps, "path"))
	}
	return nil
}

package walrus

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/internal/ownership"
	"github.com/walrusd/walrusd/internal/spill"
)

// tempDir returns where temporary files go, cleared of what a crash has left. The journals of folders are below it.
var tempDir = sync.OnceValue(func() string {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "" // the system's, for a user without a home
	}
	dir := filepath.Join(cache, "walrus")
	cli.WarnIfRoot(dir)
	faults := ownership.Me().CheckWritten(dir)
	cli.WarnOfOwners(faults)
	if os.MkdirAll(dir, 0o700) != nil || len(faults) > 0 && faults[0].Path == faults[0].Top {
		return ""
	}
	_ = spill.Sweep(dir) // leftovers are empty files, and harm nothing
	return dir
})

// explainOwners makes a command that fails for lack of permission name the files that are in its way.
func (a *app) explainOwners(command *cobra.Command) {
	body := command.RunE
	if body == nil {
		return
	}
	command.RunE = func(command *cobra.Command, args []string) error {
		err := body(command, args)
		if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(failed, fs.ErrPermission) {
			cli.WarnOfOwners(a.faultsAround(failed.Path))
		}
		return err
	}
}

// faultsAround returns the faults in whichever of the command's own places has path in it.
func (a *app) faultsAround(path string) []ownership.Fault {
	me, dir := ownership.Me(), datadir.Dir(a.dataDir)
	if dir == "" {
		dir, _ = datadir.Default()
	}
	wallet, err := datadir.UserWalletPath()
	switch {
	case dir != "" && dir.Contains(path):
		return me.CheckDataDir(string(dir))
	case path == a.walletFile:
		return me.CheckKey(path)
	case err == nil && datadir.Dir(filepath.Dir(wallet)).Contains(path):
		return me.CheckWritten(filepath.Dir(wallet))
	}
	return nil
}

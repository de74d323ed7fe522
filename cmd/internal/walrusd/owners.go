package walrusd

import (
	"cmp"
	"path/filepath"
	"slices"

	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/internal/ownership"
)

// keyFiles returns the keys and wallets that a node in dir reads. Some may be "", or not exist.
func (f *daemonFlags) keyFiles(dir datadir.Dir) []string {
	value := func(name string) string {
		if flag := f.set.Lookup(name); flag != nil { // a devnet has none of them
			return flag.Value.String()
		}
		return ""
	}
	return []string{cmp.Or(value("peer-key"), dir.Path("key.pem")), value("wallet"), value("bls-key")}
}

// loadToWrite is load for a command that writes in the data directory. Files in its way get only a warning, since a
// node that may use some of its files still serves those.
func (f *daemonFlags) loadToWrite(defaultDir func() (datadir.Dir, error)) (datadir.Dir, error) {
	dir, err := f.load(defaultDir)
	if err == nil {
		f.warnOfOwners(dir)
	}
	return dir, err
}

func (f *daemonFlags) warnOfOwners(dir datadir.Dir) {
	cli.WarnIfRoot(string(dir))
	cli.WarnOfOwners(dir.Faults(ownership.Me(), f.keyFiles(dir)...))
}

// checkOwners reports the files that the node's user may not use. When root runs it, that is the directory's owner.
func (d *doctor) checkOwners() {
	user := ownership.Me()
	if owner, ok := ownership.Of(string(d.dir)); ok && user.UID == 0 {
		user = owner
	}
	keys := d.flags.keyFiles(d.dir)
	if contact, err := d.dir.Contact(); err == nil && d.flags.keyFile == "" {
		keys = append(keys, contact.KeyFile)
	}
	if user != ownership.Me() { // a key elsewhere may be open to that user through a group or an ACL, which root cannot try
		keys = slices.DeleteFunc(keys, func(key string) bool { above, _ := ownership.Of(filepath.Dir(key)); return above.UID != user.UID })
	}
	for _, line := range cli.OwnerAdvice(user, d.dir.Faults(user, keys...)) {
		d.report("files", problem, "%s", line)
	}
}

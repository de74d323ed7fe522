package walrusd

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/deployment"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/node"
)

// chooseSui sets f.deployment and config.Sui, if the flags or the data directory name a deployment on Sui.
func (f *nodeFlags) chooseSui(config *node.Config, dir datadir.Dir) (err error) {
	if f.deployment, err = f.sui.Resolve(dir); f.deployment == nil {
		return err
	}
	switch {
	case len(f.join) > 0 && f.sui.Given():
		return cli.Usagef("a node follows Sui or a private network: give --sui or --join, not both")
	case len(f.join) > 0:
		return cli.Usagef("%s belongs to a node on Sui; drop --join, or choose another --data-dir", dir)
	}
	config.Sui = f.deployment.Config(deployment.NodePending(dir))
	for given, saved := range map[*string]*string{&f.walletFile: &f.deployment.WalletFile, &f.blsKeyFile: &f.deployment.BLSKeyFile} {
		if *given = cmp.Or(*given, *saved); *given != "" {
			if *saved, err = filepath.Abs(*given); err != nil {
				return err
			}
		}
	}
	return nil
}

// registeredKey returns the key file that the directory was last used with, if
// there is none in the usual place. A new key would be unknown to the chain.
func registeredKey(usual string, past datadir.Contact) string {
	if _, err := os.Stat(usual); err == nil {
		return usual
	}
	if _, err := os.Stat(past.KeyFile); err == nil {
		return past.KeyFile
	}
	return usual
}

// loadBLSKey reads a 32-byte scalar: raw, in hex, or in base64. As text it may
// have the scheme's flag byte before it.
func loadBLSKey(path string) (*chain.SecretKey, error) {
	const size, scheme, maxFileSize = 32, 4, 4 << 10
	raw, err := settings.ReadFile(path, maxFileSize)
	if err != nil {
		return nil, cli.Usagef("--bls-key: %w", err)
	}
	if len(raw) != size {
		text := strings.TrimSpace(string(raw))
		if raw, err = hex.DecodeString(strings.TrimPrefix(text, "0x")); err != nil {
			raw, err = base64.StdEncoding.DecodeString(text)
		}
		if len(raw) == size+1 && raw[0] == scheme {
			raw = raw[1:]
		}
	}
	if err != nil || len(raw) != size {
		return nil, cli.Usagef("--bls-key: %s is not a BLS12-381 secret key of 32 bytes, raw, in hex or in base64", path)
	}
	key, err := chain.ParseSecretKey(raw)
	if err != nil {
		return nil, cli.Usagef("--bls-key: %s: %w", path, err)
	}
	return key, nil
}

func warnOfPublicNetwork(s *deployment.Settings) {
	if name := s.Public(); name != "" {
		cli.Warnf("warning: the members of Walrus's %s speak HTTPS, not libp2p. To them and to their clients this node looks dead, "+
			"unless it runs with --node-api and is registered with --public-api. walrusd has never been tried against them.", name)
	}
}

// claimForSui saves the settings in a new directory before Sui has answered, so that no later start founds a
// private network in it. Pinned settings are left as they last worked, until pinSui replaces them.
func (d *daemon) claimForSui(s *deployment.Settings) error {
	warnOfPublicNetwork(s)
	if s.Treasury == (chain.ObjectID{}) {
		d.noticef("without --sui-treasury this node cannot start an epoch, and waits for another to")
	}
	if s.Pinned() {
		return nil
	}
	return s.Save(d.dir)
}

// pinSui saves the settings with the genesis of the chain that the node has found, which then cannot change.
func (d *daemon) pinSui(s *deployment.Settings, n *node.Node) {
	if connection, ok := n.Client().Chain().(*sui.Chain); ok {
		s.Genesis = connection.Genesis()
	}
	if err := s.Save(d.dir); err != nil {
		log.Warnf("cannot save the settings for Sui, so give the same flags at the next start: %v", err)
	}
}

// candidateOnSui tells an operator how the node gets shards.
func (d *daemon) candidateOnSui(wallet chain.Address, staked bool) string {
	if staked {
		return "This node has stake. It gets shards when a committee that counts that stake takes over.\n"
	}
	where, needs := "", ""
	if dir, err := datadir.Default(); err != nil || dir != d.dir || d.flags.set.Changed("data-dir") {
		where = " --data-dir " + cli.Quote(string(d.dir))
	}
	if d.flags.capacity == 0 {
		needs = " --capacity SIZE"
	}
	return fmt.Sprintf(`This node is a candidate. Send SUI for gas, and WAL to stake, to its wallet:

  %s

Then register it, unless that is done, and stake at least 1 WAL:

  walrusd register%[2]s%[3]s
  walrusd stake AMOUNT%[2]s
`, wallet, where, needs)
}

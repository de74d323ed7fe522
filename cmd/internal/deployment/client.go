package deployment

import (
	"encoding/base64"
	"errors"
	"io/fs"
	"slices"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
)

// ClientFlags are Flags, and those by which Walrus's own CLI names a deployment.
type ClientFlags struct {
	Flags
	configPath, context string
	gasBudget           uint64
	// claimed is the text of configPath, if ClaimConfig has taken it.
	claimed []byte
	// config is nil unless --config or --context has asked for one.
	config *clientConfig
	// walletPath is --wallet. walletFile is the wallet that goes with config, once it has been read.
	walletPath string
	walletFile *datadir.WalletFile
}

// Register adds the flags.
func (f *ClientFlags) Register(flags *pflag.FlagSet) {
	f.Flags.Register(flags)
	flags.StringVar(&f.configPath, "config", "", "use the deployment on Sui and the wallet that this client_config.yaml `FILE` of Walrus names")
	flags.StringVar(&f.context, "context", "", "use the context `NAME` of that file, which is looked for if --config is not given")
	flags.StringVar(&f.rpcURL, "rpc-url", "", "on Sui, use only the full node at `URL`")
	flags.Uint64Var(&f.gasBudget, "gas-budget", 0, "on Sui, give each transaction this many `MIST` for gas (default: what a simulation finds)")
}

// ClaimConfig takes a daemon's --config file if that is a client_config.yaml and not a file of settings.
func (f *ClientFlags) ClaimConfig(path string, data []byte) bool {
	if isClientConfig(data) {
		f.configPath, f.claimed = path, data
	}
	return f.claimed != nil
}

// LoadConfig reads a client_config.yaml if the flags ask for one, and reports whether they do. walletPath, unless
// it is empty, replaces that file's wallet.
func (f *ClientFlags) LoadConfig(walletPath string) (asked bool, err error) {
	for _, name := range []string{"config", "context", "rpc-url"} {
		if flag := f.set.Lookup(name); flag.Changed && flag.Value.String() == "" {
			return false, cli.Usagef("--%s cannot be empty", name)
		}
	}
	if f.set.Changed("gas-budget") && f.gasBudget == 0 {
		return false, cli.Usagef("--gas-budget cannot be 0; leave it out to have it estimated")
	}
	if f.configPath == "" && f.context == "" {
		return false, nil
	}
	for _, name := range []string{"sui", "sui-system", "sui-staking"} {
		if f.set.Changed(name) {
			return true, cli.Usagef("--config or --context names the deployment, so drop --%s and its variable; --rpc-url names another full node", name)
		}
	}
	path, data := f.configPath, f.claimed
	if data == nil {
		path, data, err = readClientConfig(path)
	}
	if err == nil {
		f.walletPath = walletPath
		f.config, err = parseClientConfig(path, data, f.context)
	}
	if err != nil {
		return true, cli.Usagef("%w", err)
	}
	return true, nil
}

// Configured reports whether a client_config.yaml names the deployment.
func (f *ClientFlags) Configured() bool { return f.config != nil }

// Wallet returns the wallet that goes with the client_config.yaml.
func (f *ClientFlags) Wallet() (*chain.Wallet, error) {
	if err := f.readWalletFile(); err != nil {
		return nil, err
	}
	return f.walletFile.Wallet()
}

func (f *ClientFlags) readWalletFile() (err error) {
	switch {
	case f.walletFile != nil:
	case f.walletPath != "":
		f.walletFile, err = datadir.ReadWalletFile(f.walletPath)
	default:
		f.walletFile, err = f.config.Wallet.read()
	}
	return err
}

// Resolve is Flags.Resolve, but with a client_config.yaml it returns what that names, and ignores dir. pays says
// that the command may make transactions.
func (f *ClientFlags) Resolve(dir datadir.Dir, pays bool) (s *Settings, err error) {
	if f.Configured() {
		s, err = f.fromConfig(pays)
	} else {
		s, err = f.Flags.Resolve(dir)
	}
	if s != nil {
		s.gasBudget = f.gasBudget
	} else if err == nil {
		err = f.CheckPrivate()
	}
	return s, err
}

// CheckPrivate refuses the flags that mean nothing on a private network.
func (f *ClientFlags) CheckPrivate() error {
	for _, name := range []string{"rpc-url", "gas-budget"} {
		if f.set.Changed(name) {
			return cli.Usagef("--%s is for Sui, and a private network has no use for it; drop it, or name a deployment with --config, --context or --sui", name)
		}
	}
	return nil
}

// fromConfig puts the wallet's full node before the file's for a command that pays, and otherwise uses it only
// if the file has none. A preset's public full node comes last in the same way.
func (f *ClientFlags) fromConfig(pays bool) (*Settings, error) {
	c := f.config
	s := &Settings{Endpoints: c.RPCURLs, System: c.System, Staking: c.Staking, Treasury: c.Treasury, exchanges: c.Exchanges}
	if f.rpcURL == "" && (pays || len(s.Endpoints) == 0) {
		if err := f.addWalletEndpoint(s); err != nil && (pays || !errors.Is(err, fs.ErrNotExist)) {
			return nil, err
		}
	}
	if preset, ok := sui.Preset(s.Public()); ok {
		if s.ChainID = preset.ChainID; len(s.Endpoints) == 0 {
			s.Endpoints = preset.Endpoints
		}
	}
	if err := f.apply(s); err != nil {
		return nil, err
	}
	if len(s.Endpoints) == 0 {
		return nil, cli.Usagef("%s has no rpc_urls, and no Sui client.yaml names a full node; give --rpc-url", c.path)
	}
	return s, nil
}

func (f *ClientFlags) addWalletEndpoint(s *Settings) error {
	if err := f.readWalletFile(); err != nil || f.walletFile.Sui == nil {
		return err
	}
	env, err := f.walletFile.Sui.Env()
	if err != nil {
		return err
	}
	others := slices.DeleteFunc(slices.Clone(s.Endpoints), func(url string) bool { return url == env.RPC })
	if env.BasicAuth != "" { // headers go to every endpoint, so the others are left out
		others, s.Headers = nil, map[string]string{"authorization": "Basic " + base64.StdEncoding.EncodeToString([]byte(env.BasicAuth))}
	}
	s.Endpoints = append([]string{env.RPC}, others...)
	return nil
}

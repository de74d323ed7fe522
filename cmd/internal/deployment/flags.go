package deployment

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/internal/pasted"
)

const maxHeadersSize = 64 << 10

// FlagNames are those that Flags.Register adds.
var FlagNames = []string{"sui", "sui-system", "sui-staking", "sui-treasury", "sui-chain-id", "sui-header", "sui-header-file", "sui-rate-limit"}

// Flags name a deployment.
type Flags struct {
	set                       *pflag.FlagSet
	endpoints, headers        []string
	system, staking, treasury string
	chainID, headerFile       string
	rateLimit                 uint32
	// rpcURL is only set through ClientFlags.
	rpcURL string
}

// Register adds the flags.
func (f *Flags) Register(flags *pflag.FlagSet) {
	f.set = flags
	flags.StringSliceVar(&f.endpoints, "sui", nil, "use the Walrus contracts on Sui, through the full node at `ENDPOINT`; or mainnet or testnet (repeatable)")
	flags.StringVar(&f.system, "sui-system", "", "the `ID` of the deployment's System object")
	flags.StringVar(&f.staking, "sui-staking", "", "the `ID` of its Staking object")
	flags.StringVar(&f.treasury, "sui-treasury", "", "the `ID` of its WAL treasury, which a node needs to start an epoch")
	flags.StringVar(&f.chainID, "sui-chain-id", "", "accept only the chain with this `ID` (default: that of the first endpoint to answer)")
	flags.StringArrayVar(&f.headers, "sui-header", nil, "send this `'NAME: VALUE'` to every endpoint (repeatable); other users can see a command line")
	settings.PathVar(flags, &f.headerFile, "sui-header-file", "read such headers from `FILE`, one on each line")
	flags.Uint32Var(&f.rateLimit, "sui-rate-limit", 100, "send each endpoint at most `N` requests in 30 seconds; 0 is no limit")
}

// Given reports whether --sui is set.
func (f *Flags) Given() bool { return f.set.Changed("sui") }

// Resolve returns the settings saved in dir, which may be "", overridden by the flags. It returns nil if
// neither names a deployment on Sui. It dials nothing.
func (f *Flags) Resolve(dir datadir.Dir) (*Settings, error) {
	if !f.Given() && !Used(dir) {
		if i := slices.IndexFunc(FlagNames, f.set.Changed); i >= 0 {
			return nil, cli.Usagef("--%s needs --sui", FlagNames[i])
		}
		return nil, nil
	}
	if dir != "" && dir.Has("ledger.db") {
		return nil, cli.Usagef("%s belongs to a private network; drop --sui, or choose another --data-dir", dir)
	}
	saved, err := load(dir)
	if err != nil {
		return nil, err
	}
	s := saved
	if err := f.apply(&s); err != nil {
		return nil, err
	}
	var none chain.ObjectID
	switch short := fmt.Sprintf("%x", s.Genesis[:4]); {
	case len(s.Endpoints) == 0:
		return nil, cli.Usagef("%s belongs to a node on Sui, and has lost its %s; start walrusd with --sui, --sui-system, --sui-staking and --sui-treasury", dir, fileName)
	case s.System == none || s.Staking == none:
		return nil, cli.Usagef("--sui needs the deployment's objects: give --sui-system and --sui-staking, or add --sui mainnet or --sui testnet")
	case s.Pinned() && s.ChainID != "" && s.ChainID != s.Genesis.String() && !strings.EqualFold(s.ChainID, short):
		return nil, cli.Usagef("%s belongs to Sui chain %s, not to %s; name the right network, or choose another --data-dir", dir, short, s.ChainID)
	case s.Pinned() && s.System != saved.System:
		return nil, cli.Usagef("%s belongs to the deployment with System object %s, not %s; name that one, or choose another --data-dir", dir, saved.System, s.System)
	}
	return &s, nil
}

func (f *Flags) apply(s *Settings) error {
	for _, apply := range []func(*Settings) error{f.applyEndpoints, f.applyIDs, f.applyHeaders} {
		if err := apply(s); err != nil {
			return cli.Usagef("%w", err)
		}
	}
	if f.set.Changed("sui-rate-limit") {
		s.RateLimit = cmp.Or(int(f.rateLimit), -1)
	}
	return nil
}

// applyEndpoints applies --sui. It uses a preset's public full node only if no other endpoint is named.
func (f *Flags) applyEndpoints(s *Settings) error {
	if !f.Given() && f.rpcURL == "" {
		return nil
	}
	var named, public []string
	for _, name := range f.endpoints {
		preset, ok := sui.Preset(name)
		switch {
		case ok && public != nil:
			return fmt.Errorf("--sui names a second network, %s; give one", name)
		case ok:
			public, s.ChainID, s.System, s.Staking, s.Treasury = preset.Endpoints, preset.ChainID, preset.System, preset.Staking, preset.Treasury
		default:
			if err := sui.CheckEndpoint(name); err != nil {
				return fmt.Errorf("--sui takes mainnet, testnet or an endpoint: %w", err)
			}
			named = append(named, name)
		}
	}
	if f.rpcURL != "" {
		if err := sui.CheckEndpoint(f.rpcURL); err != nil {
			return fmt.Errorf("--rpc-url: %w", err)
		}
		named = []string{f.rpcURL}
	}
	if named == nil {
		named = public
	}
	if named == nil {
		return errors.New("--sui is empty; give a full node's address, as in https://HOST:443")
	}
	if !slices.Equal(named, s.Endpoints) {
		s.Endpoints, s.Headers = named, nil // the saved headers are secrets meant for the old endpoints
	}
	return nil
}

func (f *Flags) applyIDs(s *Settings) (err error) {
	for name, id := range map[string]*chain.ObjectID{"sui-system": &s.System, "sui-staking": &s.Staking, "sui-treasury": &s.Treasury} {
		if flag := f.set.Lookup(name); flag.Changed {
			if *id, err = pasted.Object(flag.Value.String()); err != nil {
				return fmt.Errorf("--%s: %w", name, err)
			}
		}
	}
	s.ChainID = cmp.Or(f.chainID, s.ChainID)
	return nil
}

func (f *Flags) applyHeaders(s *Settings) error {
	if !f.set.Changed("sui-header") && f.headerFile == "" {
		return nil
	}
	s.Headers = map[string]string{}
	if f.headerFile != "" {
		data, err := settings.ReadText(f.headerFile, maxHeadersSize)
		if err != nil {
			return fmt.Errorf("--sui-header-file: %w", err)
		}
		if err := addHeaders(s.Headers, strings.Split(string(data), "\n"), f.headerFile+": line"); err != nil {
			return err
		}
	}
	return addHeaders(s.Headers, f.headers, "--sui-header number")
}

// addHeaders parses lines of "NAME: VALUE". Its error does not quote a bad line, which may be a secret.
func addHeaders(headers map[string]string, lines []string, where string) error {
	for i, line := range lines {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		name, value, _ := strings.Cut(line, ":")
		if name, value = strings.TrimSpace(name), strings.TrimSpace(value); name == "" || value == "" {
			return fmt.Errorf("%s %d is not a header; write it as in 'x-token: SECRET'", where, i+1)
		}
		headers[strings.ToLower(name)] = value
	}
	return nil
}

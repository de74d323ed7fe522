package deployment

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
)

const maxClientConfigSize = 1 << 20

// clientConfig is one context of the client_config.yaml of Walrus's own CLI. Other keys are ignored, as there.
type clientConfig struct {
	System    chain.ObjectID   `yaml:"system_object"`
	Staking   chain.ObjectID   `yaml:"staking_object"`
	Treasury  chain.ObjectID   `yaml:"treasury_object"`
	Exchanges []chain.ObjectID `yaml:"exchange_objects"`
	RPCURLs   []string         `yaml:"rpc_urls"`
	Wallet    walletConfig     `yaml:"wallet_config"`

	path string
}

// walletConfig names a Sui client.yaml, and may override what is active in it.
type walletConfig struct {
	Path          string        `yaml:"path"`
	ActiveEnv     string        `yaml:"active_env"`
	ActiveAddress chain.Address `yaml:"active_address"`
}

// UnmarshalYAML takes a map, or just the path.
func (w *walletConfig) UnmarshalYAML(node *yaml.Node) error {
	if node.Kind == yaml.ScalarNode {
		return node.Decode(&w.Path)
	}
	type plain walletConfig
	return node.Decode((*plain)(w))
}

// read returns the wallet, with the overrides applied. The error matches fs.ErrNotExist if there is none.
func (w walletConfig) read() (*datadir.WalletFile, error) {
	paths := []string{"sui_config.yaml", "~/.sui/sui_config/client.yaml"}
	if w.Path != "" {
		paths = []string{w.Path}
	}
	for _, path := range paths {
		file, err := datadir.ReadWalletFile(settings.ExpandHome(path))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			continue
		case err != nil:
			return nil, err
		case file.Sui == nil:
			return nil, fmt.Errorf("%s is not a Sui client.yaml; give a key file with --wallet", path)
		}
		file.Sui.ActiveEnv, file.Sui.ActiveAddress = cmp.Or(w.ActiveEnv, file.Sui.ActiveEnv), cmp.Or(w.ActiveAddress, file.Sui.ActiveAddress)
		return file, nil
	}
	return nil, fmt.Errorf("no Sui wallet at %s (%w); give --wallet", strings.Join(paths, " or "), fs.ErrNotExist)
}

// readClientConfig reads path or, if that is empty, the first client_config.yaml in the usual places.
func readClientConfig(path string) (found string, data []byte, err error) {
	if path != "" {
		if data, err = settings.ReadText(settings.ExpandHome(path), maxClientConfigSize); err != nil {
			err = fmt.Errorf("--config: %w", err)
		}
		return path, data, err
	}
	dirs := []string{"."}
	if xdg := os.Getenv("XDG_CONFIG_HOME"); xdg != "" {
		dirs = append(dirs, xdg, filepath.Join(xdg, "walrus"))
	}
	dirs = append(dirs, "~/.config/walrus", "~/.walrus")
	for _, dir := range dirs {
		for _, name := range []string{"client_config.yaml", "client_config.yml"} {
			path = filepath.Join(settings.ExpandHome(dir), name)
			if data, err = settings.ReadText(path, maxClientConfigSize); !errors.Is(err, fs.ErrNotExist) {
				return path, data, err
			}
		}
	}
	return "", nil, fmt.Errorf("--context needs a client_config.yaml, and there is none in %s; give --config, or use --sui", strings.Join(dirs, ", "))
}

// isClientConfig tells a client_config.yaml from a file of settings, which can have neither of these keys.
func isClientConfig(data []byte) bool {
	var keys struct {
		Contexts yaml.Node `yaml:"contexts"`
		System   yaml.Node `yaml:"system_object"`
	}
	return yaml.Unmarshal(data, &keys) == nil && (!keys.Contexts.IsZero() || !keys.System.IsZero())
}

// parseClientConfig reads the named context, or else the default one. The file may also be just one context's keys.
func parseClientConfig(path string, data []byte, context string) (*clientConfig, error) {
	var file struct {
		Contexts map[string]yaml.Node `yaml:"contexts"`
		Default  string               `yaml:"default_context"`
	}
	c := &clientConfig{path: path}
	err := yaml.Unmarshal(data, &file)
	name := cmp.Or(context, file.Default)
	switch chosen, ok := file.Contexts[name]; {
	case err != nil:
	case len(file.Contexts) == 0 && context != "":
		return nil, fmt.Errorf("%s has no contexts; drop --context", path)
	case len(file.Contexts) == 0:
		err = yaml.Unmarshal(data, c)
	case !ok:
		return nil, fmt.Errorf("%s has no context %q; give --context with one of %s", path, name, strings.Join(slices.Sorted(maps.Keys(file.Contexts)), ", "))
	default:
		err = chosen.Decode(c)
	}
	if err == nil && (c.System == chain.ObjectID{} || c.Staking == chain.ObjectID{}) {
		err = errors.New("it needs system_object and staking_object")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is not a client_config.yaml of Walrus: %w", path, err)
	}
	return c, nil
}

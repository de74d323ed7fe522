// Package serve runs the HTTP side of a daemon: the gateway's flags and their files, the listener, and a server with limits.
// Start with Start, in server.go.
package serve

import (
	"errors"
	"fmt"
	"net"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

// DefaultAddress is where Walrus's publisher and aggregator listen.
const DefaultAddress = "127.0.0.1:31415"

// minCacheSize refuses a size whose unit has been forgotten.
const defaultCacheSize, minCacheSize = 1 << 30, 1 << 20

// Flags configure a gateway.
type Flags struct {
	// Address is the value of --http.
	Address string

	set *pflag.FlagSet
	jwt jwtFlags

	token, tokenFile string
	origins, hosts   []string
	headers          []string
	blocklist        string
	maxBody          bodySize
	maxBlob          units.Size
	cacheSize        units.Size

	maxQuiltBody  bodySize
	allTagHeaders bool

	openRelay  bool
	tip        client.Tip
	tipAddress string
}

// Register adds the flags.
func (f *Flags) Register(flags *pflag.FlagSet) {
	f.set = flags
	flags.StringVar(&f.Address, "http", DefaultAddress, "serve HTTP on `HOST:PORT`; localhost and the default are on [::1] too")
	flags.StringVar(&f.token, "token", "", "HTTP writes must carry this bearer `TOKEN`; with none, only this machine may write")
	settings.PathVar(flags, &f.tokenFile, "token-file", "read that token from `FILE`, and again on SIGHUP")
	f.jwt.register(flags)
	flags.StringSliceVar(&f.origins, "allow-origin", nil, "let web pages of this `ORIGIN` write, as in https://app.example (repeatable)")
	flags.StringSliceVar(&f.hosts, "allow-host", nil, "accept writes without a token under this host `NAME` too (repeatable)")
	settings.PathVar(flags, &f.blocklist, "blocklist", "refuse the blobs whose IDs are in `FILE`, one on each line; SIGHUP reads it again")
	flags.Var(&f.maxBody, "max-body-size", "refuse larger HTTP uploads; a bare number is KiB (default: the largest blob)")
	flags.Var(&f.maxQuiltBody, "max-quilt-body-size", "refuse larger HTTP uploads of quilts; a bare number is KiB (default: --max-body-size)")
	flags.BoolVar(&f.allTagHeaders, "allow-quilt-patch-tags-in-response", false, "send all of a patch's tags as HTTP headers, not only the allowed ones")
	flags.Var(&f.maxBlob, "max-blob-size", "refuse HTTP reads of larger blobs (default: no limit)")
	f.cacheSize = defaultCacheSize
	flags.Var(&f.cacheSize, "cache-size", "keep up to this much of the blobs read over HTTP, in memory and temporary files; 0 is off")
	flags.StringSliceVar(&f.headers, "allowed-headers", nil, "send the attributes with these `NAMES` as headers (default: content-type, link and the like)")
	flags.BoolVar(&f.openRelay, "open-upload-relay", false, "let anyone use the upload relay without a tip (default: whoever may write)")
	flags.StringVar(&f.tipAddress, "tip-address", "", "on Sui: let anyone use the upload relay who tips this `ADDRESS`")
	flags.Uint64Var(&f.tip.Base, "tip", 0, "the tip for each blob, in `MIST`")
	flags.Uint64Var(&f.tip.PerKiB, "tip-per-kib", 0, "and for each KiB of its encoded size, in `MIST`")
}

func (f *Flags) relay() (config gateway.RelayConfig, err error) {
	config.Open = f.openRelay
	switch tipped := f.tip.Base > 0 || f.tip.PerKiB > 0; {
	case tipped != (f.tipAddress != ""):
		return config, errors.New("a tip needs both --tip-address and an amount, with --tip or --tip-per-kib")
	case tipped && f.openRelay:
		return config, errors.New("give --open-upload-relay or a tip, not both")
	case !tipped:
		return config, nil
	}
	if f.tip.Address, err = chain.ParseAddress(f.tipAddress); err != nil {
		return config, fmt.Errorf("--tip-address: %w", err)
	}
	config.Tip = &f.tip
	config.Dir, err = datadir.TipsDir()
	return config, err
}

// Config reads the files that the flags name. The caller adds the client, by way of Reloader.Client.
func (f *Flags) Config() (config gateway.Config, reloader *Reloader, err error) {
	config = gateway.Config{
		Token: f.token, AllowOrigins: f.origins, AllowHosts: f.hosts, AllowedHeaders: f.headers,
		MaxBodySize: int64(f.maxBody.Size), MaxBlobSize: int64(f.maxBlob),
		MaxQuiltBodySize: int64(f.maxQuiltBody.Size), AllTagHeaders: f.allTagHeaders,
		Cache: gateway.CacheConfig{Size: int64(f.cacheSize)},
	}
	if f.cacheSize > 0 && f.cacheSize < minCacheSize {
		return config, nil, fmt.Errorf("a --cache-size of %s holds nothing; give a unit, as in 2GiB, or 0 for no cache", &f.cacheSize)
	}
	if config.Relay, err = f.relay(); err != nil {
		return config, nil, err
	}
	if config.JWT, err = f.jwt.config(f.set); err != nil {
		return config, nil, err
	}
	if f.tokenFile != "" && f.token != "" {
		return config, nil, errors.New("give --token or --token-file, not both")
	}
	reloader, err = newReloader(f.tokenFile, f.blocklist, &config)
	return config, reloader, err
}

// ListenAddress returns --http or, if that was not given, the default port of both loopbacks.
func (f *Flags) ListenAddress() string {
	if f.set.Changed("http") {
		return f.Address
	}
	_, port, _ := net.SplitHostPort(DefaultAddress)
	return net.JoinHostPort(Localhost, port)
}

// bodySize reads a bare number as KiB, as Walrus's publisher does.
type bodySize struct{ units.Size }

func (b *bodySize) Set(text string) error {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "KiB"
	}
	return b.Size.Set(text)
}

// Package serve runs the HTTP side of a daemon: the gateway's flags, the listener, and a server with limits.
// Start with Start, in server.go.
package serve

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/client/gateway"
	"github.com/walrusd/walrusd/cmd/internal/datadir"
	"github.com/walrusd/walrusd/cmd/internal/settings"
	"github.com/walrusd/walrusd/cmd/internal/units"
	"github.com/walrusd/walrusd/codec"
)

// DefaultAddress is where Walrus's publisher and aggregator listen.
const DefaultAddress = "127.0.0.1:31415"

const (
	maxTokenSize     = 4 << 10
	maxBlocklistSize = 64 << 20
)

// Flags configure a gateway.
type Flags struct {
	// Address is the value of --http.
	Address string

	token, tokenFile string
	origins, hosts   []string
	headers          []string
	blocklist        string
	maxBody          bodySize
	maxBlob          units.Size

	maxQuiltBody  bodySize
	allTagHeaders bool

	openRelay  bool
	tip        client.Tip
	tipAddress string
}

// Register adds the flags.
func (f *Flags) Register(flags *pflag.FlagSet) {
	flags.StringVar(&f.Address, "http", DefaultAddress, "serve HTTP on `HOST:PORT`")
	flags.StringVar(&f.token, "token", "", "HTTP writes must carry this bearer `TOKEN`; with none, only this machine may write")
	settings.PathVar(flags, &f.tokenFile, "token-file", "read that token from `FILE`")
	flags.StringSliceVar(&f.origins, "allow-origin", nil, "let web pages of this `ORIGIN` write, as in https://app.example (repeatable)")
	flags.StringSliceVar(&f.hosts, "allow-host", nil, "accept writes without a token under this host `NAME` too (repeatable)")
	settings.PathVar(flags, &f.blocklist, "blocklist", "refuse the blobs whose IDs are in `FILE`, one on each line")
	flags.Var(&f.maxBody, "max-body-size", "refuse larger HTTP uploads; a bare number is KiB (default: the largest blob)")
	flags.Var(&f.maxQuiltBody, "max-quilt-body-size", "refuse larger HTTP uploads of quilts; a bare number is KiB (default: --max-body-size)")
	flags.BoolVar(&f.allTagHeaders, "allow-quilt-patch-tags-in-response", false, "send all of a patch's tags as HTTP headers, not only the allowed ones")
	flags.Var(&f.maxBlob, "max-blob-size", "refuse HTTP reads of larger blobs (default: no limit)")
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

// Config reads the files that the flags name. The caller adds the client.
func (f *Flags) Config() (config gateway.Config, err error) {
	config = gateway.Config{
		Token: f.token, AllowOrigins: f.origins, AllowHosts: f.hosts, AllowedHeaders: f.headers,
		MaxBodySize: int64(f.maxBody.Size), MaxBlobSize: int64(f.maxBlob),
		MaxQuiltBodySize: int64(f.maxQuiltBody.Size), AllTagHeaders: f.allTagHeaders,
	}
	if config.Relay, err = f.relay(); err != nil {
		return config, err
	}
	if f.tokenFile != "" {
		if f.token != "" {
			return config, errors.New("give --token or --token-file, not both")
		}
		data, err := settings.ReadText(f.tokenFile, maxTokenSize)
		if err != nil {
			return config, fmt.Errorf("--token-file: %w", err)
		}
		if config.Token = strings.TrimSpace(string(data)); config.Token == "" {
			return config, fmt.Errorf("--token-file: %s is empty; fill it, as with `openssl rand -hex 32`", f.tokenFile)
		}
	}
	if f.blocklist != "" {
		data, err := settings.ReadText(f.blocklist, maxBlocklistSize)
		if err != nil {
			return config, fmt.Errorf("--blocklist: %w", err)
		}
		if config.Blocklist, err = parseBlocklist(string(data)); err != nil {
			return config, fmt.Errorf("%s: %w", f.blocklist, err)
		}
	}
	return config, nil
}

// parseBlocklist reads blob IDs, one on each line or as the YAML list that
// Walrus's own daemon takes.
func parseBlocklist(list string) (ids []codec.BlobID, err error) {
	for number, line := range strings.Split(list, "\n") {
		line, _, _ = strings.Cut(line, "#")
		for _, word := range strings.Fields(strings.ReplaceAll(line, ",", " ")) {
			if word = strings.Trim(word, `"'[]`); word == "" || word == "-" || word == "---" {
				continue
			}
			id, err := codec.ParseBlobID(word)
			if err != nil {
				return nil, fmt.Errorf("line %d: %w", number+1, err)
			}
			ids = append(ids, id)
		}
	}
	return ids, nil
}

// bodySize reads a bare number as KiB, as Walrus's publisher does.
type bodySize struct{ units.Size }

func (b *bodySize) Set(text string) error {
	if _, err := strconv.ParseUint(text, 10, 64); err == nil {
		text += "KiB"
	}
	return b.Size.Set(text)
}

package walrus

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"

	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// relayFlags choose the upload relay of a store.
type relayFlags struct {
	url    string
	anyTip bool
	mayAsk bool
}

func (f *relayFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.url, "upload-relay", "", "send each blob once, to the upload relay at `URL`, which passes its slivers to the members")
	flags.BoolVar(&f.anyTip, "skip-tip-confirmation", false, "pay the relay's tip without asking")
}

// check validates the flags. storesStdin says that standard input is a blob, and so cannot answer a question.
func (f *relayFlags) check(storesStdin bool) error {
	f.mayAsk = !storesStdin && term.IsTerminal(int(os.Stdin.Fd()))
	if u, err := url.Parse(f.url); f.url != "" && (err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https") {
		return cli.Usagef("--upload-relay %q is not a URL such as https://relay.example", f.url)
	}
	return nil
}

func (f *relayFlags) options(ctx context.Context) *client.UploadRelay {
	if f.url == "" {
		return nil
	}
	return &client.UploadRelay{URL: f.url, ApproveTip: func(to chain.Address, mist uint64) error {
		switch {
		case f.anyTip:
		case !f.mayAsk:
			return fmt.Errorf("the relay wants a tip of %d MIST; --skip-tip-confirmation pays it", mist)
		default:
			if agreed, _ := cli.Confirm(ctx, fmt.Sprintf("\nThe relay wants a tip of %d MIST, to %s. Pay it?", mist, to)); !agreed {
				return errors.New("the tip was not paid; leave --upload-relay out to upload directly")
			}
		}
		return nil
	}}
}

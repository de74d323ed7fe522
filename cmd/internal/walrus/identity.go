package walrus

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/outfile"
)

type identityOutput struct {
	Address   chain.Address `json:"address"`
	Recipient string        `json:"recipient"`
	// Identity is left out with --public and with --out.
	Identity string `json:"identity,omitempty"`
	Out      string `json:"out,omitempty"`
}

func (a *app) identityCommand() *cobra.Command {
	var public bool
	var out string
	command := &cobra.Command{
		Use:   "identity",
		Short: "Print the secret key that opens the account's encrypted blobs",
		Long: `Print the account's age identity file, with which the stock age opens whatever the
account has stored with --encrypt. Keep it secret. It follows from the wallet, so it
needs no network and no backup of its own. It cannot store or delete.

With --public, print only the public key, for others to give to --recipient.`,
		Example: `  walrus identity --out identity.txt
  walrus read BLOB_ID | age -d -i identity.txt`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(context.Context, []string) error { return a.identity(public, out) }),
	}
	command.Flags().BoolVar(&public, "public", false, "print only the public key")
	command.Flags().StringVarP(&out, "out", "o", "", "write to the new `FILE`, which only its owner can read")
	return command
}

func (a *app) identity(public bool, out string) error {
	wallet, err := a.offlineWallet(false)
	if err != nil {
		return err
	}
	identity := client.IdentityOf(wallet)
	output := identityOutput{Address: wallet.Address(), Recipient: identity.Recipient().String()}
	file := output.Recipient + "\n"
	if !public {
		file = fmt.Sprintf("# account: %s\n# public key: %s\n%s\n", output.Address, output.Recipient, identity)
	}
	switch {
	case out != "" && !isStdout(out):
		if err := outfile.WriteNew(out, []byte(file)); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s exists, and may be the only copy of another key; name a new file", out)
		} else if err != nil {
			return err
		}
		output.Out = out
		return a.show(output, func(p *page) { p.line("Wrote %s. The public key is %s", out, output.Recipient) })
	case !a.json:
		_, err := os.Stdout.WriteString(file)
		return err
	case !public:
		output.Identity = identity.String()
	}
	return printJSON(output)
}

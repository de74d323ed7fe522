package walrus

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/cmd/internal/cli"
	"github.com/walrusd/walrusd/cmd/internal/units"
)

// advanceHint is part of every output that suggests advance-epoch, to warn that it expires blobs.
const advanceHint = "`walrus advance-epoch` does that now, and expires the blobs that are in their last epoch; it counts them first."

func (a *app) advanceCommand() *cobra.Command {
	var yes bool
	command := &cobra.Command{
		Use:   "advance-epoch",
		Short: "Start the next epoch now, which expires the blobs in their last",
		Long: `Start the next epoch now, and return while the nodes move shards. Lifetimes are
counted in epochs, so blobs that end with this one expire at once, whoever owns
them. It first says how many those are and, on a terminal, asks. Kept blobs never
expire.`,
		Args: cli.Args(0, 0, ""), ValidArgsFunction: cobra.NoFileCompletions,
		RunE: run(func(ctx context.Context, _ []string) error {
			return a.asFounder(ctx, func(s *session, founder *local.Account) error { return a.advance(ctx, s, founder, yes) })
		}),
	}
	command.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	return command
}

type advanceOutput struct {
	Epoch chain.Epoch `json:"epoch"`
	// Expired is null if the blobs could not be counted.
	Expired *int `json:"expiredBlobs"`
}

func (a *app) advance(ctx context.Context, s *session, founder *local.Account, yes bool) error {
	ledger, ok := s.Chain().(*local.Remote)
	if !ok {
		return errNoFounder
	}
	var output advanceOutput
	next := s.state.Epoch + 1
	ending, err := ledger.Expiring(ctx, next)
	switch {
	case ctx.Err() != nil:
		return context.Cause(ctx)
	case err != nil:
		cli.Warnf("cannot count the blobs that would expire when epoch %d begins: %v", next, err)
	case ending.Blobs > 0:
		remedy := "`walrus keep` or `walrus extend`"
		if s.state.CanKeep() != nil {
			remedy = "`walrus extend`"
		}
		cli.Warnf("%s (%s) would expire when epoch %d begins, and be deleted for good; their owners can save them with %s",
			units.Count(ending.Blobs, "blob"), units.FormatSize(ending.Bytes), next, remedy)
	}
	if err == nil {
		output.Expired = &ending.Blobs
	}
	if (err != nil || ending.Blobs > 0) && !yes {
		if err := confirmAdvance(ctx, s); err != nil {
			return err
		}
	}
	if output.Epoch, err = founder.AdvanceEpoch(ctx); err != nil {
		return err
	}
	if output.Epoch != next {
		output.Expired = nil // the epoch also changed by itself meanwhile, so the count is of another one
	}
	return a.show(output, func(p *page) {
		p.line("Epoch %d has begun. `walrus health` shows the nodes taking over their shards.", output.Epoch)
		if output.Expired != nil {
			p.line("%s expired.", units.Count(*output.Expired, "blob"))
		}
	})
}

func confirmAdvance(ctx context.Context, s *session) error {
	if !term.IsTerminal(int(os.Stdin.Fd())) {
		cli.Warnf("going on without asking, since there is no terminal")
		return nil
	}
	if agreed, _ := cli.Confirm(ctx, fmt.Sprintf("Start epoch %d now?", s.state.Epoch+1)); !agreed {
		return errors.New("the epoch was not changed; --yes changes it without asking")
	}
	state, err := s.Chain().State(ctx)
	if err == nil && state.Epoch != s.state.Epoch {
		err = fmt.Errorf("epoch %d has begun meanwhile, so nothing was done; run this again to start another", state.Epoch)
	}
	return err
}

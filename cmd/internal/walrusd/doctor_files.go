package walrusd

import (
	"errors"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/internal/survey"
)

// checkFiles reads the files of a stopped node. A running one has them locked,
// and tells of them in its health.
func (d *doctor) checkFiles() {
	if d.running || !holdsNode(d.dir) {
		return
	}
	if d.config.Sui == nil {
		d.checkLedger()
	}
}

func (d *doctor) checkLedger() {
	switch err := local.Inspect(string(d.dir)); {
	case errors.Is(err, chain.ErrForked):
		d.reportFindings([]survey.Finding{survey.Fork(err.Error())})
	case err != nil:
		d.report("ledger", problem, "%v", err)
	case !d.dir.Has("ledger.db"):
		d.report("ledger", warning, "there is no ledger.db; put it back, or start the node with --join and a member's address")
	default:
		d.report("ledger", fine, "ledger.db is whole")
	}
}

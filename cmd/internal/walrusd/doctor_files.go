package walrusd

import (
	"errors"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/node"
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
	d.checkIndex()
}

func (d *doctor) checkIndex() {
	report, err := node.Inspect(string(d.dir))
	if err != nil {
		d.report("index", problem, "%v", err)
		return
	}
	d.report("index", fine, "index.db is whole")
	if report.Fork != "" && !d.forked {
		d.reportFindings([]survey.Finding{survey.Fork(report.Fork)})
	}
	d.reportFindings(survey.SetAside(report.SetAside))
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

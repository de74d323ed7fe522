package walrusd

import (
	"cmp"
	"errors"
	"strings"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local"
	"github.com/walrusd/walrusd/internal/survey"
	"github.com/walrusd/walrusd/node"
	"github.com/walrusd/walrusd/store"
)

// checkFiles reads the files of a stopped node. A running node has them locked, and its health covers them.
func (d *doctor) checkFiles() {
	switch {
	case d.running:
	case !holdsNode(d.dir) && !d.dir.Has("payload"):
		d.checkEmpty()
	case d.config.Sui != nil:
		d.checkStore()
	default:
		d.checkLedger()
		d.checkStore()
	}
}

// checkEmpty reports an empty data directory in which walrusd would refuse to found a network.
func (d *doctor) checkEmpty() {
	keyFile, err := d.flags.keyPath(d.dir)
	if err != nil || len(d.config.Join) > 0 || d.config.Sui != nil {
		return // checkKey has reported any error, and a node that joins or follows Sui founds nothing
	}
	if err := readHistory(d.dir, keyFile, d.config.Key).checkFounding(d.flags.newNetwork); err != nil {
		d.report("data", problem, "walrusd %s", strings.Join(strings.Fields(err.Error()), " "))
	}
}

func (d *doctor) checkLedger() {
	switch err := local.Inspect(string(d.dir)); {
	case errors.Is(err, chain.ErrForked):
		d.reportFindings([]survey.Finding{survey.Fork(err.Error())})
	case err != nil:
		d.report("ledger", problem, "%v", err)
	case d.dir.Has("ledger.db"):
		d.report("ledger", fine, "ledger.db is whole")
	case len(d.config.Join) > 0:
		d.report("ledger", skipped, "there is no ledger.db; the node fetches one through --join")
	default:
		d.report("ledger", problem, "there is no ledger.db; put it back, or start the node with --join and a member's address")
	}
}

func (d *doctor) checkStore() {
	damage := store.Inspect(string(d.dir))
	report, err := node.Inspect(string(d.dir))
	switch err = cmp.Or(damage, err); {
	case err != nil:
		d.report("store", problem, "%v", err)
	case d.dir.Has("index.db"):
		d.report("store", fine, "index.db is whole, and the payload files that it names are there")
	default:
		d.report("store", skipped, "there is none yet")
	}
	if report.Fork != "" && !d.forked {
		d.reportFindings([]survey.Finding{survey.Fork(report.Fork)})
	}
	d.reportFindings(survey.SetAside(report.SetAside))
}

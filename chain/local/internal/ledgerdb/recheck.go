package ledgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	logging "github.com/ipfs/go-log/v2"
	"go.etcd.io/bbolt"

	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

var log = logging.Logger("walrus/ledger")

// suspectName is an empty file which says that the last run found damage.
const suspectName = "ledger.suspect"

// errClosing is a rules.ErrNotSoleVoter, so that a write that waited for the check ends as with the voter's role.
var errClosing = fmt.Errorf("the ledger is being closed: %w", rules.ErrNotSoleVoter)

func depthAtOpen(dir string) depth {
	if _, err := os.Lstat(filepath.Join(dir, suspectName)); err == nil {
		return whole
	}
	return quick
}

// finishCheck reads, in the background, the records that Open has left out so that a start takes no longer with
// more blobs. If they are damaged it stops all writes, and has the next Open read them first, and so refuse the file.
func (d *DB) finishCheck(done depth) {
	suspect := filepath.Join(d.dir, suspectName)
	if done != quick {
		_ = os.Remove(suspect) // if it stays, the next start is only slower
		return
	}
	if tip := d.Tip(); tip == nil || tip.Header.StateBytes <= smallState {
		return
	}
	d.checking.Go(func() {
		err := d.view(func(tx *bbolt.Tx) error {
			meta := readMeta(tx)
			tip, err := d.storedHeader(meta)
			if err != nil {
				return err
			}
			return d.checkState(tx, meta, tip, whole)
		})
		if errors.Is(err, errClosing) {
			d.damage.Store(&err)
		}
		if !errors.Is(err, ErrDamaged) {
			return
		}
		err = fmt.Errorf("%w; delete nothing, and restart the node, which then says what to do", withPath(filepath.Join(d.dir, FileName), err))
		d.damage.Store(&err)
		log.Errorf("this node has stopped writing its ledger: %v", errors.Join(err, os.WriteFile(suspect, nil, 0o600)))
	})
}

// writeChecked is write for an entry that this node signs alone. It waits for finishCheck, because no other
// node compares that entry's state with its own before the entry is final.
func (d *DB) writeChecked(f func(*writer) error) error {
	d.checking.Wait()
	return d.write(f)
}

// StopCheck ends the check of a large state, ahead of Close. If that cuts it short, all writes fail.
func (d *DB) StopCheck() { d.closing.Store(true) }

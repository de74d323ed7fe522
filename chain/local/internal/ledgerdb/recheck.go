package ledgerdb

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	logging "github.com/ipfs/go-log/v2"
	"go.etcd.io/bbolt"
)

var log = logging.Logger("walrus/ledger")

// suspectName is an empty file which says that the last run found damage.
const suspectName = "ledger.suspect"

var errClosing = errors.New("the ledger is being closed")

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
		if !errors.Is(err, ErrDamaged) {
			return
		}
		err = fmt.Errorf("%w; delete nothing, and restart the node, which then says what to do", withPath(filepath.Join(d.dir, FileName), err))
		d.damage.Store(&err)
		log.Errorf("this node has stopped writing its ledger: %v", errors.Join(err, os.WriteFile(suspect, nil, 0o600)))
	})
}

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

const (
	// suspectName is an empty file which says that the last run found damage.
	suspectName = "ledger.suspect"
	// closedName has the fileStamp of a large ledger that was closed in good order. It is only a hint.
	closedName = "ledger.closed"
)

// errClosing is a rules.ErrNotSoleVoter, so that a write that waited for the check ends as with the voter's role.
var errClosing = fmt.Errorf("the ledger is being closed: %w", rules.ErrNotSoleVoter)

func depthAtOpen(dir string) depth {
	if _, err := os.Lstat(filepath.Join(dir, suspectName)); err == nil {
		return whole
	}
	return quick
}

// fileStamp returns a line that changes when the ledger file is written or replaced. It begins with its format's version.
func fileStamp(dir string) (string, error) {
	info, err := os.Stat(filepath.Join(dir, FileName))
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("1 %d %d\n", info.Size(), info.ModTime().UnixNano()), nil
}

// isAsClosed reports whether the file is as noteClosed left it, so that neither a crash nor a restore has come since.
func isAsClosed(dir string) bool {
	noted, _ := os.ReadFile(filepath.Join(dir, closedName))
	stamp, err := fileStamp(dir)
	return err == nil && string(noted) == stamp
}

// noteClosed spares the next start its wait for the check, unless this run leaves a doubt.
func (d *DB) noteClosed() {
	if stamp, err := fileStamp(d.dir); err == nil && d.isLarge() && d.damage.Load() == nil {
		_ = os.WriteFile(filepath.Join(d.dir, closedName), []byte(stamp), 0o600) // without it, the next start is only slower
	}
}

func (d *DB) isLarge() bool {
	tip := d.Tip()
	return tip != nil && tip.Header.StateBytes > smallState
}

// readAhead reads the file in order. bbolt would fetch it a page at a time, which takes far longer from a cold disk.
func (d *DB) readAhead() {
	buf := make([]byte, 1<<20)
	for at := int64(0); !d.closing.Load(); at += int64(len(buf)) {
		if _, err := d.bolt.File.ReadAt(buf, at); err != nil {
			return // the check meets any error but the file's end again
		}
	}
}

// finishCheck reads, in the background, the records that Open has left out so that a start takes no longer with
// more blobs. If they are damaged it stops all writes, and has the next Open read them first, and so refuse the file.
func (d *DB) finishCheck(done depth) {
	suspect := filepath.Join(d.dir, suspectName)
	_ = os.Remove(filepath.Join(d.dir, closedName)) // if it stays, it holds only until the first write
	if done != quick {
		_ = os.Remove(suspect) // if it stays, the next start is only slower
		return
	}
	if !d.isLarge() {
		return
	}
	d.checking.Go(func() {
		d.readAhead()
		err := d.view(func(tx *bbolt.Tx) error {
			meta := readMeta(tx)
			tip, err := d.storedHeader(meta)
			if err != nil {
				return err
			}
			return d.checkState(tx, meta, tip, whole)
		})
		if errors.Is(err, errClosing) && !d.asClosed {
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

// writeChecked is write for an entry that this node signs alone. After a crash or a restore it waits for finishCheck,
// because no other node compares that entry's state with its own before the entry is final.
func (d *DB) writeChecked(f func(*writer) error) error {
	if !d.asClosed {
		d.checking.Wait()
	}
	return d.write(f)
}

// StopCheck ends the check of a large state, ahead of Close. Writes that had to wait for it then fail.
func (d *DB) StopCheck() { d.closing.Store(true) }

package gateway

import (
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/semaphore"
	"golang.org/x/time/rate"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/disk"
)

const (
	// tipsVersion is the folder that has the records. Another format would get another folder.
	tipsVersion = "v1"
	// tipRetries is how many failed uploads leave a tip usable.
	tipRetries = 3
	// A record is kept for twice as long as its tip is good, in case a clock is wrong.
	tipRecordLifetime = 2 * tipLifetime
)

// spentTips has an empty file for each tip that is in use or has been used, named by its transaction in hex. Making
// the file is what spends the tip, so processes can share the folder. A failed upload renames it to NAME.N.
type spentTips struct {
	dir    string
	sweeps rate.Sometimes
	// lookups bounds the questions to the full node about tips. Strangers cause them, and they count against its rate limit.
	lookups *semaphore.Weighted
}

func openSpentTips(dir string) (*spentTips, error) {
	if dir == "" {
		return nil, errors.New("an upload relay that takes a tip needs a directory to record the used ones in")
	}
	t := &spentTips{dir: filepath.Join(dir, tipsVersion), sweeps: rate.Sometimes{Interval: time.Hour}, lookups: semaphore.NewWeighted(2)}
	if err := os.MkdirAll(t.dir, 0o700); err != nil {
		return nil, fmt.Errorf("make the folder for used tips: %w", err)
	}
	return t, nil
}

func (t *spentTips) path(tip chain.Digest) string {
	return filepath.Join(t.dir, fmt.Sprintf("%x", tip[:]))
}

func (t *spentTips) spend(tip chain.Digest) error {
	t.sweeps.Do(t.sweep)
	file, err := os.OpenFile(t.path(tip), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return refuse(http.StatusPaymentRequired, "the tip in transaction %s has been used, or is in use; pay a new one", tip)
	} else if err != nil {
		return fmt.Errorf("record a tip: %w", err)
	}
	return errors.Join(file.Sync(), file.Close())
}

// unspend makes a tip usable again that the relay has been too busy for. That does not count as a failure.
func (t *spentTips) unspend(tip chain.Digest) {
	if err := os.Remove(t.path(tip)); err != nil {
		log.Warnf("cannot give tip %s back: %v", tip, err)
	}
}

// giveBack makes a tip usable again after a failed upload, unless too many have failed.
func (t *spentTips) giveBack(tip chain.Digest) {
	for failure := range tipRetries {
		path := fmt.Sprintf("%s.%d", t.path(tip), failure)
		if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
			if err := disk.Rename(t.path(tip), path); err != nil {
				log.Warnf("cannot give tip %s back: %v", tip, err)
			}
			return
		}
	}
}

// sweep removes the records of tips that are too old to be used. What it cannot remove does no harm.
func (t *spentTips) sweep() {
	entries, _ := os.ReadDir(t.dir)
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > tipRecordLifetime {
			_ = os.Remove(filepath.Join(t.dir, entry.Name()))
		}
	}
}

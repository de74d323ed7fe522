package ledgerdb

import (
	"crypto/rand"
	"os"
	"time"
)

const (
	reserveSize  = 1 << 20
	reserveRetry = time.Minute
)

// reserve is a file that is given up when a commit fails. On a full disk that
// leaves room to log the deletions and expiries that will free space.
type reserve struct {
	path string
	held bool
	lost time.Time // when it was last released, or could not be written
}

// hold makes the file if it is missing and there is room.
func (r *reserve) hold() {
	if r.held || time.Since(r.lost) < reserveRetry {
		return
	}
	if info, err := os.Stat(r.path); err == nil && info.Size() == reserveSize {
		r.held = true
		return
	}
	filler := make([]byte, reserveSize)
	_, _ = rand.Read(filler) // so that no file system compresses it away
	if r.held = os.WriteFile(r.path, filler, 0o600) == nil; !r.held {
		r.release()
	}
}

// release reports whether it freed any space.
func (r *reserve) release() bool {
	r.held, r.lost = false, time.Now()
	return os.Remove(r.path) == nil
}

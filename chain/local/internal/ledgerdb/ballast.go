package ledgerdb

import (
	"crypto/rand"
	"os"
	"time"
)

const (
	ballastSize  = 1 << 20
	ballastRetry = time.Minute
)

// ballast is a file that holds disk space, and is deleted when a commit fails. On a full disk that leaves
// room to log the deletions and expiries that will free space.
type ballast struct {
	path string
	held bool
	lost time.Time // when it was last released, or could not be written
}

// hold makes the file if it is missing and there is room.
func (r *ballast) hold() {
	if r.held || time.Since(r.lost) < ballastRetry {
		return
	}
	if info, err := os.Stat(r.path); err == nil && info.Size() == ballastSize {
		r.held = true
		return
	}
	filler := make([]byte, ballastSize)
	_, _ = rand.Read(filler) // so that no file system compresses it away
	if r.held = os.WriteFile(r.path, filler, 0o600) == nil; !r.held {
		r.release()
	}
}

// release reports whether it freed any space.
func (r *ballast) release() bool {
	r.held, r.lost = false, time.Now()
	return os.Remove(r.path) == nil
}

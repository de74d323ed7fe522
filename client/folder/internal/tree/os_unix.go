//go:build linux || darwin

package tree

import (
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// nonblock keeps an open from waiting if a named pipe has just taken a file's place.
const nonblock = unix.O_NONBLOCK

// setLinkTime sets the time of a link itself, where the file system can.
func setLinkTime(dir *os.Root, name string, t time.Time) {
	f, err := dir.Open(".")
	if err != nil {
		return
	}
	defer f.Close()
	if spec, err := unix.TimeToTimespec(t); err == nil {
		_ = unix.UtimesNanoAt(int(f.Fd()), name, []unix.Timespec{spec, spec}, unix.AT_SYMLINK_NOFOLLOW)
	}
}

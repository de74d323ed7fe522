package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/walrusd/walrusd/internal/ownership"
)

// ownersExplained is set once this process has printed advice on owners.
var ownersExplained atomic.Bool

// OwnerAdvice says which files a user may not use, and how to mend that: one line for each owner. Each ends in its
// command, so that it can be copied.
func OwnerAdvice(user ownership.User, faults []ownership.Fault) (lines []string) {
	who := user.Name()
	if user == ownership.Me() {
		who = "this user"
	}
	for len(faults) > 0 {
		first := faults[0]
		var tops []string
		faults = slices.DeleteFunc(slices.Clone(faults), func(f ownership.Fault) bool {
			if f.Owner.UID == first.Owner.UID && !slices.Contains(tops, Quote(f.Top)) {
				tops = append(tops, Quote(f.Top))
			}
			return f.Owner.UID == first.Owner.UID
		})
		paths := strings.Join(tops, " ")
		chown := fmt.Sprintf("sudo chown -R %d:%d %s", user.UID, user.GID, paths)
		switch first.Owner.UID {
		case user.UID:
			lines = append(lines, fmt.Sprintf("the mode of %s keeps %s from using it. Unless that is meant, run: chmod -R u+rwX %s", first.Path, who, paths))
		case 0:
			lines = append(lines, fmt.Sprintf("%s belongs to root, and %s may not use it. If it is left from a run with sudo that has ended, run: %s", first.Path, who, chown))
		default:
			lines = append(lines, fmt.Sprintf("%s belongs to %s, and %s may not use it. Run as its owner or, only if the owner no longer uses it, run: %s",
				first.Path, first.Owner.Name(), who, chown))
		}
	}
	return lines
}

// WarnOfOwners prints OwnerAdvice for this process's user.
func WarnOfOwners(faults ...[]ownership.Fault) {
	for _, line := range OwnerAdvice(ownership.Me(), slices.Concat(faults...)) {
		ownersExplained.Store(true)
		Warnf("%s", line)
	}
}

// WarnIfRoot warns if root is about to write at one of the paths, and that is another user's.
func WarnIfRoot(paths ...string) {
	for _, path := range paths {
		if owner, ok := ownership.Of(path); ok && os.Geteuid() == 0 && owner.UID != 0 {
			Warnf("warning: running as root, though %s is in the hands of %s, who may not use the files that root makes. Run as that user, without sudo; if files are in the way then, that run says what to chown",
				path, owner.Name())
			return
		}
	}
}

// explainPermission prints advice if err is about a file that root has left in the user's way.
func explainPermission(err error) {
	if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrPermission) && !ownersExplained.Load() {
		WarnOfOwners(ownership.Me().CheckFailed(failed.Path))
	}
}

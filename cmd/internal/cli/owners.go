package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/walrusd/walrusd/internal/ownership"
)

// These are set once this process has printed advice on owners, and the warning of WarnIfRoot.
var ownersExplained, rootWarned atomic.Bool

// OwnerAdvice says which files a user may not use, and how to mend that: one line for each owner and reach. Each
// ends in its command, so that it can be copied.
func OwnerAdvice(user ownership.User, faults []ownership.Fault) (lines []string) {
	who := user.Name()
	if user == ownership.Me() {
		who = "this user"
	}
	for len(faults) > 0 {
		first := faults[0]
		var tops []string
		faults = slices.DeleteFunc(slices.Clone(faults), func(f ownership.Fault) bool {
			alike := f.Owner.UID == first.Owner.UID && f.Reach == first.Reach
			if alike && !slices.Contains(tops, Quote(f.Top)) {
				tops = append(tops, Quote(f.Top))
			}
			return alike
		})
		paths := strings.Join(tops, " ")
		check, recursive := "", "-R "
		switch first.Reach {
		case ownership.Alone:
			recursive = ""
		case ownership.IfNode:
			check = "sudo ls " + Quote(filepath.Join(first.Top, ownership.Marker)) + " && "
		}
		chown := fmt.Sprintf("%ssudo chown %s%d:%d %s", check, recursive, user.UID, user.GID, paths)
		switch first.Owner.UID {
		case user.UID:
			lines = append(lines, fmt.Sprintf("the mode of %s keeps %s from using it. Unless that is meant, run: chmod %su+rwX %s", first.Path, who, recursive, paths))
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

// WarnIfRoot warns, once, if root is about to write at path, and that is another user's or in another user's directory.
func WarnIfRoot(path string) {
	if owner, ok := ownership.Of(path); ok && os.Geteuid() == 0 && owner.UID != 0 && !rootWarned.Swap(true) {
		Warnf("warning: running as root, and writing to %s among the files of %s, who may not use what root makes. "+
			"Run as that user instead; if files are in the way by then, that run gives the chown", path, owner.Name())
	}
}

// explainPermission prints advice if err is about a file that root has left in the user's way.
func explainPermission(err error) {
	if failed, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(err, fs.ErrPermission) && !ownersExplained.Load() {
		WarnOfOwners(ownership.Me().CheckFailed(failed.Path))
	}
}

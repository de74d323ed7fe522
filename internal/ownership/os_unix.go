//go:build unix

package ownership

import (
	"errors"
	"io/fs"
	"syscall"

	"golang.org/x/sys/unix"
)

func ownerOf(info fs.FileInfo) (User, bool) {
	stat, ok := info.Sys().(*syscall.Stat_t)
	if !ok {
		return User{}, false
	}
	return User{int(stat.Uid), int(stat.Gid)}, true
}

// accessDenied asks the kernel, which knows of groups and ACLs too. A read-only disk is no matter of owners.
func accessDenied(path string, need uint32) bool {
	return errors.Is(unix.Faccessat(unix.AT_FDCWD, path, need, unix.AT_EACCESS), unix.EACCES)
}

// Package ownership finds the files that a run as another user, most often with sudo, has left in the way. It
// changes nothing. Start with [Me] and [User.CheckDataDir].
//
// A Fault leads to advice to run chown, which must be safe even for a mistyped path such as /etc. So a directory
// is named only if it has a node's files in it or stands within the user's own, and else with the Reach IfNode.
package ownership

import (
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// Refusal is what a node with faults tells a peer whose request it fails. Like its health, it has no path in it.
const Refusal = "it may not use some of its own files"

// The permissions that a file must give, as in its mode.
const (
	search = 1 << iota
	write
	read
)

// A User is whoever needs the files.
type User struct{ UID, GID int }

// Me returns the user of this process. On Windows, where there are no such owners, it finds no faults.
func Me() User { return User{os.Geteuid(), os.Getegid()} }

// Name returns the user's name, or else its number.
func (u User) Name() string {
	if found, err := user.LookupId(strconv.Itoa(u.UID)); err == nil {
		return found.Username
	}
	return "user " + strconv.Itoa(u.UID)
}

// Of returns the owner of path or, if there is none yet, that of the directory in which it would be made.
func Of(path string) (owner User, ok bool) {
	_, info := nearest(path)
	if info == nil {
		return User{}, false
	}
	return ownerOf(info)
}

// A Fault is a file or directory that a user needs and may not use.
type Fault struct {
	Path string
	// Owner is the user itself if only the mode is at fault.
	Owner User
	// Top is Path or a directory above it. Changing all that is at and below Top mends this fault and its like.
	Top   string
	Reach Reach
}

// Reach says how much at and below a Fault's Top may be changed.
type Reach int

// The reaches.
const (
	// Tree is all of it.
	Tree Reach = iota
	// Alone is Top itself: a data directory, which may hold other things too.
	Alone
	// IfNode is all of it if it has the file Marker. The user cannot look into it, so it may be any directory.
	IfNode
)

// Marker is a file that every data directory has once a daemon has started in it.
const Marker = "contact.json"

// nodeFile matches the names of what a node or a devnet writes in its directory. That may also be a disk's mount
// point, or hold a config file or a backup, so other names are left alone.
var nodeFile = regexp.MustCompile(`^(index\.db|payload(-links)?|ballast|ledger\.(db|reserve|votes)|sui|(sui|peers|contact|blocked)\.json|wallet|lock|tmp|node-api\.pem|node-\d+(\.pem)?)$`)

// CheckDataDir returns the faults in the data directory of a node or a devnet, one for each entry at most.
func (u User) CheckDataDir(dir string) (faults []Fault) {
	if u.UID <= 0 {
		return nil
	}
	dir = resolve(dir)
	info, err := os.Stat(dir)
	if err != nil {
		return u.CheckFailed(dir)
	}
	entries, err := os.ReadDir(dir)
	used := slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == Marker || e.Name() == "index.db" })
	if u.denied(dir, info, read|write) {
		unseen := errors.Is(err, fs.ErrPermission) && !isSystemOrHome(dir, info)
		if faults = u.CheckFailed(dir); faults != nil || !used && !unseen {
			return faults
		}
		faults = fault(dir, info, dir)
		if faults[0].Reach = Alone; unseen {
			faults[0].Reach = IfNode
		}
	}
	for _, entry := range entries {
		if nodeFile.MatchString(entry.Name()) && (used || entry.Type().IsRegular()) {
			faults = append(faults, u.CheckWritten(filepath.Join(dir, entry.Name()))...)
		}
	}
	return faults
}

// CheckWritten returns the first fault at or below a path that only these programs write, and that need not exist.
func (u User) CheckWritten(path string) (faults []Fault) {
	if u.UID <= 0 {
		return nil
	}
	top := resolve(path)
	if info, err := os.Stat(top); err != nil {
		return u.CheckFailed(top)
	} else if info.Mode()&fs.ModeSticky != 0 { // a link has led to a directory for all users, such as /tmp
		return nil
	}
	_ = filepath.WalkDir(top, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.Name() == "lost+found" {
			return fs.SkipDir
		}
		if info, err := entry.Info(); err == nil && entry.Type()&fs.ModeSymlink == 0 && u.denied(path, info, needOf(path)) {
			faults = fault(path, info, top)
			return fs.SkipAll
		}
		return nil
	})
	return faults
}

// needOf returns the permissions that a file needs. Keys are only read, and those who give one may protect it.
func needOf(path string) uint32 {
	if name := filepath.Base(path); strings.HasSuffix(name, ".pem") && name != "node-api.pem" || name == "wallet" {
		return read
	}
	return read | write
}

// CheckKey returns the fault that keeps the user from reading a key or a wallet, or from creating a missing one.
func (u User) CheckKey(path string) []Fault {
	path = resolve(path)
	if info, err := os.Stat(path); err != nil {
		return u.CheckFailed(path)
	} else if info.Mode().IsRegular() && u.denied(path, info, read) {
		return fault(path, info, path)
	}
	return nil
}

// CheckFailed is for any path, as from an error. It finds a fault only if path, or the directory that is to hold
// it, is root's and stands in a directory of the user's.
func (u User) CheckFailed(path string) []Fault {
	path, info := nearest(resolve(path))
	if info == nil || !u.denied(path, info, read|write) {
		return nil
	}
	owner, _ := ownerOf(info)
	if above, _ := Of(filepath.Dir(path)); owner.UID != 0 || above.UID != u.UID {
		return nil
	}
	return fault(path, info, path)
}

// denied reports whether the user lacks a permission. For another user than the process's, it goes by the mode.
func (u User) denied(path string, info fs.FileInfo, need uint32) bool {
	owner, ok := ownerOf(info)
	if info.IsDir() {
		need |= read | write | search
	}
	mode := uint32(info.Mode().Perm())
	switch {
	case !ok || u.UID == 0:
		return false
	case u.UID == os.Geteuid():
		return accessDenied(path, need)
	case u.UID == owner.UID:
		mode >>= 6
	case u.GID == owner.GID:
		mode >>= 3
	}
	return mode&need != need
}

func fault(path string, info fs.FileInfo, top string) []Fault {
	owner, _ := ownerOf(info)
	return []Fault{{Path: path, Owner: owner, Top: top}}
}

// isSystemOrHome reports a directory at the top of the file system, or its owner's home.
func isSystemOrHome(dir string, info fs.FileInfo) bool {
	owner, _ := ownerOf(info)
	account, err := user.LookupId(strconv.Itoa(owner.UID))
	return strings.Count(dir, string(filepath.Separator)) < 2 || err == nil && account.HomeDir == dir
}

// resolve makes path absolute and follows its links, as chown -R would not.
func resolve(path string) string {
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}

// nearest returns path or the closest directory above it that can be seen. info is nil if there is none.
func nearest(path string) (_ string, info fs.FileInfo) {
	for {
		if info, err := os.Stat(path); err == nil {
			return path, info
		} else if path == filepath.Dir(path) {
			return path, nil
		}
		path = filepath.Dir(path)
	}
}

//go:build !unix

package ownership

import "io/fs"

func ownerOf(fs.FileInfo) (User, bool) { return User{}, false }

func accessDenied(string, uint32) bool { return false }

//go:build !linux && !darwin

package tree

import (
	"io/fs"
	"os"
	"time"
)

const nonblock = 0

func changeTime(fs.FileInfo) int64            { return 0 }
func setLinkTime(*os.Root, string, time.Time) {}
func syncFile(f *os.File) error               { return f.Sync() }
func syncAll(*os.Root) error                  { return nil }

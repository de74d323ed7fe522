//go:build !linux

package disk

import (
	"errors"
	"os"
)

// Allocate gives a range of f real blocks, growing the file to hold it.
func Allocate(f *os.File, from, to int64) error { return fill(f, from, to) }

// Punch is not available on this platform.
func Punch(*os.File, int64, int64) error { return errors.ErrUnsupported }

// Prefetch leaves reading ahead to the operating system.
func Prefetch(*os.File, int64, int64) {}

// Evict does nothing here.
func Evict(*os.File, int64, int64) {}

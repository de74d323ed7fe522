//go:build unix

package table

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// minMapped is the size from which memory comes straight from the system.
const minMapped = 4 << 20

// Allocate returns size zero bytes, and the function that frees them. Large
// blocks bypass the garbage collector, which would otherwise let as much
// garbage again pile up beside them, and would be slow to give them back.
func Allocate(size int) ([]byte, func(), error) {
	if size < minMapped {
		return make([]byte, size), func() {}, nil
	}
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		return nil, nil, fmt.Errorf("allocate %d MiB of memory: %w", size>>20, err)
	}
	preferHugePages(memory)
	// Unmapping fails only for a range that is not mapped.
	return memory, func() { _ = unix.Munmap(memory) }, nil
}

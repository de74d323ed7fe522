package table

import "golang.org/x/sys/unix"

// preferHugePages saves most page faults where the kernel takes the advice.
func preferHugePages(memory []byte) { _ = unix.Madvise(memory, unix.MADV_HUGEPAGE) }

package e2e

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// anonymousMemory returns the resident bytes of a process that no file backs:
// those that the kernel could not take away under a cgroup's limit.
func anonymousMemory(p *rig.Process) (bytes int64, err error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "RssAnon:")
	_, err = fmt.Sscan(rest, &bytes)
	return bytes << 10, err
}

// capMemory kills a process that passes limit, as a cgroup would. It needs no privilege.
func capMemory(t *testing.T, p *rig.Process, limit int64) {
	done := make(chan struct{})
	t.Cleanup(func() { <-done })
	go func() {
		defer close(done)
		var peak int64
		for ; t.Context().Err() == nil && p.Running(); time.Sleep(10 * time.Millisecond) {
			used, _ := anonymousMemory(p) // the process may have just ended
			if peak = max(peak, used); peak > limit {
				p.Kill()
			}
		}
		if t.Logf("memory peaked at %d MiB of %d", peak>>20, limit>>20); peak > limit || peak == 0 {
			t.Fail()
		}
	}()
}

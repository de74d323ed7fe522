//go:build soak

package e2e

import (
	"fmt"
	"testing"
	"time"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// TestSoakVoters runs one seed after another, each on a new network.
func TestSoakVoters(t *testing.T) {
	for start, seed := time.Now(), uint64(2); time.Since(start) < *soakTime; seed++ {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			runSchedule(t, fourVoters(t), rig.Loopback, processFaults, seed, 4)
		})
	}
}

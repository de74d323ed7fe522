package store

import (
	"errors"
	"math"
	"sync/atomic"
	"testing"

	"github.com/walrusd/walrusd/internal/disk"
)

// It is not parallel, since offers belong to the process.
func TestOfferedSpaceIsAskedForBeforeARefusal(t *testing.T) {
	s, err := Open(t.TempDir(), Options{Owner: "owner", Reserve: -1})
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var asked atomic.Int32
	defer disk.Offer(func() bool { asked.Add(1); return true })()
	if _, err := s.Admit(1); err != nil || asked.Load() != 0 {
		t.Errorf("with room to spare, Admit gave %v and asked %d times", err, asked.Load())
	}
	if _, err := s.Admit(math.MaxInt64); !errors.Is(err, ErrDiskFull) || asked.Load() != 1 {
		t.Errorf("Admit gave %v and asked %d times", err, asked.Load())
	}
	if err := s.requireRoom(1 << 60); !errors.Is(err, ErrDiskFull) || asked.Load() != 2 {
		t.Errorf("requireRoom gave %v, and the count is %d", err, asked.Load())
	}
}

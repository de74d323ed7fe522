package rig

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"
)

// Traffic is users who store and read without end.
type Traffic struct {
	t     testing.TB
	stop  context.CancelFunc
	users sync.WaitGroup

	mu  sync.Mutex // guards the fields below
	log TrafficLog
	// rounds counts each user's stores, each with the reads that follow it.
	rounds []int
}

// A TrafficLog is what became of the users' operations.
type TrafficLog struct {
	// Confirmed has the stores that succeeded, and Failed those that did not.
	Confirmed, Failed []Blob
	// Errors has those of stores and of reads.
	Errors []error
}

// StartTraffic starts a user on each client. Each stores a blob of up to about maxSize
// bytes, reads it and an older one, and rests. A user stops at its first error.
func StartTraffic(t testing.TB, maxSize int, rest time.Duration, clients ...Client) *Traffic {
	ctx, stop := context.WithCancel(context.Background())
	f := &Traffic{t: t, stop: stop, rounds: make([]int, len(clients))}
	for user, client := range clients {
		random := rand.New(rand.NewPCG(uint64(user), 0))
		f.users.Go(func() {
			for ctx.Err() == nil && f.round(user, client, NewBlob(maxSize/100+16+random.IntN(maxSize*99/100)), random) {
				select {
				case <-time.After(rest):
				case <-ctx.Done():
				}
			}
		})
	}
	t.Cleanup(func() { f.Stop() })
	return f
}

func (f *Traffic) round(user int, client Client, blob Blob, random *rand.Rand) bool {
	blob, err := client.Store(blob)
	f.mu.Lock()
	var older Blob
	if err != nil {
		f.log.Failed = append(f.log.Failed, blob)
	} else {
		f.log.Confirmed = append(f.log.Confirmed, blob)
		older = f.log.Confirmed[random.IntN(len(f.log.Confirmed))]
	}
	f.mu.Unlock()
	if err == nil {
		err = client.Check(blob)
	}
	if err == nil {
		err = client.Check(older)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.rounds[user]++; err != nil {
		f.log.Errors = append(f.log.Errors, err)
	}
	return err == nil
}

// Await waits until every user has finished that many more rounds. It fails the
// test if any operation has failed so far.
func (f *Traffic) Await(rounds int) {
	f.t.Helper()
	f.mu.Lock()
	before := slices.Clone(f.rounds)
	f.mu.Unlock()
	Eventually(f.t, func() error {
		f.mu.Lock()
		defer f.mu.Unlock()
		if len(f.log.Errors) > 0 {
			f.t.Fatalf("operations failed: %v", f.log.Errors)
		}
		for user, done := range f.rounds {
			if done < before[user]+rounds {
				return fmt.Errorf("user %d has finished %d of %d rounds", user, done-before[user], rounds)
			}
		}
		return nil
	})
}

// Stop lets the operations under way end, and returns the log.
func (f *Traffic) Stop() TrafficLog {
	f.stop()
	f.users.Wait()
	return f.log
}

// Finish is Stop for traffic in which nothing may fail. It returns the blobs.
func (f *Traffic) Finish() []Blob {
	f.t.Helper()
	log := f.Stop()
	if len(log.Errors) > 0 {
		f.t.Fatalf("operations failed: %v", log.Errors)
	}
	return log.Confirmed
}

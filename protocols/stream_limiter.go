package protocols

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

// streamsPerNode is below the number of streams that a node accepts from a stranger on one
// protocol. The client must queue the rest itself, because the node would reset them.
const streamsPerNode = 12

type streamKey struct {
	peer  peer.ID
	proto protocol.ID
}

type streamQueue struct {
	taken chan struct{}
	users int // holders and waiters
}

// streamLimiter bounds the streams that a client has open to each node on each protocol.
type streamLimiter struct {
	mu     sync.Mutex // guards queues and their users
	queues map[streamKey]*streamQueue
}

func (s *streamLimiter) acquire(ctx context.Context, key streamKey) (release func(), err error) {
	s.mu.Lock()
	queue := s.queues[key]
	if queue == nil {
		if s.queues == nil {
			s.queues = map[streamKey]*streamQueue{}
		}
		queue = &streamQueue{taken: make(chan struct{}, streamsPerNode)}
		s.queues[key] = queue
	}
	queue.users++
	s.mu.Unlock()
	leave := func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if queue.users--; queue.users == 0 {
			delete(s.queues, key)
		}
	}

	select {
	case queue.taken <- struct{}{}:
		return func() { <-queue.taken; leave() }, nil
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-time.After(workingTimeout):
		err = errors.New("this client's other requests to the node have not ended; make fewer at once")
	}
	leave()
	return nil, err
}

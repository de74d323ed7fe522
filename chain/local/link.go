package local

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/peerstore"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
)

const (
	maxRequest  = 32 << 10
	maxResponse = 4 << 20
	// maxCalls bounds the requests that one process has under way. It leaves
	// room under the 16 streams that a node's host grants a stranger.
	maxCalls = 12
	// callTimeout bounds a request whose peer keeps saying that it is at work.
	callTimeout = time.Minute
	// memory is how long a founder that was slow or silent is taken to stay so.
	memory = 30 * time.Second
	// maxRelays bounds the members asked to pass on one request.
	maxRelays = 2
	resends   = 2
)

// link makes requests of the nodes of one network.
type link struct {
	host     Host
	patience time.Duration
	// rules is the newest version that this process says it can execute.
	rules uint32
	// given are the peers that the user named.
	given []peer.AddrInfo
	// view returns the newest state known, or nil.
	view func() *rules.View
	// net is nil until the first answer.
	net   *rules.Network
	calls chan struct{}
	// life ends the probes.
	life context.Context

	// mu guards what is known of a founder that kept a caller waiting in vain:
	// why and when, and the probe that looks whether it is back.
	mu         sync.Mutex
	silence    error
	silentAt   time.Time
	probe      chan struct{}
	probeStart time.Time
}

// unreachedError is a failure before anything was sent.
type unreachedError struct{ error }

func (e unreachedError) Unwrap() error { return e.error }

// open sends a request on a new stream.
func (k *link) open(ctx context.Context, to peer.ID, req *pb.Request) (*frame.Conn, error) {
	if k.host.Network().Connectedness(to) != network.Connected {
		k.learnAddrs(to)
	}
	dialCtx, cancel := context.WithTimeout(ctx, k.patience)
	defer cancel()
	stream, err := k.host.OpenStream(dialCtx, to, Protocol)
	if err != nil {
		return nil, unreachedError{err}
	}
	conn := frame.New(ctx, stream, k.patience)
	if err := conn.Send(req); err != nil {
		conn.Reset()
		return nil, err
	}
	return conn, nil
}

func (k *link) learnAddrs(id peer.ID) {
	for _, given := range k.given {
		if given.ID == id {
			k.host.Peerstore().AddAddrs(id, given.Addrs, peerstore.TempAddrTTL)
		}
	}
	if view := k.view(); view != nil {
		member, _ := view.Member(id)
		k.host.Peerstore().AddAddrs(id, member.Addrs, peerstore.TempAddrTTL)
	}
}

// receive reads the next response that has something to say.
func receive(conn *frame.Conn, limit time.Duration) (*pb.Response, error) {
	for start := time.Now(); time.Since(start) < limit; {
		resp := &pb.Response{}
		if err := conn.Receive(resp, maxResponse); err != nil || !resp.Pending {
			return resp, err
		}
	}
	return nil, fmt.Errorf("no answer within %v", limit)
}

func refusal(resp *pb.Response) error { return rules.ErrorOf(resp.Code, resp.Message) }

// call makes a request that has one answer. A refusal is an answer, not an error.
func (k *link) call(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	// A host at its limit resets the stream unread. It may be counting streams
	// that have ended here, so there is soon room again.
	wait := backoff{limit: k.patience / 4}
	for {
		resp, err := k.callOnce(ctx, to, req)
		var reset *network.StreamError
		if !errors.As(err, &reset) || reset.ErrorCode != network.StreamResourceLimitExceeded || wait.last == wait.limit || !wait.sleep(ctx) {
			return resp, err
		}
	}
}

func (k *link) callOnce(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	conn, err := k.open(ctx, to, req)
	if err != nil {
		return nil, err
	}
	resp, err := receive(conn, callTimeout)
	if err != nil {
		conn.Reset()
		return nil, err
	}
	conn.Close()
	return resp, nil
}

func (k *link) request() *pb.Request {
	if k.net == nil {
		return &pb.Request{}
	}
	return &pb.Request{Network: k.net.ID[:]}
}

func (k *link) headRequest() *pb.Request {
	req := k.request()
	req.Call = &pb.Request_Head{Head: nonce()}
	return req
}

func nonce() []byte {
	b := make([]byte, rules.NonceSize)
	_, _ = rand.Read(b) // never fails
	return b
}

// acquire waits for a turn to make a request.
func (k *link) acquire(ctx context.Context) (release func(), err error) {
	select {
	case k.calls <- struct{}{}:
		return func() { <-k.calls }, nil
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// answer is the founder's response to a request.
type answer struct {
	*pb.Response
	// resent says that an earlier copy of the request may have arrived too.
	resent bool
}

// askFounder gets a request to the founder: directly, or else through relays.
// It sends the same bytes again when an answer is lost.
func (k *link) askFounder(ctx context.Context, req *pb.Request, relays []peer.ID) (answer, error) {
	a, silent, err := k.askDirectly(ctx, req)
	if err != nil && !silent {
		for _, relay := range relays[:min(len(relays), maxRelays)] {
			resp, relayErr := k.askThrough(ctx, relay, req)
			if relayErr == nil {
				a.Response, err = resp, nil
				break
			}
			a.resent = a.resent || !errors.As(relayErr, &unreachedError{})
			if errors.Is(relayErr, chain.ErrUnavailable) {
				break // the founder is away for that member too
			}
		}
	}
	switch {
	case err != nil && ctx.Err() != nil:
		return a, context.Cause(ctx)
	case err != nil:
		return a, fmt.Errorf("%w: the founder %s does not answer (%s); writes need it, so start it or try again later",
			chain.ErrUnavailable, k.net.Founder, oneLine(err))
	case a.Code == pb.Code_WRONG_NETWORK:
		return a, fmt.Errorf("%w: the founder %s now runs another network; %s", chain.ErrUnavailable, k.net.Founder, restoreAdvice)
	}
	return a, nil
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }

// askDirectly reports silent if the founder took the request and said nothing.
func (k *link) askDirectly(ctx context.Context, req *pb.Request) (a answer, silent bool, err error) {
	if err := k.knownSilence(ctx); err != nil {
		return a, false, err
	}
	for attempt := 0; ; attempt++ {
		var slow bool
		if a.Response, slow, err = k.callFounder(ctx, req); err == nil || errors.As(err, &unreachedError{}) {
			return a, false, err
		}
		a.resent = true
		if slow || attempt == resends || !sleep(ctx, time.Duration(attempt)*100*time.Millisecond) {
			return a, slow, err
		}
	}
}

// callFounder remembers a failure that was slow in coming.
func (k *link) callFounder(ctx context.Context, req *pb.Request) (resp *pb.Response, slow bool, err error) {
	start := time.Now()
	resp, err = k.call(ctx, k.net.Founder, req)
	slow = err != nil && time.Since(start) >= k.patience
	switch {
	case ctx.Err() != nil:
	case slow:
		k.setSilence(err)
	default:
		k.setSilence(nil)
	}
	return resp, slow, err
}

func (k *link) setSilence(err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	k.silence, k.silentAt = err, time.Now()
}

// knownSilence spares a caller the wait for a founder that has just kept
// another waiting, unless a probe finds quickly that it is back.
func (k *link) knownSilence(ctx context.Context) error {
	k.mu.Lock()
	if k.silence == nil || time.Since(k.silentAt) > memory {
		k.mu.Unlock()
		return nil
	}
	if k.probe == nil {
		k.probe, k.probeStart = make(chan struct{}), time.Now()
		go k.runProbe()
	}
	probe, wait := k.probe, k.patience/4-time.Since(k.probeStart)
	k.mu.Unlock()
	select {
	case <-probe:
	case <-time.After(wait):
	case <-ctx.Done():
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.silence
}

func (k *link) runProbe() {
	req := k.request()
	req.Call = &pb.Request_GetTip{GetTip: &pb.GetTip{}}
	_, _, _ = k.callFounder(k.life, req) // it records the outcome
	k.mu.Lock()
	defer k.mu.Unlock()
	close(k.probe)
	k.probe = nil
}

// askThrough takes from the relay only what the founder signed.
func (k *link) askThrough(ctx context.Context, relay peer.ID, req *pb.Request) (*pb.Response, error) {
	raw, outer := rules.Encode(req), k.request()
	outer.Call = &pb.Request_Forward{Forward: &pb.Forward{Request: raw}}
	resp, err := k.call(ctx, relay, outer)
	if err == nil {
		err = refusal(resp)
	}
	if err != nil {
		return nil, err
	}
	return k.net.ParseAnswer(raw, resp.Forwarded)
}

// givenMembers returns the peers that the user named, but for the founder and this host.
func (k *link) givenMembers() (ids []peer.ID) {
	for _, given := range k.given {
		if given.ID != k.host.ID() && (k.net == nil || given.ID != k.net.Founder) {
			ids = append(ids, given.ID)
		}
	}
	return ids
}

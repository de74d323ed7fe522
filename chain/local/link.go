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
	"golang.org/x/sync/errgroup"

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
	// callTimeout bounds a request whose peer keeps sending Pending responses.
	callTimeout = time.Minute
	// recheckAfter is how long a finding about a peer is relied on: that the founder is silent, or that a
	// member is a good source in its place.
	recheckAfter = 30 * time.Second
	// maxForwarders bounds the members asked to pass on one request.
	maxForwarders = 2
	resends       = 2 // how often a request is repeated when its answer is lost or stale
	// maxParallel bounds the peers that callEach asks at once.
	maxParallel = 16
)

// link sends the requests of a Ledger or a Remote to the nodes of its network.
type link struct {
	host        Host
	peerTimeout time.Duration // how long a peer may take to be dialled, or stay silent
	// rules is the newest version that this process says it can execute.
	rules uint32
	// given are the peers that the user named.
	given []peer.AddrInfo
	// view returns the newest state known, or nil.
	view func() *rules.View
	// net is nil until the network is known.
	net   *rules.Network
	calls chan struct{} // one token for each request under way; see acquire
	// life bounds the probes, which outlast the call that started them.
	life context.Context

	// mu guards the fields below. silence is the error with which a request to the founder timed out at
	// silentAt, or nil. probe, if not nil, is closed when the running check whether the founder is back has ended.
	mu         sync.Mutex
	silence    error
	silentAt   time.Time
	probe      chan struct{}
	probeStart time.Time
}

// unreachedError means that no stream could be opened, so the peer cannot have received the request.
type unreachedError struct{ error }

func (e unreachedError) Unwrap() error { return e.error }

// open sends a request on a new stream.
func (k *link) open(ctx context.Context, to peer.ID, req *pb.Request) (*frame.Conn, error) {
	if k.host.Network().Connectedness(to) != network.Connected {
		k.learnAddrs(to)
	}
	dialCtx, cancel := context.WithTimeout(ctx, k.peerTimeout)
	defer cancel()
	stream, err := k.host.OpenStream(dialCtx, to, Protocol)
	if err != nil {
		return nil, unreachedError{err}
	}
	conn := frame.New(ctx, stream, k.peerTimeout)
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

// receive reads the next response that is not Pending.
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

// call makes a request that has one response. If the peer refuses, that is in the response and not an error.
func (k *link) call(ctx context.Context, to peer.ID, req *pb.Request) (*pb.Response, error) {
	// A host at its limit of streams resets a new one unread. Retry, because it may still be counting streams
	// that have already ended on this side.
	wait := backoff{limit: k.peerTimeout / 4}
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

// callEach makes the same call to several peers. It passes each outcome to handle, concurrently.
func (k *link) callEach(ctx context.Context, peers []peer.ID, req *pb.Request, handle func(i int, resp *pb.Response, err error)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for i, id := range peers {
		group.Go(func() error {
			resp, err := k.call(ctx, id, req)
			handle(i, resp, err)
			return nil
		})
	}
	_ = group.Wait()
}

// addressed sets the network ID in req, if that is known yet, and returns req.
func (k *link) addressed(req *pb.Request) *pb.Request {
	if k.net != nil {
		req.Network = k.net.ID[:]
	}
	return req
}

func (k *link) tipRequest() *pb.Request {
	return k.addressed(&pb.Request{Call: &pb.Request_GetTip{GetTip: &pb.GetTip{}}})
}

func (k *link) headRequest() *pb.Request {
	return k.addressed(&pb.Request{Call: &pb.Request_Head{Head: nonce()}})
}

func nonce() []byte {
	b := make([]byte, rules.NonceSize)
	_, _ = rand.Read(b) // never fails
	return b
}

// acquire waits until fewer than maxCalls requests are under way.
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

// askFounder gets a request to the founder: directly, or else through forwarders.
// It sends the same bytes again when an answer is lost.
func (k *link) askFounder(ctx context.Context, req *pb.Request, forwarders []peer.ID) (answer, error) {
	a, silent, err := k.askDirectly(ctx, req)
	if err != nil && !silent {
		for _, forwarder := range forwarders[:min(len(forwarders), maxForwarders)] {
			resp, forwardErr := k.askThrough(ctx, forwarder, req)
			if forwardErr == nil {
				a.Response, err = resp, nil
				break
			}
			a.resent = a.resent || !errors.As(forwardErr, &unreachedError{})
			if errors.Is(forwardErr, chain.ErrUnavailable) {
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

// askDirectly sends req to the founder, again if the stream breaks. silent reports that the founder was
// reached but did not answer in time, so that a forwarder would do no better.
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

// callFounder calls the founder once. A failure that took peerTimeout or longer is slow, and is stored in k.silence.
func (k *link) callFounder(ctx context.Context, req *pb.Request) (resp *pb.Response, slow bool, err error) {
	start := time.Now()
	resp, err = k.call(ctx, k.net.Founder, req)
	slow = err != nil && time.Since(start) >= k.peerTimeout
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

// knownSilence returns the error of a recent request that the founder left unanswered, so that the caller
// need not wait as long again. It first gives a probe a moment to find that the founder is back, and returns nil if so.
func (k *link) knownSilence(ctx context.Context) error {
	k.mu.Lock()
	if k.silence == nil || time.Since(k.silentAt) > recheckAfter {
		k.mu.Unlock()
		return nil
	}
	if k.probe == nil {
		k.probe, k.probeStart = make(chan struct{}), time.Now()
		go k.runProbe()
	}
	probe, wait := k.probe, k.peerTimeout/4-time.Since(k.probeStart)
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
	_, _, _ = k.callFounder(k.life, k.tipRequest()) // callFounder updates k.silence
	k.mu.Lock()
	defer k.mu.Unlock()
	close(k.probe)
	k.probe = nil
}

// askThrough has a member forward req to the founder, and accepts only an answer that the founder signed.
func (k *link) askThrough(ctx context.Context, forwarder peer.ID, req *pb.Request) (*pb.Response, error) {
	raw := rules.Encode(req)
	resp, err := k.call(ctx, forwarder, k.addressed(&pb.Request{Call: &pb.Request_Forward{Forward: &pb.Forward{Request: raw}}}))
	if err == nil {
		err = refusal(resp)
	}
	if err != nil {
		return nil, err
	}
	return k.net.ParseAnswer(raw, resp.Forwarded)
}

// givenPeers returns the peers that the user named, without the founder and this host.
func (k *link) givenPeers() (ids []peer.ID) {
	for _, given := range k.given {
		if given.ID != k.host.ID() && (k.net == nil || given.ID != k.net.Founder) {
			ids = append(ids, given.ID)
		}
	}
	return ids
}

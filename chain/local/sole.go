package local

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// answer is the voters' response to a request.
type answer struct {
	*pb.Response
	// resent says that an earlier copy of the request may have arrived too.
	resent bool
}

// soleName says what a sole voter is, for messages.
func (k *link) soleName(id peer.ID) string {
	if id == k.net.Founder {
		return "the founder"
	}
	return "the sole voter"
}

// askSole gets a request to a sole voter: directly or, if that is the founder, through forwarders. It sends the
// same bytes again when an answer is lost.
func (k *link) askSole(ctx context.Context, sole peer.ID, req *pb.Request, forwarders []peer.ID) (answer, error) {
	a, silent, err := k.askDirectly(ctx, sole, req)
	if err != nil && !silent && sole == k.net.Founder {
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
		return a, fmt.Errorf("%w: %s %s does not answer (%s); writes need it, so start it or try again later",
			chain.ErrUnavailable, k.soleName(sole), sole, oneLine(err))
	case a.Code == pb.Code_WRONG_NETWORK:
		return a, fmt.Errorf("%w: %s %s now runs another network; %s", chain.ErrUnavailable, k.soleName(sole), sole, restoreAdvice)
	}
	return a, nil
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }

// askDirectly sends req to the voter, again if the stream breaks. silent reports that the voter was
// reached but did not answer in time, so that a forwarder would do no better.
func (k *link) askDirectly(ctx context.Context, sole peer.ID, req *pb.Request) (a answer, silent bool, err error) {
	if err := k.knownSilence(ctx, sole); err != nil {
		return a, false, err
	}
	for attempt := 0; ; attempt++ {
		var slow bool
		if a.Response, slow, err = k.callSole(ctx, sole, req); err == nil || errors.As(err, &unreachedError{}) {
			return a, false, err
		}
		a.resent = true
		if slow || attempt == resends || !sleep(ctx, time.Duration(attempt)*100*time.Millisecond) {
			return a, slow, err
		}
	}
}

// callSole calls the voter once. A failure that took peerTimeout or longer is slow, and is stored in k.silence.
func (k *link) callSole(ctx context.Context, sole peer.ID, req *pb.Request) (resp *pb.Response, slow bool, err error) {
	start := time.Now()
	resp, err = k.call(ctx, sole, req)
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

// knownSilence returns the error of a recent request that the voter left unanswered, so that the caller
// need not wait as long again. It first gives a probe a moment to find that the voter is back, and returns nil if so.
func (k *link) knownSilence(ctx context.Context, sole peer.ID) error {
	k.mu.Lock()
	if k.silence == nil || time.Since(k.silentAt) > recheckAfter {
		k.mu.Unlock()
		return nil
	}
	if k.probe == nil {
		k.probe, k.probeStart = make(chan struct{}), time.Now()
		go k.runProbe(sole)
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

func (k *link) runProbe(sole peer.ID) {
	_, _, _ = k.callSole(k.life, sole, k.tipRequest()) // callSole updates k.silence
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

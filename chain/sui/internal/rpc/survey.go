package rpc

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/pb"
)

const (
	// surveyGrace is how long the other endpoints get once one has answered.
	surveyGrace = 500 * time.Millisecond
	// maxTrail is how many checkpoints, about five seconds, an endpoint may be
	// behind the best before others are preferred.
	maxTrail = 25
	// maxAge is how old an endpoint's newest checkpoint may be. It leaves room
	// for a badly set clock.
	maxAge = 5 * time.Minute
)

// matchesChain reports whether id is the genesis digest, or its first four bytes in hex.
func matchesChain(id string, genesis chain.Digest) bool {
	return id == genesis.String() || strings.EqualFold(id, fmt.Sprintf("%x", genesis[:4]))
}

func (c *Client) identified() bool { return c.Genesis != chain.Digest{} }

func (s *Session) wrongChain(is, want string) *Fault {
	var genesis chain.Digest
	if genesis.UnmarshalText([]byte(is)) == nil {
		is = fmt.Sprintf("%x (%s)", genesis[:4], genesis)
	}
	return s.fault(unfit, "is on Sui chain %.80s, not on %.80s; remove it, or name the right network", is, want)
}

func (s *Session) info(ctx context.Context) (*pb.GetServiceInfoResponse, error) {
	info := new(pb.GetServiceInfoResponse)
	err := s.Read(ctx, getServiceInfo, new(pb.GetServiceInfoRequest), info)
	if err != nil || !s.client.identified() {
		return info, err
	}
	right := matchesChain(info.GetChainId(), s.client.Genesis)
	s.endpoint.setVerified(right)
	if !right {
		return nil, s.wrongChain(info.GetChainId(), s.client.Genesis.String())
	}
	return info, nil
}

func (e *endpoint) setVerified(verified bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	e.verified = verified
}

// verify checks which chain the endpoint is on, unless it is already known to be on the right one.
func (s *Session) verify(ctx context.Context) (err error) {
	s.endpoint.mu.Lock()
	verified := s.endpoint.verified
	s.endpoint.mu.Unlock()
	if !verified {
		_, err = s.info(ctx)
	}
	return err
}

type answer struct {
	*Session
	info *pb.GetServiceInfoResponse
}

// survey asks all endpoints at once, and returns the answers that pass check,
// in the endpoints' order. If there is none, it tries again for a short while.
func (c *Client) survey(ctx context.Context, check func(answer) error) ([]answer, error) {
	ctx, cancel := c.Bind(ctx)
	defer cancel()
	started := time.Now()
	for pause := 50 * time.Millisecond; ; pause *= 2 {
		answers, faults := c.surveyOnce(ctx, check)
		switch {
		case len(answers) > 0:
			return answers, nil
		case ctx.Err() != nil:
			return nil, fmt.Errorf("%w: no Sui endpoint has answered: %w", chain.ErrUnavailable, context.Cause(ctx))
		case time.Since(started) > c.timeout/20 || !slices.ContainsFunc(faults, (*Fault).transient):
			return nil, unavailable(faults)
		}
		if err := Sleep(ctx, pause); err != nil {
			return nil, fmt.Errorf("%w; gave up: %w", unavailable(faults), err)
		}
	}
}

func (c *Client) surveyOnce(ctx context.Context, check func(answer) error) (good []answer, faults []*Fault) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answers, errs := make([]answer, len(c.endpoints)), make([]error, len(c.endpoints))
	var grace *time.Timer
	answered := sync.OnceFunc(func() { grace = time.AfterFunc(surveyGrace, cancel) })
	var asking sync.WaitGroup
	for i, e := range c.endpoints {
		asking.Go(func() {
			a := answer{Session: &Session{client: c, endpoint: e, need: Need{Lane: Heads}}}
			bounded, cancel := context.WithTimeout(ctx, c.timeout/2)
			defer cancel()
			if a.info, errs[i] = a.Session.info(bounded); errs[i] == nil {
				errs[i] = check(a)
			}
			if answers[i] = a; errs[i] == nil {
				answered()
			}
		})
	}
	asking.Wait()
	if grace != nil {
		grace.Stop()
	}
	for i, a := range answers {
		if fault, ok := errors.AsType[*Fault](errs[i]); ok {
			c.demoteFor(a.endpoint, fault)
			faults = append(faults, fault)
		} else if errs[i] != nil {
			a.endpoint.demote()
			faults = append(faults, a.fault(down, "did not answer in time"))
		} else {
			good = append(good, a)
		}
	}
	return good, faults
}

func (c *Client) identify(ctx context.Context, want string) error {
	answers, err := c.survey(ctx, func(answer) error { return nil })
	for _, a := range answers {
		var genesis chain.Digest
		if genesis.UnmarshalText([]byte(a.info.GetChainId())) != nil {
			return a.Broken("no chain ID, so it is not a Sui full node")
		}
		if want != "" && !matchesChain(want, genesis) {
			return a.wrongChain(genesis.String(), want)
		}
		c.Genesis, want = genesis, genesis.String()
		a.endpoint.setVerified(true)
	}
	return err
}

// Height returns the newest checkpoint that any endpoint has. It fails if none
// is keeping up with the chain, and demotes those that trail.
func (c *Client) Height(ctx context.Context) (uint64, error) {
	answers, err := c.survey(ctx, func(a answer) error {
		made := time.Unix(a.info.GetTimestamp().GetSeconds(), 0)
		if age := time.Since(made); a.info.GetTimestamp() != nil && age > maxAge {
			return a.fault(unfit, "is %v behind, or this machine's clock is wrong", age.Round(time.Second))
		}
		return a.Idle(a.info.GetCheckpointHeight())
	})
	var best uint64
	for _, a := range answers {
		best = max(best, a.info.GetCheckpointHeight())
	}
	for _, a := range answers {
		if trail := best - a.info.GetCheckpointHeight(); trail > maxTrail {
			c.demoteFor(a.endpoint, a.fault(down, "is %d checkpoints behind another", trail))
		}
	}
	return best, err
}

package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// erasPerPage bounds one answer to GetEras.
const erasPerPage = 256

// erasAfter answers GetEras.
func erasAfter(newest *rules.Era, hash []byte) *pb.Response {
	resp, later := &pb.Response{}, newest.Since(hash)
	for _, era := range later[:min(len(later), erasPerPage)] {
		resp.Eras = append(resp.Eras, era.Start.Signed)
	}
	return resp
}

// learnEras fetches and checks the changes of voters that a peer has after an era, and returns the newest era.
func (k *link) learnEras(ctx context.Context, from peer.ID, era *rules.Era) (*rules.Era, error) {
	for page := 0; ; page++ {
		resp, err := k.call(ctx, from, k.addressed(&pb.Request{Call: &pb.Request_GetEras{GetEras: &pb.GetEras{After: era.Hash}}}))
		if err == nil {
			err = refusal(resp)
		}
		if err != nil {
			return nil, err
		}
		for i, signed := range resp.Eras {
			header, err := k.net.ParseHeader(signed)
			if err != nil {
				return nil, err
			}
			// A peer of another history starts over from the first era. After that each must follow the last.
			if header.Next == header.Signers || page+i > 0 && !bytes.Equal(header.Era, era.Hash) {
				return nil, errors.New("its changes of voters do not follow one another")
			}
			era = header.Next
		}
		if len(resp.Eras) < erasPerPage {
			return era, nil
		}
	}
}

// parseHeader checks a peer's header, and first fetches from that peer the changes of voters that lead to it.
func (k *link) parseHeader(ctx context.Context, from peer.ID, signed *pb.Signed) (rules.Header, error) {
	header, err := k.net.ParseHeader(signed)
	if !errors.Is(err, rules.ErrUnknownEra) {
		return header, err
	}
	if _, err := k.learnEras(ctx, from, cmp.Or(k.era(), k.net.Era(nil))); err != nil {
		return header, fmt.Errorf("%w: %s", rules.ErrUnknownEra, oneLine(err))
	}
	return k.net.ParseHeader(signed)
}

// noteEra moves on to the era that a peer's response names, if the peer can show that it follows the known one.
func (r *Remote) noteEra(ctx context.Context, from peer.ID, resp *pb.Response) (err error) {
	era := r.link.net.Era(resp.Era)
	if era == nil {
		ctx, cancel := context.WithTimeout(ctx, r.link.peerTimeout)
		defer cancel()
		if era, err = r.link.learnEras(ctx, from, r.era()); err != nil {
			return err
		}
	}
	if known := r.era(); era.Follows(known) {
		later := era.Since(known.Hash)
		if i := slices.IndexFunc(later, func(e *rules.Era) bool { return r.disputed(ctx, e) }); i >= 0 {
			era = later[i].Parent
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if era != r.newestEra && era.Follows(r.newestEra) {
		r.newestEra, r.height = era, max(r.height, era.Start.GetHeight())
		r.link.net.Hold(era)
	}
	return nil
}

// disputed reports whether an era began with a takeover that over a third of the voters before it do not follow.
// An administrator's transaction and one node's signature are all that a takeover's header proves.
func (r *Remote) disputed(ctx context.Context, era *rules.Era) bool {
	if era.Start.TakenOverBy == "" || era.Parent.Group == nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, r.link.peerTimeout/4)
	defer cancel()
	view := r.view()
	voters := slices.DeleteFunc(slices.Clone(era.Parent.Voters), func(id peer.ID) bool { return !view.Trusts(id) })
	var against atomic.Int32
	r.link.callEach(ctx, voters, r.link.tipRequest(), func(i int, resp *pb.Response, err error) {
		if err != nil {
			return
		}
		if header, err := r.link.parseHeader(ctx, voters[i], resp.Header); err == nil && !header.Next.Follows(era) {
			against.Add(1)
		}
	})
	return int(against.Load()) >= chain.OneHonest(len(era.Parent.Voters))
}

// askGivenForEras keeps the first peer to answer from hiding that there are several voters.
func (r *Remote) askGivenForEras(ctx context.Context, peers []peer.ID) {
	asking, cancel := context.WithTimeout(ctx, r.link.peerTimeout/8)
	defer cancel()
	r.link.callEach(asking, peers, r.link.tipRequest(), func(i int, resp *pb.Response, err error) {
		if err == nil {
			_ = r.noteEra(ctx, peers[i], resp) // a peer that cannot show its era changes nothing
		}
	})
}

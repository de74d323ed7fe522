package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/libp2p/go-libp2p/core/peer"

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

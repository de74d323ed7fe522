package client

import (
	"context"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/gather"
	"github.com/walrusd/walrusd/protocols"
)

// Status returns a blob's registrations, by all owners, as members of
// one-honest weight report them.
func (c *Client) Status(ctx context.Context, id codec.BlobID) (protocols.BlobStatus, error) {
	state, err := c.state(ctx)
	if err != nil {
		return protocols.BlobStatus{}, err
	}
	return c.status(ctx, state.Current, id)
}

func (c *Client) status(ctx context.Context, committee *chain.Committee, id codec.BlobID) (protocols.BlobStatus, error) {
	// Honest members disagree while a transaction lands between their answers.
	const attempts = 3
	for attempt := 1; ; attempt++ {
		short := &ShortageError{What: "status", Needed: chain.OneHonest(committee.Shards)}
		weights := map[protocols.BlobStatus]int{}
		for answer := range gather.Poll(ctx, committee, func(ctx context.Context, _ int, m chain.Member) (protocols.BlobStatus, error) {
			return c.network.Member(m).Status(ctx, id)
		}) {
			member := committee.Members[answer.Member]
			if answer.Err != nil {
				short.causes.Add(member, answer.Err)
				continue
			}
			weights[answer.Value] += member.Shards.Len()
			if short.Answered = max(short.Answered, weights[answer.Value]); short.Answered >= short.Needed {
				return answer.Value, nil
			}
		}
		if ctx.Err() != nil {
			return protocols.BlobStatus{}, context.Cause(ctx)
		}
		if len(weights) < 2 || attempt == attempts {
			return protocols.BlobStatus{}, short
		}
	}
}

package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// agreeRounds bounds how often the voters are asked. Honest ones differ while an entry lands between their answers.
const agreeRounds = 8

// absences is the voters that gave no answer, and why the first of them did not.
type absences struct {
	peers []peer.ID
	first string
}

func (a *absences) add(id peer.ID, err error) {
	if a.peers = append(a.peers, id); a.first == "" {
		a.first = fmt.Sprintf(" (%s: %s)", id, oneLine(err))
	}
}

func (a absences) explain(era *rules.Era, needed int) error {
	return fmt.Errorf("%w: %d of the %d voters are needed, and these are missing: %s%s. Start them. Only if they are gone for good, see `walrus take-over --help`",
		chain.ErrUnavailable, needed, len(era.Voters), rules.ListPeers(a.peers), a.first)
}

// substance returns the part of a response on which honest voters agree. That leaves out the height, texts,
// and the bytes in use, which change with almost every entry.
func substance(resp *pb.Response) string {
	same := &pb.Response{Code: resp.Code, Objects: resp.Objects, More: resp.More, Result: resp.Result, Attributes: resp.Attributes, Invitations: resp.Invitations}
	if resp.State != nil {
		same.State = proto.CloneOf(resp.State)
		same.State.Used = 0
	}
	return string(rules.Encode(same))
}

// agree returns a response that more than a third of an era's voters give alike, so that one of them is
// honest. It passes every response to heard, if that is not nil.
func (k *link) agree(ctx context.Context, era *rules.Era, req *pb.Request, heard func(peer.ID, *pb.Response)) (a answer, err error) {
	voters := slices.DeleteFunc(slices.Clone(era.Voters), func(id peer.ID) bool { return id == k.host.ID() })
	rand.Shuffle(len(voters), func(i, j int) { voters[i], voters[j] = voters[j], voters[i] })
	needed := chain.OneHonest(len(era.Voters))
	for round, atOnce := 1, needed; ; round, atOnce = round+1, len(voters) {
		slices.SortStableFunc(voters, func(a, b peer.ID) int { return cmp.Compare(k.rank(a), k.rank(b)) })
		t := &tally{needed: needed, minHeight: req.MinHeight, alike: map[string][]*pb.Response{}, heard: heard}
		a.Response = k.poll(ctx, voters, atOnce, req, t)
		switch a.resent = a.resent || t.lost; {
		case a.Response != nil:
			return a, nil
		case ctx.Err() != nil:
			return a, context.Cause(ctx)
		case t.answers < needed && t.unavailable != nil:
			a.Response = t.unavailable // a voter's own account of who is missing
			return a, nil
		case t.answers < needed:
			return a, t.absent.explain(era, needed)
		case round == agreeRounds:
			return a, fmt.Errorf("%w: no %d voters give the same answer; try again", chain.ErrUnavailable, needed)
		}
	}
}

// rank orders voters for agree: those that are connected, then the others, then those that were slow lately.
func (k *link) rank(id peer.ID) int {
	if at, ok := k.slow.Load(id); ok && time.Since(at.(time.Time)) < recheckAfter {
		return 2
	}
	if k.host.Network().Connectedness(id) == network.NotConnected {
		return 1
	}
	return 0
}

// tally counts the voters' answers to one request.
type tally struct {
	needed    int
	minHeight uint64
	// doubtful is an agreed response whose height a liar may have lowered.
	doubtful *pb.Response
	heard    func(peer.ID, *pb.Response)
	alike    map[string][]*pb.Response
	// answers counts the responses in alike, and most those of its longest list.
	answers, most int
	absent        absences
	unavailable   *pb.Response
	// lost says that the request may have reached a voter that gave no answer.
	lost bool
}

// add returns the agreed response once there is one. Its height is the least given, so no liar can raise it.
// Where a lower height would do harm, it waits for twice as many answers, and takes the one in the middle.
func (t *tally) add(from peer.ID, resp *pb.Response, err error) *pb.Response {
	if err != nil {
		t.absent.add(from, err)
		t.lost = t.lost || !errors.As(err, &unreachedError{})
		return nil
	}
	if t.heard != nil {
		t.heard(from, resp)
	}
	if resp.Code == pb.Code_UNAVAILABLE || resp.Code == pb.Code_WRONG_NETWORK {
		t.absent.add(from, refusal(resp))
		if resp.Code == pb.Code_UNAVAILABLE {
			t.unavailable = resp
		}
		return nil
	}
	key := substance(resp)
	same := append(t.alike[key], resp)
	if t.alike[key], t.answers, t.most = same, t.answers+1, max(t.most, len(same)); len(same) < t.needed {
		return nil
	}
	slices.SortFunc(same, func(a, b *pb.Response) int { return cmp.Compare(a.Height, b.Height) })
	if t.doubtful != nil {
		return same[len(same)/2]
	}
	if resp.Code != pb.Code_STALE && same[0].Height >= t.minHeight {
		return same[0]
	}
	t.doubtful, t.needed = same[0], 2*t.needed-1
	return nil
}

// poll asks atOnce voters, and further ones while too few answers agree or one is slow.
func (k *link) poll(ctx context.Context, voters []peer.ID, atOnce int, req *pb.Request, t *tally) *pb.Response {
	type outcome struct {
		from peer.ID
		resp *pb.Response
		err  error
	}
	var calls sync.WaitGroup
	defer calls.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	outcomes, waiting := make(chan outcome, len(voters)), map[peer.ID]bool{}
	for {
		for ; len(voters) > 0 && (atOnce > 0 || len(waiting)+t.most < t.needed); atOnce-- {
			to := voters[0]
			voters, waiting[to] = voters[1:], true
			calls.Go(func() {
				start := time.Now()
				resp, err := k.call(ctx, to, req)
				if err != nil && !errors.As(err, &unreachedError{}) && time.Since(start) < k.peerTimeout {
					// The connection may have been to a process that has since restarted.
					if resp, err = k.call(ctx, to, req); err != nil {
						err = errors.New(err.Error()) // not an unreachedError, since the first copy may have arrived
					}
				}
				outcomes <- outcome{to, resp, err}
			})
		}
		if len(waiting) == 0 {
			return t.doubtful
		}
		select {
		case <-time.After(k.peerTimeout / 8):
			atOnce = 1
			for id := range waiting {
				k.slow.Store(id, time.Now())
			}
		case o := <-outcomes:
			if delete(waiting, o.from); o.err == nil {
				k.slow.Delete(o.from)
			}
			if agreed := t.add(o.from, o.resp, o.err); agreed != nil {
				return agreed
			}
		}
	}
}

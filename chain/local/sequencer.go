package local

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"golang.org/x/time/rate"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

const (
	// maxBatch bounds the transactions of one entry.
	maxBatch = 128
	// strangerInterval is the steady rate at which the founder takes announcements by nodes that are not admitted.
	strangerInterval = 10 * time.Second
	maxExpected      = 256 // bounds sequencer.expected
)

type submission struct {
	tx *rules.Transaction
	// known is the nodes' versions of the rules if tx is an upgrade that askRules asked them about, and
	// otherwise nil.
	known knownRules
	done  chan rules.Outcome
}

// sequencer orders transactions on the founder. Those that are waiting when one commit ends go into the next
// entry together, and each is answered once that entry is on disk.
type sequencer struct {
	*Ledger
	queue chan submission

	// Only the goroutine of run uses the fields below.
	strangers *rate.Limiter
	// expected are the peers that the founder tried to admit before they had announced themselves. They are
	// exempt from the strangers limiter, so that a flood of announcements cannot keep them out.
	expected []peer.ID
	failures throttle
}

func newSequencer(l *Ledger, burst int) *sequencer {
	return &sequencer{Ledger: l, queue: make(chan submission), strangers: rate.NewLimiter(rate.Every(strangerInterval), burst)}
}

// submit sequences a transaction. A refusal is in the response; the error is for an ended ctx or a closed ledger.
func (s *sequencer) submit(ctx context.Context, raw []byte) (*pb.Response, error) {
	tx, err := s.link.net.ParseTransaction(raw)
	if err == nil {
		err = s.restorer.waive(tx)
	}
	if err == nil {
		err = s.restorer.awaitUnblocked(ctx)
	}
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	if err != nil {
		return s.response(rules.Outcome{Err: err}), nil
	}
	sub := submission{tx: tx, known: s.askRules(ctx, tx), done: make(chan rules.Outcome, 1)}
	for queue := s.queue; ; {
		select {
		case queue <- sub:
			queue = nil
		case outcome := <-sub.done:
			return s.response(outcome), nil
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		case <-s.life.Done():
			return nil, errClosed
		}
	}
}

func (s *sequencer) response(outcome rules.Outcome) *pb.Response {
	resp := &pb.Response{}
	if outcome.Err != nil {
		resp = rules.Refusal(outcome.Err)
	}
	resp.Result, resp.Height = outcome.Result, s.db.Tip().Height()
	return resp
}

func (s *sequencer) run() {
	var notBefore time.Time
	for s.life.Err() == nil {
		tip := s.db.Tip()
		// The wall clock can jump, so look at it again at least once a minute.
		due := time.Duration(min(max(tip.Due-time.Now().UnixMilli(), 0), time.Minute.Milliseconds())) * time.Millisecond
		var batch []submission
		select {
		case first := <-s.queue:
			batch = drain(s.queue, first, maxBatch)
		case <-time.After(max(due, time.Until(notBefore))):
		case <-tip.Superseded:
			continue
		case <-s.life.Done():
			return
		}
		outcomes, err := s.commit(batch)
		if err != nil {
			notBefore = time.Now().Add(s.link.peerTimeout / 8)
			outcomes = slices.Repeat([]rules.Outcome{{Err: err}}, len(batch))
		}
		for i, sub := range batch {
			sub.done <- outcomes[i]
		}
	}
}

func (s *sequencer) commit(batch []submission) ([]rules.Outcome, error) {
	if err := s.restorer.blocked(); err != nil {
		return nil, err
	}
	outcomes := make([]rules.Outcome, len(batch))
	err := s.db.Sequence(s.key, time.Now(), func(step *rules.Step) (logged [][]byte) {
		step.Running = s.running
		for i, sub := range batch {
			if outcomes[i] = s.execute(step, sub); outcomes[i].Logged {
				logged = append(logged, sub.tx.Raw)
			}
		}
		return logged
	})
	if err != nil {
		if s.failures.allow() {
			log.Errorf("cannot write the ledger, so the network takes no writes: %v; check the disk under %s", err, s.dir)
		}
		return nil, fmt.Errorf("%w: the founder cannot write its ledger (%s); check its disk", chain.ErrUnavailable, err.Error())
	}
	return outcomes, nil
}

func (s *sequencer) running(id peer.ID) bool {
	return id == s.self || s.link.host.Network().Connectedness(id) != network.NotConnected
}

func (s *sequencer) execute(step *rules.Step, sub submission) rules.Outcome {
	tx := sub.tx
	if sub.known != nil {
		if err := sub.known.check(step.Admitted(), tx.Upgrade.Rules); err != nil {
			return rules.Outcome{Err: err}
		}
	}
	var announced peer.ID
	if tx.Node != nil {
		announced = peer.ID(tx.Node.PeerId)
		if !step.Trusts(tx.Node.PeerId) && !slices.Contains(s.expected, announced) && !s.strangers.Allow() {
			return rules.Outcome{Err: fmt.Errorf("%w: the founder has had too many announcements; it takes this one at once after `walrus admit %s`", chain.ErrUnavailable, announced)}
		}
	}
	outcome := step.Execute(tx)
	switch admit := tx.GetAdmit(); {
	case !outcome.Logged:
	case announced != "":
		s.expected = slices.DeleteFunc(s.expected, func(id peer.ID) bool { return id == announced })
	case admit != nil && outcome.Result.Code == pb.Code_NOT_MEMBER:
		s.expected = append(s.expected[max(len(s.expected)+1-maxExpected, 0):], peer.ID(admit.PeerId))
	}
	return outcome
}

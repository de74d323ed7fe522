package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
)

// maxBatch bounds the transactions of one entry.
const maxBatch = 128

type submission struct {
	tx *rules.Transaction
	// known is the nodes' versions of the rules if tx is an upgrade that askRules asked them about, and
	// otherwise nil.
	known knownRules
	done  chan rules.Outcome
}

// sequencer orders transactions on a sole voter. Those that are waiting when one commit ends go into the next
// entry together, and each is answered once that entry is on disk.
type sequencer struct {
	*Ledger
	// life ends with the role.
	life     context.Context
	restorer *restorer
	queue    chan submission
	failures throttle
}

func newSequencer(life context.Context, l *Ledger, r *restorer) *sequencer {
	return &sequencer{Ledger: l, life: life, restorer: r, queue: make(chan submission)}
}

// submit sequences a transaction. A refusal is in the outcome; the error is for an ended ctx or role.
func (s *sequencer) submit(ctx context.Context, tx *rules.Transaction) (rules.Outcome, error) {
	err := s.restorer.waive(tx)
	if err == nil {
		err = s.restorer.awaitUnblocked(ctx)
	}
	if ended := cmp.Or(context.Cause(ctx), context.Cause(s.life)); ended != nil {
		return rules.Outcome{}, ended
	}
	if err == nil {
		err = s.door.limitStrangers(tx, s.view())
	}
	if err != nil {
		return rules.Outcome{Err: err}, nil
	}
	sub := submission{tx: tx, known: s.askRules(ctx, tx), done: make(chan rules.Outcome, 1)}
	for queue := s.queue; ; {
		select {
		case queue <- sub:
			queue = nil
		case outcome := <-sub.done:
			if errors.Is(outcome.Err, errRoleEnded) {
				return outcome, outcome.Err
			}
			return outcome, nil
		case <-ctx.Done():
			return rules.Outcome{}, context.Cause(ctx)
		case <-s.life.Done():
			return rules.Outcome{}, context.Cause(s.life)
		}
	}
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
	key := s.key
	if !s.era().SignsWith(key) {
		key = s.voterKey
	}
	outcomes := make([]rules.Outcome, len(batch))
	err := s.db.Sequence(key, time.Now(), func(step *rules.Step) (logged [][]byte) {
		for i, sub := range batch {
			if outcomes[i] = sub.execute(step); outcomes[i].Logged {
				logged = append(logged, sub.tx.Raw)
			}
		}
		return logged
	})
	switch {
	case errors.Is(err, rules.ErrNotSoleVoter):
		return nil, errRoleEnded
	case err != nil:
		if s.failures.allow() {
			log.Errorf("cannot write the ledger, so the network takes no writes: %v; check the disk under %s", err, s.dir)
		}
		return nil, fmt.Errorf("%w: %s cannot write its ledger (%s); check its disk", chain.ErrUnavailable, s.link.soleName(s.self), err.Error())
	}
	return outcomes, nil
}

func (sub submission) execute(step *rules.Step) rules.Outcome {
	if sub.known != nil {
		if err := sub.known.check(step.Admitted(), sub.tx.Upgrade.Rules); err != nil {
			return rules.Outcome{Err: err}
		}
	}
	return step.Execute(sub.tx)
}

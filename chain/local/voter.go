package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sync/atomic"
	"time"

	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/engine"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/chain/local/internal/rules"
	"github.com/walrusd/walrusd/internal/frame"
)

const (
	// journalName is the file with a voter's votes on the entry under way.
	journalName = "ledger.votes"
	// maxSkew is how far ahead of this voter's clock an entry's time may be.
	maxSkew = time.Minute
	// lagLimit is how long consensus may stay behind the replica before it is started anew at the tip.
	lagLimit = 250 * time.Millisecond
	// slowWaits is how many times a transaction waits peerTimeout for voters that run but are slow. One sync can
	// take many seconds on a busy disk.
	slowWaits = 5
)

var errRestoring = errors.New("it has fetched its ledger anew, and votes again once the others have decided an entry")

// voter is the role of one of several voters. It runs an engine.Engine, and is its engine.App.
type voter struct {
	ledger *Ledger
	life   context.Context
	era    *rules.Era
	pool   *pool
	// engine is the latest one, which may have stopped. started is closed once there is one.
	engine  atomic.Pointer[engine.Engine]
	started chan struct{}
	// failure is why this voter cannot vote, or nil.
	failure  atomic.Pointer[error]
	failures throttle
	refusals throttle
}

func newVoter(life context.Context, l *Ledger, era *rules.Era) *voter {
	return &voter{ledger: l, life: life, era: era, started: make(chan struct{}), pool: &pool{db: l.db, life: life, work: make(chan struct{}, 1)}}
}

// run votes until the role ends.
func (v *voter) run() {
	l := v.ledger
	// A voter that has lost its disk may have voted on the entry under way. keepAnnounced ends the wait.
	for l.db.Restoring() && sleep(v.life, 20*time.Millisecond) {
		continue
	}
	for wait := (backoff{limit: l.link.peerTimeout}); v.life.Err() == nil; {
		err := v.vote()
		if err == nil {
			wait.reset()
			continue
		}
		if v.failure.Store(&err); v.failures.allow() && v.life.Err() == nil {
			log.Errorf("this node cannot vote, and will keep trying: %v; check the disk under %s", err, l.dir)
		}
		wait.sleep(v.life)
	}
}

// vote runs one Engine from the replica's tip, until it fails or falls behind.
func (v *voter) vote() error {
	l, tip := v.ledger, v.ledger.db.Tip()
	if tip.Header.Next != v.era {
		<-v.life.Done()
		return nil
	}
	key, err := l.voterKey.Raw()
	if err != nil {
		return err
	}
	e, err := engine.Start(engine.Config{
		App: v, Group: v.era.Group, Voters: v.era.Voters, Self: l.self, Key: key, PeerTimeout: l.link.peerTimeout,
		Height: tip.Height() + 1, LastProof: tip.Header.Signed.Signature, Journal: filepath.Join(l.dir, journalName),
		Open: func(ctx context.Context, id peer.ID) (frame.Stream, error) {
			return l.link.dial(ctx, id, consensusProtocol)
		},
	})
	if err != nil {
		return err
	}
	if v.engine.Swap(e) == nil {
		close(v.started)
	}
	v.pool.update()
	// On an idle network no entry shows that a failure is over, and until it is, this voter takes no transaction.
	recovered := time.After(l.link.peerTimeout)
	for running := true; running; {
		tip = l.db.Tip()
		moved, lagging := tip.Superseded, (<-chan time.Time)(nil)
		if e.Height() <= tip.Height() {
			moved, lagging = nil, time.After(lagLimit)
		}
		select {
		case <-moved:
		case <-recovered:
			v.failure.Store(nil)
		case <-lagging:
			running = e.Height() > tip.Height()
		case <-e.Failed():
			running = false
		case <-v.life.Done():
			running = false
		}
	}
	return e.Stop()
}

// accept passes another voter's stream to consensus.
func (v *voter) accept(stream network.Stream) {
	select {
	case <-v.started:
		v.engine.Load().Accept(stream.Conn().RemotePeer(), stream)
	default:
		_ = stream.Reset()
	}
}

// precommitted returns the greatest height at which this voter has precommitted an entry.
func (v *voter) precommitted(ctx context.Context) (uint64, error) {
	select {
	case <-v.started:
		return v.engine.Load().Precommitted(), nil
	case <-v.life.Done():
		return 0, context.Cause(v.life)
	case <-ctx.Done():
		return 0, context.Cause(ctx)
	}
}

// missing returns the voters that this one has no stream to.
func (v *voter) missing() []peer.ID {
	if e := v.engine.Load(); e != nil {
		return e.Missing()
	}
	return slices.DeleteFunc(slices.Clone(v.era.Voters), func(id peer.ID) bool { return id == v.ledger.self })
}

// silent returns the missing voters that do not answer a request either.
func (v *voter) silent(ctx context.Context) []peer.ID {
	link, missing := v.ledger.link, v.missing()
	ctx, cancel := context.WithTimeout(ctx, link.peerTimeout/2)
	defer cancel()
	answered := make([]bool, len(missing))
	link.callEach(ctx, missing, link.tipRequest(), func(i int, resp *pb.Response, err error) { answered[i] = err == nil && refusal(resp) == nil })
	var silent []peer.ID
	for i, id := range missing {
		if !answered[i] {
			silent = append(silent, id)
		}
	}
	return silent
}

// noQuorum returns why no entry can be decided without the voters that are away, or nil.
func (v *voter) noQuorum(away []peer.ID) error {
	needed := chain.Quorum(len(v.era.Voters))
	if len(v.era.Voters)-len(away) >= needed {
		return nil
	}
	return cmp.Or(v.ledger.cannotAsk(v.era), absences{peers: away}.explain(v.era, needed))
}

// hindrance returns why a transaction should not go to the voters while some are away, or nil. Retiring one of the
// last four leaves a sole voter, which could be one of those. Nothing could then be written, not even to retire that one.
func (v *voter) hindrance(tx *rules.Transaction, away []peer.ID) error {
	retired := peer.ID(tx.GetRetire().GetPeerId())
	if err := v.noQuorum(away); err != nil || len(v.era.Voters) > rules.MinVoters || !slices.Contains(v.era.Voters, retired) {
		return err
	}
	if away = slices.DeleteFunc(away, func(id peer.ID) bool { return id == retired }); len(away) > 0 {
		return fmt.Errorf("%w: with three nodes one votes alone, and %s is away; start it first or, if it is gone for good, retire it first", chain.ErrUnavailable, rules.ListPeers(away))
	}
	return nil
}

// awaitStreams waits for the streams to the voters that a transaction needs, and returns the hindrance that is
// left. Each era opens them anew, and a voter does so only once the era's first entry is on its disk.
func (v *voter) awaitStreams(ctx context.Context, tx *rules.Transaction) error {
	for waits := 1; ; waits++ {
		for deadline := time.Now().Add(v.ledger.link.peerTimeout); time.Now().Before(deadline); {
			if v.hindrance(tx, v.missing()) == nil || v.life.Err() != nil || !sleep(ctx, 10*time.Millisecond) {
				return nil
			}
		}
		if waits == slowWaits || v.hindrance(tx, v.silent(ctx)) != nil {
			return v.hindrance(tx, v.missing())
		}
	}
}

// submit puts a transaction into the pools of all voters, and waits for its entry. A refusal is in the outcome;
// the error is for an ended ctx or role, and errNotVoter if this voter cannot vote at present.
func (v *voter) submit(ctx context.Context, tx *rules.Transaction) (rules.Outcome, error) {
	l, limit := v.ledger, v.ledger.link.peerTimeout
	if l.db.Restoring() || v.failure.Load() != nil {
		return rules.Outcome{}, errNotVoter
	}
	// Refuse only on the newest state: the sender's right to write, or its anchor, may be newer than this replica.
	outcomes, _, err := l.db.Screen(tx)
	if err == nil && !outcomes[0].Logged && outcomes[0].Result == nil {
		l.refresh(ctx, limit/4)
		outcomes, _, err = l.db.Screen(tx)
	}
	if err != nil {
		return rules.Outcome{Err: err}, nil
	}
	if !outcomes[0].Logged {
		return l.door.explain(tx, outcomes[0]), nil
	}
	hindrance := v.awaitStreams(ctx, tx)
	if err := cmp.Or(context.Cause(ctx), context.Cause(v.life)); err != nil {
		return rules.Outcome{}, err
	}
	// A transaction that is refused here is not sent, and so never runs.
	if err := cmp.Or(hindrance, l.door.limitStrangers(tx, l.view())); err != nil {
		return rules.Outcome{Err: err}, nil
	}
	entry, isNew := v.pool.add(l.self, tx)
	if isNew {
		v.engine.Load().Broadcast(tx.Raw)
	}
	for waits := 1; ; waits++ {
		select {
		case <-entry.done:
			return l.door.explain(tx, entry.outcome), nil
		case <-ctx.Done():
			return rules.Outcome{}, context.Cause(ctx)
		case <-v.life.Done():
			return rules.Outcome{}, context.Cause(v.life)
		case <-time.After(limit):
		}
		if v.failure.Load() != nil {
			return rules.Outcome{}, errNotVoter
		}
		err := v.noQuorum(v.missing())
		if err != nil && waits < slowWaits && v.noQuorum(v.silent(ctx)) == nil {
			continue
		}
		if err == nil && waits == slowWaits {
			err = fmt.Errorf("%w: the voters are connected, but decide no entry; look at their disks, clocks and logs", chain.ErrUnavailable)
		}
		if err != nil {
			return rules.Outcome{Err: fmt.Errorf("%w (transaction %s may be executed later all the same)", err, tx.Digest)}, nil
		}
	}
}

// Work implements engine.App.
func (v *voter) Work() <-chan struct{} { return v.pool.work }

// Receive implements engine.App. The sender has applied the limit on strangers.
func (v *voter) Receive(from peer.ID, raw []byte) {
	if tx, err := v.ledger.link.net.ParseTransaction(raw); err == nil {
		v.pool.add(from, tx)
	}
}

// Pending implements engine.App.
func (v *voter) Pending() (raw [][]byte) {
	for _, tx := range v.pool.oldest() {
		raw = append(raw, tx.Raw)
	}
	return raw
}

// Propose implements engine.App.
func (v *voter) Propose(height uint64) (engine.Entry, error) {
	now := time.Now()
	if last := time.UnixMilli(v.ledger.db.Tip().Header.Time); last.After(now) && last.Sub(now) <= maxSkew {
		now = last
	}
	body, transactions, err := v.ledger.db.Propose(height, now, v.pool.oldest())
	if forge := v.ledger.settings.Forge; forge != nil {
		transactions = forge(transactions)
	}
	return engine.Entry{Header: body, Transactions: rules.Encode(&pb.Entry{Transactions: transactions})}, err
}

// Check implements engine.App.
func (v *voter) Check(height uint64, proposed engine.Entry) error {
	var header pb.Header
	var entry pb.Entry
	err := cmp.Or(proto.Unmarshal(proposed.Header, &header), proto.Unmarshal(proposed.Transactions, &entry))
	tip := v.ledger.db.Tip()
	switch {
	case err != nil:
	case len(entry.Transactions) > maxBatch || len(proposed.Header) > rules.MaxHeaderPart || !bytes.Equal(header.Era, v.era.Hash):
		err = errors.New("it is too large, or of another era")
	case height > tip.Height():
		err = checkTime(header.Time, tip.Header.Time, time.Now())
	}
	if err == nil {
		err = v.ledger.db.CheckProposal(height, &header, proposed.Header, entry.Transactions)
	}
	if now := v.ledger.db.Tip(); err != nil && height > now.Height() && now.Header.Next == v.era && v.refusals.allow() {
		log.Warnf("refused a proposal for entry %d of the ledger: %v", height, err)
	}
	return err
}

// checkTime refuses a time that lies in the future or goes back, either of which could end an epoch early. An
// old one passes, since an entry may be proposed again much later. Time may go back only to correct a last
// entry that lies in the future itself, as one from a sole voter with a wrong clock can.
func checkTime(proposed, last int64, now time.Time) error {
	earliest, latest := last, now.Add(maxSkew).UnixMilli()
	if last > latest {
		earliest = now.Add(-maxSkew).UnixMilli()
	}
	if proposed < earliest || proposed > latest {
		return fmt.Errorf("its time is %s, the last entry's %s, and this node's %s; check the voters' clocks", signedAt(proposed), signedAt(last), signedAt(now.UnixMilli()))
	}
	return nil
}

// Commit implements engine.App.
func (v *voter) Commit(decided engine.Entry, proof []byte) error {
	var entry pb.Entry
	if err := proto.Unmarshal(decided.Transactions, &entry); err != nil {
		return err
	}
	entry.Header = &pb.Signed{Body: decided.Header, Signature: proof}
	if err := v.ledger.db.Apply([][]byte{rules.Encode(&entry)}); err != nil {
		return err
	}
	v.failure.Store(nil)
	v.pool.update()
	return nil
}

// Voting is how a node takes part in making entries.
type Voting struct {
	// Voter says that the node is the sole voter, or one of several.
	Voter bool
	// Missing has the other voters that it is not connected to.
	Missing []peer.ID
	// Problem is why it cannot vote, as on a full disk.
	Problem error
	// Digest is that of the state after the node's newest entry.
	Digest []byte
}

// Voting reports on the node as a voter. It costs no I/O.
func (l *Ledger) Voting() Voting {
	r := l.current.Load()
	voting := Voting{Voter: r.sequencer != nil || r.voter != nil, Digest: bytes.Clone(l.db.Tip().Header.StateDigest)}
	if r.voter == nil {
		return voting
	}
	voting.Missing = r.voter.missing()
	if failure := r.voter.failure.Load(); failure != nil {
		voting.Problem = fmt.Errorf("%w; check its disk", *failure)
	} else if l.db.Restoring() {
		voting.Problem = errRestoring
	}
	return voting
}

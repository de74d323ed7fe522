// Package engine is one voter's part in consensus: CometBFT's consensus state machine and reactor, assembled
// over libp2p streams. Start with [Start], and [App] for what it needs of the ledger.
//
// CometBFT only decides the next entry here. It keeps no blocks and no state of its own: a voter that lags gets
// the entries from the ledger's log, like any node, and starts a new Engine at its tip. cometbft.go has the
// interfaces that CometBFT expects, journal.go what a voter must remember across a crash, and peers.go the streams.
package engine

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/cometbft/cometbft/config"
	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/crypto/ed25519"
	"github.com/cometbft/cometbft/mempool"
	"github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"
	logging "github.com/ipfs/go-log/v2"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain/local/internal/commit"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/internal/frame"
)

var log = logging.Logger("walrus/consensus")

const (
	// MaxTransactionBytes bounds the transactions of one entry.
	MaxTransactionBytes = 256 << 10
	// proposeTimeout is how long the voters wait for a proposer that is connected.
	proposeTimeout = time.Second
)

// Entry is a log entry before it is signed. Both parts are opaque here.
type Entry struct{ Header, Transactions []byte }

// App is the ledger. Propose, Check and Commit are called by one goroutine.
type App interface {
	// Propose returns an entry for that height, even if there is nothing to put in it.
	Propose(height uint64) (Entry, error)
	// Check returns nil if the voter can vote for a proposed entry.
	Check(height uint64, entry Entry) error
	// Commit stores an entry that is decided. An error stops the Engine.
	Commit(entry Entry, proof []byte) error
	// Work yields when an entry is needed. What comes while one is being decided is lost, so Commit must send again.
	Work() <-chan struct{}
	// Receive takes a transaction from another voter, and Pending returns those to send to one that connects.
	Receive(from peer.ID, transaction []byte)
	Pending() [][]byte
}

// Config is what an Engine needs.
type Config struct {
	App   App
	Group *commit.Group
	// Voters are in the order of the group's keys.
	Voters []peer.ID
	Self   peer.ID
	Key    ed25519.PrivKey
	// Height is that of the entry to decide first, and LastProof the proof of the one before, unless Height is the group's first.
	Height    uint64
	LastProof []byte
	// Journal is the path of the file with this voter's votes on the entry under way.
	Journal string
	// Open opens a stream to a voter, which passes it to Accept.
	Open func(context.Context, peer.ID) (frame.Stream, error)
	// PeerTimeout is how long a voter may be silent before it counts as disconnected.
	PeerTimeout time.Duration
}

// Engine decides entries with the other voters of one era.
type Engine struct {
	config   Config
	timeouts *config.ConsensusConfig
	journal  *journal
	state    *consensus.State
	reactor  *consensus.Reactor
	events   *types.EventBus
	peers    *peers

	life  context.Context
	end   context.CancelCauseFunc
	tasks sync.WaitGroup
}

var errStopped = errors.New("the voter has stopped")

// Start replays the journal, and begins to vote.
func Start(c Config) (_ *Engine, err error) {
	initial, last, err := stateBefore(c.Group, c.Height, c.LastProof)
	if err != nil {
		return nil, err
	}
	e := &Engine{config: c, timeouts: timeouts(), events: types.NewEventBus()}
	e.life, e.end = context.WithCancelCause(context.Background())
	e.peers = newPeers(e)
	if e.journal, err = openJournal(c.Journal, c.Group, c.Height, e.peers.push, e.end); err != nil {
		return nil, err
	}
	defer func() {
		if cause := recover(); cause != nil { // CometBFT panics where it cannot go on
			err = cmp.Or(context.Cause(e.life), fmt.Errorf("%v", cause))
		}
		if err != nil {
			e.abandon()
		}
	}()
	blocks, logger := &blockStore{engine: e, last: last}, cometLogger{e.end}
	executor := state.NewBlockExecutor(stateStore{group: c.Group}, logger, application{app: c.App}, &mempool.NopMempool{}, state.EmptyEvidencePool{}, blocks)
	e.state = consensus.NewState(e.timeouts, initial, executor, blocks, workSignal(c.App.Work()), state.EmptyEvidencePool{})
	setWAL(e.state, e.journal)
	e.state.SetLogger(logger)
	e.state.SetPrivValidator(signer{c.Key, e.journal})
	e.reactor = consensus.NewReactor(e.state, false)
	e.reactor.SetEventBus(e.events)
	e.reactor.SetSwitch(e.peers)
	if err := errors.Join(e.events.Start(), e.reactor.Start()); err != nil {
		return nil, err
	}
	e.tasks.Go(func() {
		e.state.Wait()
		e.end(errors.New("consensus has ended"))
	})
	for _, id := range c.Voters {
		if id > c.Self {
			e.tasks.Go(func() { e.peers.keepDialling(id) })
		}
	}
	return e, nil
}

func timeouts() *config.ConsensusConfig {
	t := config.DefaultConsensusConfig()
	t.CreateEmptyBlocks, t.SkipTimeoutCommit, t.TimeoutCommit = false, true, 0
	t.TimeoutPropose, t.TimeoutPrevote = proposeTimeout, 100*time.Millisecond
	t.TimeoutPrecommit, t.TimeoutPrecommitDelta = 5*time.Millisecond, 100*time.Millisecond
	// The reactor polls for what a voter lacks. That matters only after a lost message, and costs an idle node most of its time.
	t.PeerGossipSleepDuration = 250 * time.Millisecond
	return t
}

// abandon releases what a failed Start has set going.
func (e *Engine) abandon() {
	e.end(errStopped)
	if e.state != nil {
		_ = e.state.Stop()
	}
	_ = e.events.Stop()
	e.journal.close()
}

// Stop ends the Engine, and returns the failure that had ended it before, if any.
func (e *Engine) Stop() error {
	e.end(errStopped)
	_ = e.reactor.Stop() // it fails only if it is not running
	e.tasks.Wait()
	_ = e.events.Stop()
	e.journal.close()
	if cause := context.Cause(e.life); !errors.Is(cause, errStopped) {
		return cause
	}
	return nil
}

// Failed is closed when the Engine cannot go on, as on a full disk, or has been stopped.
func (e *Engine) Failed() <-chan struct{} { return e.life.Done() }

// Height returns the height of the entry that the Engine is deciding.
func (e *Engine) Height() uint64 { return uint64(e.journal.progress().height) }

// Precommitted returns the greatest height at which this voter has precommitted an entry, as far as the Engine knows.
func (e *Engine) Precommitted() uint64 { return e.journal.precommitted.Load() }

// Missing returns the other voters to which there is no stream.
func (e *Engine) Missing() []peer.ID {
	return slices.DeleteFunc(slices.Clone(e.config.Voters), e.peers.has)
}

// Accept serves a stream that another voter has opened, until it ends.
func (e *Engine) Accept(from peer.ID, stream frame.Stream) {
	if from >= e.config.Self || !slices.Contains(e.config.Voters, from) {
		_ = stream.Reset()
		return
	}
	e.peers.serve(from, stream)
}

// Broadcast sends a transaction to the voters that are connected.
func (e *Engine) Broadcast(transaction []byte) {
	e.peers.sendAll(&pb.VoterMessage{Transaction: transaction})
}

// skipAbsentProposer ends the wait for the proposer of a height at once if it is not connected. Only the
// consensus goroutine may call it, since that reads the timeouts without a lock.
func (e *Engine) skipAbsentProposer(height uint64) {
	group := e.config.Group
	proposer := group.Validators(height).GetProposer().PubKey
	e.timeouts.TimeoutPropose = proposeTimeout
	if !e.peers.has(e.config.Voters[slices.IndexFunc(group.Keys, func(key ed25519.PubKey) bool { return key.Equals(proposer) })]) {
		e.timeouts.TimeoutPropose = 0
	}
}

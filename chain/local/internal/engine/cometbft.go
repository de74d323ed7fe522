package engine

// The types here are what CometBFT's consensus needs around it. Those that embed an interface leave it nil,
// and implement only the methods that consensus calls.

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	abci "github.com/cometbft/cometbft/abci/types"
	"github.com/cometbft/cometbft/consensus"
	cmtlog "github.com/cometbft/cometbft/libs/log"
	"github.com/cometbft/cometbft/proxy"
	"github.com/cometbft/cometbft/state"
	"github.com/cometbft/cometbft/types"

	"github.com/walrusd/walrusd/chain/local/internal/commit"
)

// results are those of every block's two transactions. The ledger's header has the real outcome.
func results() []*abci.ExecTxResult { return []*abci.ExecTxResult{{}, {}} }

// voteTime stands in for the clock in all that is signed, so that no wrong clock can stop consensus and a vote
// that is signed again has the same bytes. The real time is in the ledger's header.
func voteTime(height int64) time.Time { return time.Unix(height, 0).UTC() }

// stateBefore returns CometBFT's state before a height, and the commit of the block before it, if there is one.
func stateBefore(group *commit.Group, height uint64, lastProof []byte) (state.State, *types.Commit, error) {
	first, params := int64(group.First), types.DefaultConsensusParams()
	params.Block.MaxBytes, params.Evidence.MaxBytes = 2*MaxTransactionBytes, 0
	s := state.State{
		Version: state.InitStateVersion, ChainID: group.ChainID, InitialHeight: first, LastBlockTime: voteTime(first - 1), ConsensusParams: *params,
		LastValidators: types.NewValidatorSet(nil), Validators: group.Validators(height), NextValidators: group.Validators(height + 1),
	}
	if height == group.First {
		return s, nil, nil
	}
	last, err := commit.Parse(lastProof)
	if err != nil {
		return s, nil, err
	}
	s.LastBlockHeight, s.LastBlockID, s.LastBlockTime = last.Height, last.Commit.BlockID, last.Time
	s.LastValidators, s.LastResultsHash = group.Validators(height-1), state.TxResultsHash(results())
	return s, last.Commit, nil
}

// setWAL gives consensus the journal as its write-ahead log, for which CometBFT has no option. Its own log
// grows to 1 GiB, catches SIGHUP, and leaves two goroutines behind each time that it is closed.
func setWAL(s *consensus.State, wal consensus.WAL) {
	*(*consensus.WAL)(reflect.ValueOf(s).Elem().FieldByName("wal").Addr().UnsafePointer()) = wal
}

type workSignal <-chan struct{}

func (w workSignal) TxsAvailable() <-chan struct{} { return w }

// application makes and checks proposals. It stores nothing, because only blockStore is given the commit.
type application struct {
	proxy.AppConnConsensus
	app App
}

func (a application) PrepareProposal(_ context.Context, req *abci.RequestPrepareProposal) (*abci.ResponsePrepareProposal, error) {
	entry, err := a.app.Propose(uint64(req.Height))
	if err != nil {
		log.Debugw("cannot propose", "height", req.Height, "error", err)
		return &abci.ResponsePrepareProposal{}, nil // all refuse it, and the next voter has its turn
	}
	return &abci.ResponsePrepareProposal{Txs: [][]byte{entry.Header, entry.Transactions}}, nil
}

func (a application) ProcessProposal(_ context.Context, req *abci.RequestProcessProposal) (*abci.ResponseProcessProposal, error) {
	if len(req.Txs) != 2 || a.app.Check(uint64(req.Height), Entry{req.Txs[0], req.Txs[1]}) != nil {
		return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_REJECT}, nil
	}
	return &abci.ResponseProcessProposal{Status: abci.ResponseProcessProposal_ACCEPT}, nil
}

func (application) FinalizeBlock(context.Context, *abci.RequestFinalizeBlock) (*abci.ResponseFinalizeBlock, error) {
	return &abci.ResponseFinalizeBlock{TxResults: results()}, nil
}

func (application) Commit(context.Context) (*abci.ResponseCommit, error) {
	return &abci.ResponseCommit{}, nil
}

// blockStore passes each decided block to the ledger, and keeps only the last commit.
type blockStore struct {
	state.BlockStore
	engine *Engine

	mu   sync.Mutex // guards last
	last *types.Commit
}

func (b *blockStore) SaveBlock(block *types.Block, _ *types.PartSet, seen *types.Commit) {
	proof, err := commit.Prove(block, seen)
	if err == nil {
		err = b.engine.config.App.Commit(Entry{block.Txs[0], block.Txs[1]}, proof)
	}
	if err != nil {
		b.engine.end(err)
		panic(err) // the only way to stop the consensus goroutine, which recovers
	}
	b.engine.skipAbsentProposer(uint64(block.Height) + 1)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.last = seen
}

func (b *blockStore) LoadSeenCommit(height int64) *types.Commit {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.last == nil || b.last.Height != height {
		return nil
	}
	return b.last
}

func (b *blockStore) LoadBlockCommit(height int64) *types.Commit { return b.LoadSeenCommit(height) }

func (b *blockStore) Height() int64 {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.last == nil {
		return 0
	}
	return b.last.Height
}

// Base is zero, which tells the reactor that there are no old blocks to send.
func (*blockStore) Base() int64 { return 0 }

// LoadBlockMeta shows an unchanged application hash, without which consensus would make an empty block.
func (*blockStore) LoadBlockMeta(int64) *types.BlockMeta { return &types.BlockMeta{} }

type stateStore struct {
	state.Store
	group *commit.Group
}

func (s stateStore) LoadValidators(height int64) (*types.ValidatorSet, error) {
	return s.group.Validators(uint64(height)), nil
}

func (stateStore) Save(state.State) error                                             { return nil }
func (stateStore) SaveFinalizeBlockResponse(int64, *abci.ResponseFinalizeBlock) error { return nil }

// cometLogger logs CometBFT's errors for debugging, since most are other voters' faults. The one with which
// the consensus goroutine ends after a panic goes to fail.
type cometLogger struct{ fail context.CancelCauseFunc }

func (cometLogger) Debug(string, ...any)        {}
func (cometLogger) Info(string, ...any)         {}
func (cometLogger) Warn(string, ...any)         {}
func (l cometLogger) With(...any) cmtlog.Logger { return l }

func (l cometLogger) Error(message string, fields ...any) {
	log.Debugw(message, fields...)
	if message == "CONSENSUS FAILURE!!!" && len(fields) > 1 {
		l.fail(errors.New(fmt.Sprint(fields[1])))
	}
}

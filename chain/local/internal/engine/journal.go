package engine

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/crypto"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"
	"github.com/cometbft/cometbft/types"

	"github.com/walrusd/walrusd/chain/local/internal/commit"
	"github.com/walrusd/walrusd/internal/disk"
	"github.com/walrusd/walrusd/internal/failpoint"
	"github.com/walrusd/walrusd/internal/ledgerhook"
)

const (
	journalVersion = 1
	journalPrefix  = "walrusd votes "
	// journalBuffer is how much of the other voters' messages waits in memory before it is written.
	journalBuffer = 1 << 20
)

// turn is a place in the order in which a voter signs at one height.
type turn struct {
	round int32
	kind  cmtproto.SignedMsgType
}

func (t turn) before(other turn) bool {
	order := map[cmtproto.SignedMsgType]int{cmtproto.ProposalType: 0, cmtproto.PrevoteType: 1, cmtproto.PrecommitType: 2}
	return t.round < other.round || t.round == other.round && order[t.kind] < order[other.kind]
}

// progress is how far consensus has come. It never changes.
type progress struct {
	height int64
	round  int32
	// passed is closed when there is a later progress.
	passed chan struct{}
}

// journal is CometBFT's write-ahead log, for one height only. After a crash, replaying it gives the voter back
// its lock, and tells it what it has signed. The file is a line that names the era and the height, and then
// records as in CometBFT's own log. Nothing that the voter has signed leaves it before it is synced here.
//
// Only the consensus goroutine uses a journal, but for progress and precommitted.
type journal struct {
	file  *os.File
	group *commit.Group
	// push sends a message of this voter's to the others.
	push func(*cmtcons.Message)
	// fail is told of a write that has failed.
	fail func(error)

	height int64
	// size is how much of the file is valid, and unwritten is what follows it.
	size      int64
	unwritten bytes.Buffer
	// replay has the records that the file had when it was opened.
	replay []byte
	// signed has the bytes that the voter has signed at this height.
	signed       map[turn][]byte
	precommitted atomic.Uint64

	mu      sync.Mutex // guards reached
	reached progress
}

// openJournal keeps the file's records if they are of that era and height. Earlier ones are of no further use.
func openJournal(path string, group *commit.Group, height uint64, push func(*cmtcons.Message), fail func(error)) (*journal, error) {
	if err := failpoint.Hit(filepath.Dir(path), ledgerhook.OpenJournal); err != nil {
		return nil, err
	}
	stored, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		return nil, err
	}
	var version int
	var chainID string
	var reached uint64
	_, _ = fmt.Sscanf(string(stored[:min(len(stored), 128)]), journalPrefix+"%d %s %d\n", &version, &chainID, &reached) // what is missing stays zero
	if version > journalVersion {
		return nil, fmt.Errorf("%s has format version %d, and this program reads up to version %d: use a newer release", path, version, journalVersion)
	}
	if chainID == group.ChainID && reached > height {
		return nil, fmt.Errorf("it has voted on entry %d, and its ledger is an older copy that ends at %d; it votes again once it has caught up", reached, height-1)
	}
	j := &journal{group: group, push: push, fail: fail, reached: progress{height: int64(height), passed: make(chan struct{})}}
	if j.file, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o600); err != nil {
		return nil, err
	}
	_ = disk.SyncDir(filepath.Dir(path)) // not every file system can
	j.begin(int64(height))
	if records, ok := bytes.CutPrefix(stored, j.unwritten.Bytes()); ok {
		j.replay = records[:j.read(records)]
		j.size = int64(j.unwritten.Len() + len(j.replay))
		j.unwritten.Reset()
		err = errors.Join(j.file.Truncate(j.size), j.file.Sync()) // the votes may be sent now, and may not have been synced
	}
	if err != nil {
		j.close()
		return nil, err
	}
	return j, nil
}

// begin starts a height. The file stays as it is until there is something to write, so an idle voter writes nothing.
func (j *journal) begin(height int64) {
	j.height, j.size, j.signed = height, 0, map[turn][]byte{}
	j.unwritten.Reset()
	fmt.Fprintf(&j.unwritten, "%s%d %s %d\n", journalPrefix, journalVersion, j.group.ChainID, height)
}

// read notes what the voter has signed, and returns the length of the records before the first that is cut short.
func (j *journal) read(records []byte) (valid int) {
	reader := bytes.NewReader(records)
	for decoder := consensus.NewWALDecoder(reader); ; valid = len(records) - reader.Len() {
		record, err := decoder.Decode()
		if err != nil {
			return valid
		}
		j.note(ownMessage(record.Msg))
	}
}

// ownMessage returns the vote, proposal or block part in a record if it is this voter's own, and otherwise nil.
func ownMessage(record consensus.WALMessage) *cmtcons.Message {
	wire, err := consensus.WALToProto(record)
	if info := wire.GetMsgInfo(); err == nil && info != nil && info.PeerID == "" {
		return &info.Msg
	}
	return nil
}

func (j *journal) note(own *cmtcons.Message) {
	if vote := own.GetVote().GetVote(); vote != nil && vote.Height == j.height {
		j.signed[turn{vote.Round, vote.Type}] = types.VoteSignBytes(j.group.ChainID, vote)
		if vote.Type == cmtproto.PrecommitType && len(vote.BlockID.Hash) > 0 {
			j.precommitted.Store(uint64(vote.Height))
		}
	}
	if p := own.GetProposal(); p != nil && p.Proposal.Height == j.height {
		j.signed[turn{p.Proposal.Round, cmtproto.ProposalType}] = types.ProposalSignBytes(j.group.ChainID, &p.Proposal)
	}
}

// Write adds a record, which is on disk by the end of the next WriteSync.
func (j *journal) Write(record consensus.WALMessage) error { return j.add(record, false) }

// WriteSync adds a vote or proposal of this voter's, or the end of a height, which the ledger has stored by then.
func (j *journal) WriteSync(record consensus.WALMessage) error { return j.add(record, true) }

func (j *journal) add(record consensus.WALMessage, sync bool) error {
	switch record := record.(type) {
	case consensus.EndHeightMessage:
		j.begin(record.Height + 1)
		return nil
	case types.EventDataRoundState:
		j.advance(record.Height, record.Round)
		return nil
	}
	err := consensus.NewWALEncoder(&j.unwritten).Encode(&consensus.TimedWALMessage{Time: voteTime(j.height), Msg: record})
	if err == nil && (sync || j.unwritten.Len() > journalBuffer) {
		if err = j.flush(); err != nil {
			j.fail(err)
		}
	}
	if own := ownMessage(record); own != nil && err == nil {
		j.note(own)
		j.push(own)
	}
	return err
}

func (j *journal) flush() error {
	err := failpoint.Hit(filepath.Dir(j.file.Name()), ledgerhook.Commit)
	if err == nil && j.size == 0 {
		err = j.file.Truncate(0)
	}
	if err == nil {
		_, err = j.file.WriteAt(j.unwritten.Bytes(), j.size)
	}
	if err == nil {
		err = j.file.Sync()
	}
	if err == nil {
		j.size += int64(j.unwritten.Len())
		j.unwritten.Reset()
	}
	return err
}

// FlushAndSync is called before the voter signs. It has nothing to do, since WriteSync follows before the signature is used.
func (*journal) FlushAndSync() error { return nil }

// SearchForEndHeight returns the records to replay, when asked for those after the height before the journal's.
func (j *journal) SearchForEndHeight(height int64, _ *consensus.WALSearchOptions) (io.ReadCloser, bool, error) {
	if height >= j.height {
		return nil, false, nil
	}
	return io.NopCloser(bytes.NewReader(j.replay)), true, nil
}

func (*journal) Start() error { return nil }
func (*journal) Stop() error  { return nil }
func (*journal) Wait()        {}

func (j *journal) close() { _ = j.file.Close() } // all that matters has been synced

func (j *journal) advance(height int64, round int32) {
	j.mu.Lock()
	defer j.mu.Unlock()
	if j.reached.height != height || j.reached.round != round {
		close(j.reached.passed)
		j.reached = progress{height, round, make(chan struct{})}
	}
}

func (j *journal) progress() progress {
	j.mu.Lock()
	defer j.mu.Unlock()
	return j.reached
}

// signer is CometBFT's PrivValidator. It signs one thing for each turn, and nothing for a turn that it has passed.
type signer struct {
	key     ed25519.PrivKey
	journal *journal
}

func (s signer) GetPubKey() (crypto.PubKey, error) { return s.key.PubKey(), nil }

func (s signer) SignVote(chainID string, vote *cmtproto.Vote) (err error) {
	vote.Timestamp = voteTime(vote.Height)
	vote.Signature, err = s.sign(vote.Height, turn{vote.Round, vote.Type}, types.VoteSignBytes(chainID, vote))
	return err
}

// SignProposal leaves the time as it is, since consensus would not send a changed one.
func (s signer) SignProposal(chainID string, p *cmtproto.Proposal) (err error) {
	p.Signature, err = s.sign(p.Height, turn{p.Round, cmtproto.ProposalType}, types.ProposalSignBytes(chainID, p))
	return err
}

func (s signer) sign(height int64, at turn, message []byte) ([]byte, error) {
	signed := s.journal.signed
	refused := height != s.journal.height
	if earlier, repeated := signed[at]; repeated {
		refused = refused || !bytes.Equal(earlier, message)
	} else {
		for other := range signed {
			refused = refused || at.before(other)
		}
	}
	if refused {
		return nil, errors.New("this voter has signed something else for that turn, or has passed it")
	}
	signed[at] = message
	return s.key.Sign(message)
}

package engine

import (
	"bytes"
	"flag"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/crypto/ed25519"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	cmtproto "github.com/cometbft/cometbft/proto/tendermint/types"

	"github.com/walrusd/walrusd/chain/local/internal/commit"
)

var record = flag.Bool("record", false, "write the fixture, if it does not exist")

func ok(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open returns a voter's signer after a start at that height.
func open(t testing.TB, path string, height uint64) signer {
	t.Helper()
	key := ed25519.GenPrivKeyFromSecret(nil)
	group, err := commit.NewGroup([32]byte{}, 1, [][]byte{key.PubKey().Bytes()})
	ok(t, err)
	j, err := openJournal(path, group, height, func(*cmtcons.Message) {}, func(error) {})
	ok(t, err)
	t.Cleanup(j.close)
	return signer{key, j}
}

// precommit signs for a block and records that, as consensus does.
func (s signer) precommit(round int32, block byte) error {
	hash := bytes.Repeat([]byte{block}, 32)
	vote := &cmtproto.Vote{
		Type: cmtproto.PrecommitType, Height: s.journal.height, Round: round, ValidatorAddress: s.key.PubKey().Address(),
		BlockID: cmtproto.BlockID{Hash: hash, PartSetHeader: cmtproto.PartSetHeader{Total: 1, Hash: hash}},
	}
	if err := s.SignVote(s.journal.group.ChainID, vote); err != nil {
		return err
	}
	info := &cmtcons.MsgInfo{Msg: cmtcons.Message{Sum: &cmtcons.Message_Vote{Vote: &cmtcons.Vote{Vote: vote}}}}
	message, err := consensus.WALFromProto(&cmtcons.WALMessage{Sum: &cmtcons.WALMessage_MsgInfo{MsgInfo: info}})
	if err != nil {
		return err
	}
	return s.journal.WriteSync(message)
}

// twoVotes returns a journal of height 5 with votes in rounds 1 and 2, and its length after the first.
func twoVotes(t testing.TB) (stored []byte, first int) {
	path := filepath.Join(t.TempDir(), "votes")
	s := open(t, path, 5)
	ok(t, s.precommit(1, 'a'))
	first = int(s.journal.size)
	ok(t, s.precommit(2, 'a'))
	stored, err := os.ReadFile(path)
	ok(t, err)
	return stored, first
}

// The fixture is what twoVotes gave in version 1 of the format.
func TestAJournalOfVersion1IsStillObeyed(t *testing.T) {
	const fixture = "testdata/v1/ledger.votes"
	if _, err := os.Stat(fixture); err != nil && *record {
		stored, _ := twoVotes(t)
		ok(t, os.WriteFile(fixture, stored, 0o600))
	}
	stored, err := os.ReadFile(fixture)
	ok(t, err)
	path := filepath.Join(t.TempDir(), "votes")
	ok(t, os.WriteFile(path, stored, 0o600))
	s := open(t, path, 5)
	if s.precommit(2, 'b') == nil {
		t.Error("it has signed for a second block in one round")
	}
	ok(t, s.precommit(3, 'b'))
}

func TestAVoterNeverContradictsItselfAfterACrash(t *testing.T) {
	stored, first := twoVotes(t)
	path := filepath.Join(t.TempDir(), "votes")
	for length := first; length <= len(stored); length++ {
		ok(t, os.WriteFile(path, stored[:length], 0o600))
		s := open(t, path, 5)
		if s.precommit(1, 'b') == nil || s.precommit(0, 'a') == nil || s.journal.precommitted.Load() != 5 {
			t.Fatalf("with %d of %d bytes it has forgotten its first vote", length, len(stored))
		}
		// A vote that was cut short had not been sent.
		if err := s.precommit(2, 'b'); (err == nil) != (length < len(stored)) {
			t.Fatalf("with %d of %d bytes, another vote in round 2 gives %v", length, len(stored), err)
		}
		if open(t, path, 5).precommit(2, 'c') == nil {
			t.Fatalf("with %d of %d bytes it forgets the vote that follows the cut", length, len(stored))
		}
	}
	ok(t, open(t, path, 5).precommit(2, 'a'))
}

func TestAVoterOnAnOlderLedgerKeepsItsJournal(t *testing.T) {
	stored, _ := twoVotes(t)
	path := filepath.Join(t.TempDir(), "votes")
	ok(t, os.WriteFile(path, stored, 0o600))
	if _, err := openJournal(path, open(t, path, 5).journal.group, 4, nil, nil); err == nil || !strings.Contains(err.Error(), "older copy") {
		t.Fatalf("got %v", err)
	}
	if open(t, path, 5).precommit(2, 'b') == nil {
		t.Fatal("it has forgotten its vote")
	}
}

func TestTheJournalHoldsOneHeight(t *testing.T) {
	s := open(t, filepath.Join(t.TempDir(), "votes"), 10)
	var sizes []int64
	for range 20 {
		ok(t, s.precommit(0, 'a'))
		ok(t, s.journal.WriteSync(consensus.EndHeightMessage{Height: s.journal.height}))
		info, err := s.journal.file.Stat()
		ok(t, err)
		if sizes = append(sizes, info.Size()); info.Size() != sizes[0] {
			t.Fatalf("its sizes were %v", sizes)
		}
	}
}

func TestANewerJournalIsRefusedUntouched(t *testing.T) {
	path, newer := filepath.Join(t.TempDir(), "votes"), []byte(journalPrefix+"2 anything\n")
	ok(t, os.WriteFile(path, newer, 0o600))
	_, err := openJournal(path, &commit.Group{}, 1, nil, nil)
	if after, _ := os.ReadFile(path); err == nil || !strings.Contains(err.Error(), "newer release") || !bytes.Equal(after, newer) {
		t.Fatalf("got %v, and the file has %q", err, after)
	}
}

func FuzzJournal(f *testing.F) {
	stored, _ := twoVotes(f)
	f.Add(stored[bytes.IndexByte(stored, '\n')+1:])
	f.Fuzz(func(t *testing.T, records []byte) {
		j := &journal{group: &commit.Group{}}
		j.begin(5)
		valid := j.read(records)
		if again := j.read(records[:valid]); again != valid {
			t.Fatalf("%d bytes were valid, and then %d of those", valid, again)
		}
	})
}

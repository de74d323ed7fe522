package rules

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

const (
	// AnchorWindow is for how many entries a transaction can be executed after its anchor, the recent height
	// that it names. Its result is stored just as long, so that it is never executed twice.
	AnchorWindow = 16384
	// listExpiredFor is for how many epochs an expired object is still listed.
	listExpiredFor = 3
	// sweepLimit bounds the objects, and the results, that one entry drops.
	sweepLimit = 256
)

// Machine executes entries. It caches, decoded, the records that do not grow with the number of blobs. If an
// entry is not committed the cache is wrong, and the caller must Load a new Machine.
type Machine struct {
	net    *Network
	system *pb.System
	usage  *pb.Usage
	nodes  map[string]*pb.Node // by node ID

	previous, current, next *pb.Committee

	// roster is derived from nodes and committees, and nil after they change.
	roster *roster
	// backlog says that expired objects may be waiting to be dropped.
	backlog bool
}

// Load reads the machine from a state, which is empty before the first entry.
func Load(net *Network, r Reader) *Machine {
	m := &Machine{net: net, system: &pb.System{}, usage: &pb.Usage{}, nodes: map[string]*pb.Node{}}
	load(r, tableSystem.key(), m.system)
	load(r, tableUsage.key(), m.usage)
	for key, value := range r.From(tableNode.key()) {
		if table(key[0]) != tableNode {
			break
		}
		node := &pb.Node{}
		decode(value, node)
		m.nodes[string(node.Id)] = node
	}
	committee := func(epoch uint32) *pb.Committee {
		if c := new(pb.Committee); load(r, tableCommittee.key(be32(epoch)), c) {
			return c
		}
		return nil
	}
	epoch := m.system.Epoch
	m.previous, m.current, m.next = committee(epoch-1), committee(epoch), committee(epoch+1)
	m.backlog = len(m.expired(r, 1)) > 0
	return m
}

// Step is the execution of one entry.
type Step struct {
	*Machine
	// Running, if set, says which nodes this one can see. It changes only the wording of refusals.
	Running func(peer.ID) bool

	// Observe, if set, is told the outcome of each transaction that is logged.
	Observe func(*Transaction, Outcome)
	// Takeover is the Takeover transaction that this entry consists of, if it does. No other entry can have one.
	Takeover []byte

	store  Store
	height uint64
	time   int64

	// cause is the digest of the transaction or timer step under way, and sequence counts its events.
	cause    []byte
	sequence uint64
	events   []*pb.Event
}

// Begin starts the entry of that height, at its proposer's time, and runs the epoch timer. If IsDue is false
// for that time, it changes nothing.
func (m *Machine) Begin(store Store, height uint64, time int64) *Step {
	cause := Hash("timer", m.net.ID[:], be64(height))
	s := &Step{Machine: m, store: store, height: height, time: time, cause: cause[:]}
	if height == 1 {
		return s
	}
	if setBack := m.setBackAt(time); setBack != m.system.SetBack {
		m.system.SetBack = setBack
		s.saveSystem()
	}
	if m.next == nil && time >= m.timer() {
		s.selectCommittee()
	}
	if time >= m.timer() {
		if slices.ContainsFunc(m.next.Seats, m.retired) {
			s.selectCommittee()
		}
		if m.system.SetBack != 0 { // the clock has stayed set back for a whole epoch, so take it as right
			m.system.EpochStart, m.system.SetBack = m.system.SetBack, 0
		}
		s.startChange()
	}
	return s
}

// Outcome is what Execute made of a transaction.
type Outcome struct {
	// Logged says that the transaction belongs in the entry. It is false, and nothing has changed, for one
	// that was executed before, is stale, is not authorized or is stopped by checkRulesInForce, and for
	// a redemption that would change nothing.
	Logged bool
	// Result is nil for a transaction that never was logged.
	Result *pb.Result
	Err    error
}

// Screen returns what Execute would make of a transaction in the entry of that height, without executing it:
// only Logged, if it would be executed.
func (m *Machine) Screen(store Store, height uint64, tx *Transaction) Outcome {
	return (&Step{Machine: m, store: store, height: height}).screen(tx)
}

func resultKey(tx *Transaction) []byte { return tableResult.key(be64(tx.Anchor), tx.Digest[:]) }

func (s *Step) screen(tx *Transaction) Outcome {
	if result := new(pb.Result); load(s.store, resultKey(tx), result) {
		return Outcome{Result: result, Err: ErrorOf(result.Code, "")}
	}
	if s.redeems(tx) && s.needsNoInvitation(tx) {
		return Outcome{}
	}
	since, err := s.authorize(tx)
	if err != nil && !s.endsOwnKeeping(tx) {
		return Outcome{Err: err}
	}
	if outcome, stopped := s.checkRulesInForce(tx); stopped {
		return outcome
	}
	if tx.Keep != nil || tx.Administer != nil || tx.ChangeAttributes != nil {
		since = max(since, s.system.RulesSince)
	}
	// A transaction anchored before since may have been refused then without being logged, and must not run now.
	if tx.Anchor < since || tx.Anchor >= s.height || s.height-tx.Anchor > AnchorWindow {
		return Outcome{Err: fmt.Errorf("%w: it is %d, and the ledger is at %d; sign it anew", ErrStale, tx.Anchor, s.height-1)}
	}
	if takeover := tx.Administer.GetTakeover(); takeover != nil {
		if err := s.checkTakeover(tx, takeover); err != nil {
			return Outcome{Err: err}
		}
	}
	return Outcome{Logged: true}
}

// Execute runs a transaction. One that the rules refuse is logged too, so that nobody can replay it later,
// when it would pass.
func (s *Step) Execute(tx *Transaction) Outcome {
	if outcome := s.screen(tx); !outcome.Logged {
		return outcome
	}
	s.cause, s.sequence = tx.Digest[:], 0
	object, err := s.dispatch(tx)
	// Store the error's code but not its text, which may differ between releases and would change the state's digest.
	result := &pb.Result{Height: s.height, Code: CodeOf(err), Object: object, Epoch: s.system.Epoch}
	if revoke := tx.GetRevoke(); revoke != nil && err == nil {
		result.More = len(s.revocable(revoke.Account, 1)) > 0
	}
	s.store.Put(resultKey(tx), Encode(result))
	outcome := Outcome{Logged: true, Result: result, Err: err}
	if s.Observe != nil {
		s.Observe(tx, outcome)
	}
	return outcome
}

// dispatch executes a transaction's call. There is no rollback, so each call must make all its checks before
// its first change.
func (s *Step) dispatch(tx *Transaction) (*pb.Object, error) {
	switch {
	case s.redeems(tx):
		return nil, s.redeem(tx)
	case tx.Keep != nil:
		return s.keep(tx.Sender, tx.Keep)
	case tx.ChangeAttributes != nil:
		return nil, s.changeAttributes(tx.Sender, tx.ChangeAttributes)
	case tx.Administer != nil:
		return nil, s.administer(tx.Sender, tx.Administer)
	case tx.Upgrade != nil:
		s.setRules(tx.Upgrade.Rules)
		s.emit(&pb.Event{Kind: pb.Event_STATE_CHANGED})
		return nil, nil
	}
	switch call := tx.Call.(type) {
	case *pb.Transaction_Reserve:
		return s.reserve(tx.Sender, call.Reserve)
	case *pb.Transaction_Register:
		return s.register(tx.Sender, call.Register)
	case *pb.Transaction_Certify:
		return s.certify(tx.Sender, call.Certify)
	case *pb.Transaction_Extend:
		return s.extend(tx.Sender, call.Extend)
	case *pb.Transaction_Delete:
		return s.delete(tx.Sender, call.Delete)
	case *pb.Transaction_Transfer:
		return s.transfer(tx.Sender, call.Transfer)
	case *pb.Transaction_Invalidate:
		return nil, s.invalidate(call.Invalidate)
	case *pb.Transaction_Announce:
		s.announce(tx.Node)
		return nil, nil
	case *pb.Transaction_SyncDone:
		return nil, s.syncDone(call.SyncDone)
	case *pb.Transaction_Admit:
		return nil, s.admit(call.Admit)
	case *pb.Transaction_Retire:
		return nil, s.retire(call.Retire)
	case *pb.Transaction_Allow:
		s.allow(call.Allow.Account)
		return nil, nil
	case *pb.Transaction_Revoke:
		return nil, s.revoke(call.Revoke.Account)
	case *pb.Transaction_AdvanceEpoch:
		return nil, s.advanceEpoch()
	}
	return nil, ErrMalformed
}

// authorize returns the height from which the sender has had the right to make the call.
func (s *Step) authorize(tx *Transaction) (since uint64, err error) {
	if tx.Administer.GetElect() != nil {
		return s.authorizeBallot(tx)
	}
	if s.redeems(tx) {
		return 0, s.authorizeRedemption(tx)
	}
	administrative := tx.Upgrade != nil || tx.Administer != nil
	switch call := tx.Call.(type) {
	case *pb.Transaction_Announce:
		return 0, nil
	case *pb.Transaction_SyncDone:
		node := s.node(call.SyncDone.PeerId)
		if node == nil || node.Admitted == 0 || !bytes.Equal(node.Profile.Account, tx.Sender) {
			return 0, fmt.Errorf("%w: account %s does not speak for an admitted node", chain.ErrNotMember, tx.From)
		}
		return node.Admitted, nil
	case *pb.Transaction_Admit, *pb.Transaction_Retire, *pb.Transaction_Allow, *pb.Transaction_Revoke, *pb.Transaction_AdvanceEpoch:
		administrative = true
	}
	if a := s.administrator(tx.Sender); a != nil {
		return a.Since, nil
	}
	if administrative {
		return 0, s.notAdministrator(tx.From)
	}
	if height := s.store.Get(tableAllowed.key(tx.Sender)); height != nil {
		return binary.BigEndian.Uint64(height), nil
	}
	// The account of a revoked node may still report invalid blobs, which uses no storage.
	if tx.GetInvalidate() == nil && s.store.Get(tableRevoked.key(tx.Sender)) != nil {
		return 0, fmt.Errorf("%w: an administrator has revoked this account's right to write; `walrus allow %s` gives it back", chain.ErrNotAllowed, tx.From)
	}
	since = math.MaxUint64
	for _, node := range s.nodes {
		if bytes.Equal(node.Profile.Account, tx.Sender) && !node.ShutOut && s.isActiveOrMember(node) {
			since = min(since, node.Admitted)
		}
	}
	if since == math.MaxUint64 {
		return 0, fmt.Errorf("%w: this account may not write to the network; ask its founder, or another administrator, to run `walrus allow %s`", chain.ErrNotAllowed, tx.From)
	}
	return since, nil
}

// Replay executes the transactions of an entry that a voter has made.
func (s *Step) Replay(transactions [][]byte) error {
	if s.height == 1 {
		return s.found(transactions)
	}
	for _, raw := range transactions {
		tx, err := s.net.ParseTransaction(raw)
		if err != nil {
			return err
		}
		if outcome := s.Execute(tx); !outcome.Logged {
			return errors.Join(fmt.Errorf("transaction %s should not have been logged", tx.Digest), outcome.Err)
		}
	}
	return nil
}

// Finish gives invited nodes their shards, selects the voters, drops expired invitations and up to sweepLimit
// each of old results and long-expired objects, and returns the entry's events.
func (s *Step) Finish() *pb.Events {
	s.dropInvitations(s.hasExpired)
	s.seatInvited()
	s.selectVoters()
	if s.height > AnchorWindow {
		for _, key := range keysBelow(s.store, tableResult, be64(s.height-AnchorWindow), sweepLimit) {
			s.store.Delete(key)
		}
	}
	expired := s.expired(s.store, sweepLimit)
	for _, key := range expired {
		s.destroy(indexed(s.store, key))
	}
	s.backlog = len(expired) == sweepLimit
	return &pb.Events{Events: s.events}
}

func (m *Machine) expired(r Reader, limit int) [][]byte {
	if m.system.Epoch <= listExpiredFor {
		return nil
	}
	return keysBelow(r, tableExpiry, be32(m.system.Epoch-listExpiredFor), limit)
}

func (s *Step) emit(e *pb.Event) {
	e.Transaction, e.Sequence = s.cause, s.sequence
	if e.Epoch == 0 {
		e.Epoch = s.system.Epoch
	}
	s.sequence++
	s.events = append(s.events, e)
}

func (s *Step) saveSystem() { s.store.Put(tableSystem.key(), Encode(s.system)) }

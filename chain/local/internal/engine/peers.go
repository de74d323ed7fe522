package engine

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cometbft/cometbft/consensus"
	"github.com/cometbft/cometbft/p2p"
	cmtcons "github.com/cometbft/cometbft/proto/tendermint/consensus"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain/local/internal/pb"
	"github.com/walrusd/walrusd/internal/frame"
)

const (
	// maxFrame is above the size of a block part, which is 64 KiB.
	maxFrame = 128 << 10
	// sendQueue is how many frames may wait for a voter.
	sendQueue = 1024
	// earlyWait is how long a message waits that consensus would drop for being one step ahead of this voter.
	earlyWait = 250 * time.Millisecond
	// bytesPerHeight is how much one voter may add to the journal at one height.
	bytesPerHeight = 16 << 20
	// The pause before a voter is dialled again doubles from firstRedial to lastRedial.
	firstRedial, lastRedial = 20 * time.Millisecond, time.Second
)

// peers is the streams to the other voters, one for each, opened by the one with the lower peer ID. To the
// reactor it is CometBFT's switch.
type peers struct {
	p2p.Switcher
	engine *Engine

	mu        sync.Mutex // guards connected, and the counts of sent bytes
	connected map[peer.ID]*voter
	// sent has the bytes that each voter has added to the journal at sentHeight.
	sent       map[peer.ID]int
	sentHeight int64
}

func newPeers(e *Engine) *peers { return &peers{engine: e, connected: map[peer.ID]*voter{}} }

// has reports whether a voter is this one, or connected.
func (p *peers) has(id peer.ID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return id == p.engine.config.Self || p.connected[id] != nil
}

func (p *peers) keepDialling(id peer.ID) {
	life := p.engine.life
	for pause := firstRedial; life.Err() == nil; pause = min(2*pause, lastRedial) {
		if stream, err := p.engine.config.Open(life, id); err == nil && p.serve(id, stream) {
			pause = firstRedial
		}
		select {
		case <-time.After(pause):
		case <-life.Done():
		}
	}
}

// serve exchanges messages with a voter until the stream ends, and reports whether the voter was of this era.
func (p *peers) serve(id peer.ID, stream frame.Stream) bool {
	config := p.engine.config
	v := &voter{id: id, queue: make(chan *pb.VoterMessage, sendQueue)}
	v.life, v.end = context.WithCancelCause(p.engine.life)
	defer v.end(nil)
	conn, hello := frame.New(v.life, stream, config.PeerTimeout), &pb.VoterMessage{}
	defer conn.Reset()
	if conn.Send(&pb.VoterMessage{Chain: config.Group.ChainID}) != nil || conn.Receive(hello, maxFrame) != nil || hello.Chain != config.Group.ChainID {
		return false
	}
	p.engine.reactor.InitPeer(v)
	p.add(v)
	defer p.remove(v)
	p.engine.reactor.AddPeer(v)
	// Nothing waits for this goroutine: the reactor blocks for good if consensus ends with its queue full.
	go func() { v.end(p.receive(v, conn)) }()

	var err error
	for _, transaction := range config.App.Pending() {
		if err == nil {
			err = conn.Send(&pb.VoterMessage{Transaction: transaction})
		}
	}
	heartbeat := time.NewTicker(config.PeerTimeout / 4)
	defer heartbeat.Stop()
	for err == nil {
		select {
		case message := <-v.queue:
			err = conn.Send(message)
		case <-heartbeat.C:
			err = conn.Send(&pb.VoterMessage{})
		case <-v.life.Done():
			err = context.Cause(v.life)
		}
	}
	log.Debugw("the stream to a voter has ended", "peer", id, "error", err)
	return true
}

func (p *peers) add(v *voter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if old := p.connected[v.id]; old != nil {
		old.end(errors.New("it has opened another"))
	}
	p.connected[v.id] = v
}

func (p *peers) remove(v *voter) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.connected[v.id] == v {
		delete(p.connected, v.id)
	}
}

func (p *peers) receive(v *voter, conn *frame.Conn) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("its message made consensus panic: %v", cause)
		}
	}()
	for {
		received := &pb.VoterMessage{}
		if err := conn.Receive(received, maxFrame); err != nil {
			return err
		}
		if len(received.Transaction) > 0 {
			p.engine.config.App.Receive(v.id, received.Transaction)
		}
		if len(received.Consensus) == 0 {
			continue
		}
		var wrapped cmtcons.Message
		if err := wrapped.Unmarshal(received.Consensus); err != nil {
			return err
		}
		message, err := wrapped.Unwrap()
		if err != nil {
			return err
		}
		if p.admit(v, &wrapped, len(received.Consensus)) {
			p.engine.reactor.Receive(p2p.Envelope{Src: v, ChannelID: byte(received.Channel), Message: message})
		}
	}
}

// admit reports whether a message goes to the reactor. A faster voter's proposal or vote may arrive just
// before this one has reached its height or round, so admit waits a moment for that.
func (p *peers) admit(v *voter, m *cmtcons.Message, size int) bool {
	var height int64
	var round int32
	switch {
	case m.GetVote() != nil:
		height = m.GetVote().GetVote().GetHeight() // consensus keeps the votes of later rounds
	case m.GetProposal() != nil:
		height, round = m.GetProposal().Proposal.Height, m.GetProposal().Proposal.Round
	case m.GetBlockPart() != nil:
		height = m.GetBlockPart().Height // it follows its proposal
	default:
		return true
	}
	at := p.engine.journal.progress()
	for limit := time.After(earlyWait); height == at.height+1 || height == at.height && round > at.round; at = p.engine.journal.progress() {
		select {
		case <-at.passed:
		case <-limit:
			height = 0
		case <-v.life.Done():
			return false
		}
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.sent == nil || p.sentHeight < at.height {
		p.sent, p.sentHeight = map[peer.ID]int{}, at.height
	}
	p.sent[v.id] = min(p.sent[v.id]+size, bytesPerHeight)
	return p.sent[v.id] < bytesPerHeight
}

// push sends this voter's own proposal or vote at once. The reactor would send it only at its next poll.
func (p *peers) push(own *cmtcons.Message) {
	channel := consensus.DataChannel
	if own.GetVote() != nil {
		channel = consensus.VoteChannel
	}
	p.sendAll(encode(channel, own))
}

func (p *peers) sendAll(message *pb.VoterMessage) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, v := range p.connected {
		v.send(message)
	}
}

func encode(channel byte, message *cmtcons.Message) *pb.VoterMessage {
	raw, _ := message.Marshal() // fails only for a time out of range, and the frame is then a heartbeat
	return &pb.VoterMessage{Channel: uint32(channel), Consensus: raw}
}

func encodeEnvelope(e p2p.Envelope) *pb.VoterMessage {
	return encode(e.ChannelID, e.Message.(p2p.Wrapper).Wrap().(*cmtcons.Message))
}

func (p *peers) BroadcastAsync(e p2p.Envelope) { p.sendAll(encodeEnvelope(e)) }
func (p *peers) TryBroadcast(e p2p.Envelope)   { p.sendAll(encodeEnvelope(e)) }

// Peers is empty. The reactor uses it only to rate peers for an address book.
func (*peers) Peers() p2p.IPeerSet { return p2p.NewPeerSet() }

func (*peers) StopPeerForError(v p2p.Peer, reason any) { v.(*voter).end(fmt.Errorf("%v", reason)) }

// voter is one stream, as the reactor's peer.
type voter struct {
	p2p.Peer
	id     peer.ID
	queue  chan *pb.VoterMessage
	values sync.Map
	life   context.Context
	end    context.CancelCauseFunc
}

// send ends the stream if its queue is full, so that the reactor starts afresh with that voter.
func (v *voter) send(message *pb.VoterMessage) bool {
	select {
	case v.queue <- message:
		return true
	default:
		v.end(errors.New("it does not keep up"))
		return false
	}
}

func (v *voter) ID() p2p.ID                  { return p2p.ID(v.id.String()) }
func (v *voter) String() string              { return v.id.String() }
func (v *voter) IsRunning() bool             { return v.life.Err() == nil }
func (v *voter) Send(e p2p.Envelope) bool    { return v.send(encodeEnvelope(e)) }
func (v *voter) TrySend(e p2p.Envelope) bool { return v.Send(e) }
func (v *voter) Set(key string, value any)   { v.values.Store(key, value) }

func (v *voter) Get(key string) any {
	value, _ := v.values.Load(key)
	return value
}

package p2p

import (
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	pubsubpb "github.com/libp2p/go-libp2p-pubsub/pb"
	"github.com/libp2p/go-libp2p/core/host"
	"github.com/libp2p/go-libp2p/core/network"
	"github.com/libp2p/go-libp2p/core/peer"
	"github.com/libp2p/go-libp2p/core/protocol"
)

const (
	maxGossipMessage = 64 << 10
	gossipQueue      = 256
	gossipConns      = 8 // how many members the host stays connected to
	memberScore      = 20
	maxColocated     = 16 // with more strangers' connections from one IP address, they are kept out of the mesh
)

// PubSub returns the host's gossipsub router, which starts on first use and
// ends with the host. Messages have no author or signature, and are identified
// by their topic and content, so validators must check them in full.
//
// Only the topics named here can be joined. Peers' subscriptions to any other
// are forgotten, so name them all in the first call.
func (h *Host) PubSub(topics ...string) (*pubsub.PubSub, error) {
	for _, topic := range topics {
		h.topics.known.Store(topic, nil)
	}
	return h.gossip()
}

// topicFilter keeps the router from remembering every name that a peer makes up.
type topicFilter struct{ known sync.Map }

func (f *topicFilter) CanSubscribe(topic string) bool {
	_, ok := f.known.Load(topic)
	return ok
}

func (f *topicFilter) FilterIncomingSubscriptions(_ peer.ID, subs []*pubsubpb.RPC_SubOpts) ([]*pubsubpb.RPC_SubOpts, error) {
	return pubsub.FilterSubscriptions(subs, f.CanSubscribe), nil
}

// TopicScore returns score parameters for a topic with few messages: silence
// costs a peer nothing, and four invalid messages get it ignored for some minutes.
// Pass them to the topic's SetScoreParams.
func TopicScore() *pubsub.TopicScoreParams {
	return &pubsub.TopicScoreParams{
		TopicWeight:                    1,
		TimeInMeshWeight:               0.1,
		TimeInMeshQuantum:              time.Minute,
		TimeInMeshCap:                  50,
		FirstMessageDeliveriesWeight:   0.5,
		FirstMessageDeliveriesDecay:    pubsub.ScoreParameterDecay(time.Hour),
		FirstMessageDeliveriesCap:      20,
		InvalidMessageDeliveriesWeight: -10,
		InvalidMessageDeliveriesDecay:  pubsub.ScoreParameterDecay(time.Hour),
	}
}

func (h *Host) startGossip() (*pubsub.PubSub, error) {
	if !h.spawn(h.keepMembersConnected) {
		return nil, errors.New("starting gossip: the host is closed")
	}
	return pubsub.NewGossipSub(h.ctx, gossipHost{h.Host, h.limits.IsMember},
		pubsub.WithLogger(libraryLogger("pubsub")),
		pubsub.WithMessageSignaturePolicy(pubsub.StrictNoSign),
		pubsub.WithNoAuthor(),
		pubsub.WithSubscriptionFilter(&h.topics),
		pubsub.WithMessageIdFn(messageID),
		pubsub.WithMaxMessageSize(maxGossipMessage),
		pubsub.WithPeerOutboundQueueSize(gossipQueue),
		pubsub.WithValidateQueueSize(gossipQueue),
		pubsub.WithValidateThrottle(gossipQueue),
		// Send the host's own messages to all subscribers, since a mesh takes a heartbeat to form.
		pubsub.WithFloodPublish(true),
		pubsub.WithPeerScore(&pubsub.PeerScoreParams{
			Topics:                    map[string]*pubsub.TopicScoreParams{},
			TopicScoreCap:             15,
			AppSpecificScore:          h.appScore,
			AppSpecificWeight:         1,
			BehaviourPenaltyWeight:    -1,
			BehaviourPenaltyThreshold: 10,
			BehaviourPenaltyDecay:     pubsub.ScoreParameterDecay(10 * time.Minute),
			DecayInterval:             pubsub.DefaultDecayInterval,
			DecayToZero:               pubsub.DefaultDecayToZero,
			RetainScore:               10 * time.Minute,
		}, &pubsub.PeerScoreThresholds{
			GossipThreshold:             -20,
			PublishThreshold:            -50,
			GraylistThreshold:           -100,
			AcceptPXThreshold:           100,
			OpportunisticGraftThreshold: memberScore / 2,
		}))
}

// gossipHost is the host that the router is given. The router reopens a broken stream after a pause,
// and if the peer has hung up meanwhile, libp2p would dial whatever it has listed in identify.
type gossipHost struct {
	host.Host
	isMember func(peer.ID) bool
}

func (g gossipHost) NewStream(ctx context.Context, p peer.ID, protos ...protocol.ID) (network.Stream, error) {
	if !g.isMember(p) {
		ctx = network.WithNoDial(ctx, "gossip dials only members")
	}
	return g.Host.NewStream(ctx, p, protos...)
}

// appScore is gossipsub's application-specific score: a bonus for members, and a penalty for many
// strangers at one IP address. Gossipsub's own colocation penalty would hit members too.
func (h *Host) appScore(p peer.ID) float64 {
	switch {
	case h.limits.IsMember(p):
		return memberScore
	case h.limits.Colocated(p) > maxColocated:
		return -16
	}
	return 0
}

func messageID(m *pubsubpb.Message) string {
	sum := sha256.New()
	sum.Write([]byte(m.GetTopic()))
	sum.Write([]byte{0})
	sum.Write(m.GetData())
	return string(sum.Sum(nil))
}

// keepMembersConnected keeps connections to a few random members, for gossip to run over.
func (h *Host) keepMembersConnected() {
	const shortest, longest = time.Second, 10 * time.Second
	for wait := shortest; ; wait = min(2*wait, longest) {
		members := h.memberIDs()
		absent := slices.DeleteFunc(slices.Clone(members), func(p peer.ID) bool { return h.bestConn(p) != nil })
		missing := gossipConns - (len(members) - len(absent))
		if missing <= 0 && len(absent) > 0 && wait == longest && rand.N(6) == 0 && len(members)-len(absent) < 2*gossipConns {
			missing = 1 // or the halves of a healed partition, each with enough connections, would never rejoin
		}
		var dials sync.WaitGroup
		for _, p := range first(shuffled(absent), missing) {
			dials.Go(func() {
				ctx, cancel := context.WithTimeout(h.ctx, longest)
				defer cancel()
				if _, err := h.connect(ctx, p); err != nil {
					log.Debugw("no link to a member", "err", err)
				}
			})
		}
		dials.Wait()
		select {
		case <-h.ctx.Done():
			return
		case <-h.redialMembers:
			wait = shortest / 2
		case <-time.After(wait):
		}
	}
}

package protocols

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

const (
	validationTimeout = 5 * time.Second
	// validations is how many messages of a topic are checked at once. More are dropped.
	validations = 16
	// subscriptionQueue is how many checked messages of a topic may wait.
	subscriptionQueue = 256
)

// CertificateTopic returns the topic on which a network's certificates travel.
func CertificateTopic(network chain.NetworkID) string {
	return "/walrus/poa/1/" + network.String()
}

// InconsistencyTopic returns the topic on which a network's attestations travel.
func InconsistencyTopic(network chain.NetworkID) string {
	return "/walrus/inconsistency/1/" + network.String()
}

// GossipConfig connects the topics to a node. The callbacks get only messages
// whose signatures are good, the node's own among them, and must not block.
type GossipConfig struct {
	Network chain.NetworkID
	// Committee returns the committee of an epoch, or nil if it is not known.
	Committee     func(chain.Epoch) *chain.Committee
	OnCertificate func(chain.Confirmation)
	OnAttestation func(Attestation)
}

// Gossip is a node's subscription to the two topics.
type Gossip struct {
	certificates, attestations *pubsub.Topic

	cancel  context.CancelFunc
	leave   []func()
	readers sync.WaitGroup
}

// errUnknownEpoch makes a message be ignored with no penalty, since this node may be behind.
var errUnknownEpoch = errors.New("the committee of its epoch is not known here")

// JoinGossip subscribes to both topics.
func JoinGossip(host *p2p.Host, config GossipConfig) (*Gossip, error) {
	ps, err := host.PubSub(CertificateTopic(config.Network), InconsistencyTopic(config.Network))
	if err != nil {
		return nil, fmt.Errorf("join gossip: %w", err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	g := &Gossip{cancel: cancel}
	g.certificates, err = join(ctx, g, ps, CertificateTopic(config.Network), config.checkCertificate, config.OnCertificate)
	if err == nil {
		g.attestations, err = join(ctx, g, ps, InconsistencyTopic(config.Network), config.checkAttestation, config.OnAttestation)
	}
	if err != nil {
		g.Close()
		return nil, fmt.Errorf("join gossip: %w", err)
	}
	return g, nil
}

func join[T any](ctx context.Context, g *Gossip, ps *pubsub.PubSub, name string, check func([]byte) (T, error), deliver func(T)) (*pubsub.Topic, error) {
	validate := func(_ context.Context, from peer.ID, m *pubsub.Message) pubsub.ValidationResult {
		value, err := check(m.GetData())
		if errors.Is(err, errUnknownEpoch) {
			return pubsub.ValidationIgnore
		} else if err != nil {
			log.Debugf("%s sent a bad message on %s: %v", from, name, err)
			return pubsub.ValidationReject
		}
		m.ValidatorData = value
		return pubsub.ValidationAccept
	}
	err := ps.RegisterTopicValidator(name, validate, pubsub.WithValidatorTimeout(validationTimeout), pubsub.WithValidatorConcurrency(validations))
	if err != nil {
		return nil, err
	}
	g.leave = append(g.leave, func() { _ = ps.UnregisterTopicValidator(name) })
	topic, err := ps.Join(name)
	if err != nil {
		return nil, err
	}
	g.leave = append(g.leave, func() { _ = topic.Close() })
	if err := topic.SetScoreParams(p2p.TopicScore()); err != nil {
		return nil, err
	}
	subscription, err := topic.Subscribe(pubsub.WithBufferSize(subscriptionQueue))
	if err != nil {
		return nil, err
	}
	g.leave = append(g.leave, subscription.Cancel)
	g.readers.Go(func() {
		for {
			m, err := subscription.Next(ctx)
			if err != nil {
				return
			}
			if value, ok := m.ValidatorData.(T); ok {
				deliver(value)
			}
		}
	})
	return topic, nil
}

// decodeCanonical accepts only the canonical encoding of a message. A message's ID is a hash of its
// bytes, so anyone could otherwise flood the topic with padded copies of one valid message.
func decodeCanonical(data []byte, m proto.Message) error {
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(data, m); err != nil {
		return err
	}
	if again, err := proto.Marshal(m); err != nil || string(again) != string(data) {
		return errors.New("the message is not in its canonical encoding")
	}
	return nil
}

func (c GossipConfig) checkCertificate(data []byte) (chain.Confirmation, error) {
	var m pb.Certificate
	if err := decodeCanonical(data, &m); err != nil {
		return chain.Confirmation{}, err
	}
	certificate, err := certificateFromWire(&m)
	if err != nil {
		return chain.Confirmation{}, err
	}
	confirmation, err := chain.ParseConfirmation(certificate.Message)
	if err != nil {
		return confirmation, err
	}
	committee := c.Committee(confirmation.Epoch)
	if committee == nil {
		return confirmation, errUnknownEpoch
	}
	return confirmation, committee.Verify(certificate, chain.Quorum(committee.Shards))
}

func (c GossipConfig) checkAttestation(data []byte) (Attestation, error) {
	var m pb.Attestation
	if err := decodeCanonical(data, &m); err != nil {
		return Attestation{}, err
	}
	a, err := attestationFromWire(m.GetSigned())
	if err != nil {
		return a, err
	}
	committee := c.Committee(a.Epoch)
	if committee == nil {
		return a, errUnknownEpoch
	}
	if m.GetMember() >= uint32(len(committee.Members)) {
		return a, fmt.Errorf("there is no member %d", m.GetMember())
	}
	a.Member = int(m.GetMember())
	if !committee.Members[a.Member].Key.Verify(a.Bytes(), a.Signature) {
		return a, errors.New("the signature is not that member's")
	}
	return a, nil
}

// PublishCertificate gossips a certificate. Delivery is best effort.
func (g *Gossip) PublishCertificate(ctx context.Context, c chain.Certificate) error {
	return publish(ctx, g.certificates, certificateToWire(c))
}

// PublishAttestation gossips an attestation. Delivery is best effort.
func (g *Gossip) PublishAttestation(ctx context.Context, a Attestation) error {
	return publish(ctx, g.attestations, &pb.Attestation{Signed: signedAttestation(a), Member: uint32(a.Member)})
}

func publish(ctx context.Context, topic *pubsub.Topic, m proto.Message) error {
	data, err := proto.Marshal(m)
	if err != nil {
		return err
	}
	return topic.Publish(ctx, data)
}

// Close leaves the topics. No callback runs after it returns.
func (g *Gossip) Close() {
	g.cancel()
	g.readers.Wait()
	for i := len(g.leave) - 1; i >= 0; i-- {
		g.leave[i]()
	}
	g.leave = nil
}

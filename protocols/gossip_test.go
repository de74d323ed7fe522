package protocols

import (
	"context"
	"errors"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/p2p"
	"github.com/walrusd/walrusd/protocols/internal/pb"
)

// signers is a committee of epoch 1: four members of one shard each.
type signers struct {
	chain.Committee
	keys []*chain.SecretKey
}

func newSigners() *signers {
	s := &signers{Committee: chain.Committee{Epoch: 1, Shards: 4}}
	for i := range 4 {
		s.keys = append(s.keys, chain.NewSecretKey([32]byte{byte(i + 1)}))
		s.Members = append(s.Members, chain.Member{Key: s.keys[i].Public(), Shards: codec.ShardRange(i, i+1)})
	}
	return s
}

func (s *signers) config() GossipConfig {
	return GossipConfig{
		Network: testNetwork, OnCertificate: func(chain.Confirmation) {}, OnAttestation: func(Attestation) {},
		Committee: func(epoch chain.Epoch) *chain.Committee {
			if epoch == 1 {
				return &s.Committee
			}
			return nil
		},
	}
}

func (s *signers) certificate(t testing.TB, c chain.Confirmation, count int) chain.Certificate {
	signatures := map[int]chain.Signature{}
	for i := range count {
		signatures[i] = s.keys[i].Sign(c.Bytes())
	}
	certificate, err := s.Aggregate(c.Bytes(), signatures)
	check(t, err)
	return certificate
}

func (s *signers) attestation(id codec.BlobID, signer, claimed int) Attestation {
	a := Attestation{Attestation: chain.Attestation{Epoch: 1, BlobID: id}, Member: claimed}
	a.Signature = s.keys[signer].Sign(a.Bytes())
	return a
}

func marshal(m proto.Message) []byte {
	data, _ := proto.Marshal(m)
	return data
}

func marshalAttestation(a Attestation) []byte {
	return marshal(&pb.Attestation{Signed: signedAttestation(a), Member: uint32(a.Member)})
}

func TestValidatorsCheckSignaturesAgainstTheCommittee(t *testing.T) {
	s := newSigners()
	config, c := s.config(), chain.Confirmation{Epoch: 1, BlobID: codec.BlobID{1}}
	good, forged := s.certificate(t, c, 3), s.certificate(t, c, 2)
	forged.Signers = good.Signers
	if got, err := config.checkCertificate(marshal(certificateToWire(good))); err != nil || got != c {
		t.Fatalf("a good certificate gave %+v, %v", got, err)
	}
	for name, data := range map[string][]byte{
		"underweight": marshal(certificateToWire(s.certificate(t, c, 2))),
		"forged":      marshal(certificateToWire(forged)),
		"padded":      append(marshal(certificateToWire(good)), 15<<3, 1),
		"noise":       {1, 2, 3},
	} {
		if _, err := config.checkCertificate(data); err == nil || errors.Is(err, errUnknownEpoch) {
			t.Errorf("a certificate that is %s gave %v", name, err)
		}
	}
	c.Epoch = 2
	if _, err := config.checkCertificate(marshal(certificateToWire(s.certificate(t, c, 3)))); !errors.Is(err, errUnknownEpoch) {
		t.Errorf("a certificate of a later epoch gave %v", err)
	}

	for claimed, wantGood := range map[int]bool{2: true, 1: false, 4: false} {
		if _, err := config.checkAttestation(marshalAttestation(s.attestation(c.BlobID, 2, claimed))); (err == nil) != wantGood {
			t.Errorf("member 2 signing as member %d gave %v", claimed, err)
		}
	}
}

// The sender validates nothing, and reaches the listener only through the relay.
func TestOnlyGoodMessagesAreForwarded(t *testing.T) {
	s := newSigners()
	sender, relay, listener := newHost(t), newHost(t), newHost(t)
	relaying, err := JoinGossip(relay, s.config())
	check(t, err)
	defer relaying.Close()
	join := func(host *p2p.Host) *pubsub.Topic {
		ps, err := host.PubSub(InconsistencyTopic(testNetwork))
		check(t, err)
		topic, err := ps.Join(InconsistencyTopic(testNetwork))
		check(t, err)
		host.SetMembers([]peer.AddrInfo{addrInfo(relay)})
		check(t, host.Connect(t.Context(), addrInfo(relay)))
		return topic
	}
	sending := join(sender)
	subscription, err := join(listener).Subscribe()
	check(t, err)
	defer subscription.Cancel()

	// passes sends good messages until one comes through, as the mesh takes a moment.
	good := map[string]bool{}
	passes := func() {
		t.Helper()
		fresh := map[string]bool{}
		for range 600 {
			data := marshalAttestation(s.attestation(codec.BlobID{byte(len(good)), byte(len(good) >> 8)}, 1, 1))
			good[string(data)], fresh[string(data)] = true, true
			check(t, sending.Publish(t.Context(), data))
			waiting, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			m, err := subscription.Next(waiting)
			cancel()
			if err == nil && !good[string(m.GetData())] {
				t.Fatal("a forged attestation was forwarded")
			}
			if err == nil && fresh[string(m.GetData())] {
				return
			}
		}
		t.Fatal("no attestation came through")
	}
	passes()
	check(t, sending.Publish(t.Context(), marshalAttestation(s.attestation(codec.BlobID{9, 9}, 1, 0))))
	// The forgery has cost the sender its standing, so another vouches for the path.
	sending = join(newHost(t))
	passes()
}

func FuzzGossip(f *testing.F) {
	s := newSigners()
	id := codec.BlobID{1}
	f.Add(marshal(certificateToWire(s.certificate(f, chain.Confirmation{Epoch: 1, BlobID: id}, 3))))
	f.Add(marshalAttestation(s.attestation(id, 1, 1)))
	f.Fuzz(func(t *testing.T, data []byte) {
		c, certificateErr := s.config().checkCertificate(data)
		a, attestationErr := s.config().checkAttestation(data)
		if certificateErr == nil && c.BlobID != id || attestationErr == nil && a.BlobID != id {
			t.Fatal("a message that nobody signed was accepted")
		}
	})
}

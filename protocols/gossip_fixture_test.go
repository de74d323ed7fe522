package protocols

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"flag"
	"os"
	"testing"
	"time"

	pubsub "github.com/libp2p/go-libp2p-pubsub"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

const gossipFixture = "testdata/gossip-v1.json"

var recordGossip = flag.Bool("record-gossip", false, "add new messages to "+gossipFixture)

// gossiped is a message as a subscriber gets it. All but Topic is in hex.
type gossiped struct {
	Topic string `json:"topic"`
	ID    string `json:"id"`
	Data  string `json:"data"`
	// Message is pubsub's envelope around Data.
	Message string `json:"message"`
}

// A host gets its own messages, by way of its validators, so one host shows both
// what it sends and what it accepts.
func TestGossipIsThatOfTheRelease(t *testing.T) {
	recorded := map[string]gossiped{}
	if data, err := os.ReadFile(gossipFixture); err == nil || !*recordGossip {
		check(t, err)
		check(t, json.Unmarshal(data, &recorded))
	}
	s, host := newSigners(), newHost(t)
	config, delivered := s.config(), make(chan any, 1)
	config.OnCertificate = func(c chain.Confirmation) { delivered <- c }
	config.OnAttestation = func(a Attestation) { delivered <- a }
	g, err := JoinGossip(host, config)
	check(t, err)
	defer g.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()

	compare := func(name string, topic *pubsub.Topic, meaning any, publish func() error) {
		subscription, err := topic.Subscribe()
		check(t, err)
		defer subscription.Cancel()
		check(t, publish())
		m, err := subscription.Next(ctx)
		check(t, err)
		envelope, err := proto.Marshal(m.Message)
		check(t, err)
		got := gossiped{m.GetTopic(), hex.EncodeToString([]byte(m.ID)), hex.EncodeToString(m.GetData()), hex.EncodeToString(envelope)}
		if _, ok := recorded[name]; !ok && *recordGossip {
			recorded[name] = got
		}
		if got != recorded[name] {
			t.Errorf("%s is\n%+v, and the release sent\n%+v", name, got, recorded[name])
		}
		select {
		case understood := <-delivered:
			if understood != meaning {
				t.Errorf("%s was read as %+v, want %+v", name, understood, meaning)
			}
		case <-ctx.Done():
			t.Fatalf("%s was not delivered", name)
		}
	}
	for name, c := range map[string]chain.Confirmation{
		"certificate of a permanent blob": {Epoch: 1, BlobID: codec.BlobID{1, 31: 2}},
		"certificate of a deletable blob": {Epoch: 1, BlobID: codec.BlobID{1, 31: 2}, Object: chain.ObjectID{5}},
	} {
		compare(name, g.certificates, c, func() error { return g.PublishCertificate(ctx, s.certificate(t, c, 3)) })
	}
	a := s.attestation(codec.BlobID{3, 31: 4}, 2, 2)
	compare("attestation", g.attestations, a, func() error { return g.PublishAttestation(ctx, a) })

	if *recordGossip {
		data, err := json.MarshalIndent(recorded, "", "  ")
		check(t, err)
		check(t, os.WriteFile(gossipFixture, append(data, '\n'), 0o644))
	}
}

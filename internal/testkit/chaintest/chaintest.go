// Package chaintest is the conformance suite of the control plane: what nodes and clients rely on, and so
// what every implementation of package chain's interfaces must do. Start reading at Run, which an
// implementation's test calls with a function that starts a Network.
package chaintest

import (
	"context"
	"crypto/rand"
	"errors"
	"reflect"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// waitLimit bounds every wait for something that must happen.
const waitLimit = 30 * time.Second

// Network is a running control plane. It has four or more members of about
// equal weight, no epoch change under way or due by itself, and room for a few
// dozen small blobs. Reads may lag behind writes. Its reader and accounts have attributes.
type Network struct {
	Reader   chain.Reader
	Follower chain.Follower
	// Owner and Other may both write, and own no blobs or reservations yet.
	Owner, Other chain.Account
	// Nodes are all the members.
	Nodes []Node
	// StartChange begins the next epoch, with the same members.
	StartChange func(ctx context.Context) error
}

// Node is a committee member.
type Node struct {
	Key      *chain.SecretKey
	Operator chain.Operator
}

// Run checks an implementation. It calls start once, and the cases then share the network.
func Run(t *testing.T, start func(*testing.T) Network) {
	network := start(t)
	for _, c := range []struct {
		name string
		run  func(*suite)
	}{
		{"EveryShardHasOneOwner", everyShardHasOneOwner},
		{"BlobLifeCycle", blobLifeCycle},
		{"ReservationsAreUsedOnce", reservationsAreUsedOnce},
		{"BadRegistrationsAreRefused", badRegistrationsAreRefused},
		{"OnlyAQuorumCertifies", onlyAQuorumCertifies},
		{"LifetimeRules", lifetimeRules},
		{"TransferChangesTheOwner", transferChangesTheOwner},
		{"AttributesFollowTheirObject", attributesFollowTheirObject},
		{"AnAccountIsSafeForConcurrentUse", concurrentUse},
		{"EventsResumeFromAnyCursor", eventsResume},
		{"OneHonestWeightInvalidates", oneHonestInvalidates},
		{"AQuorumOfSignalsEndsAChange", epochChange},
		{"CertificatesDoNotOutliveTheirEpoch", certificatesExpire},
		{"BlobsExpireAtTheirEndEpoch", blobsExpire},
		{"SnapshotDescribesWhatIsLive", snapshot},
	} {
		t.Run(c.name, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), 4*waitLimit)
			defer cancel()
			s := &suite{T: t, Network: network, ctx: ctx}
			s.cursor = s.head()
			c.run(s)
		})
	}
}

// Registration returns a well-formed registration for a random blob ID, for which no data exists.
func Registration(size int64, epochs uint32, deletable bool) chain.Registration {
	r := chain.Registration{Size: size, Epochs: epochs, Deletable: deletable}
	_, _ = rand.Read(r.Root[:]) // never fails
	r.BlobID = codec.NewBlobID(size, r.Root)
	return r
}

// Confirmation returns the message that certifies a blob object in an epoch.
func Confirmation(epoch chain.Epoch, blob chain.Blob) []byte {
	c := chain.Confirmation{Epoch: epoch, BlobID: blob.BlobID}
	if blob.Deletable {
		c.Object = blob.ID
	}
	return c.Bytes()
}

// Certificate has members sign msg, in order, until they have that weight.
func Certificate(t testing.TB, committee *chain.Committee, keys []*chain.SecretKey, msg []byte, weight int) chain.Certificate {
	t.Helper()
	signatures := map[int]chain.Signature{}
	for i, member := range committee.Members {
		for _, key := range keys {
			if weight > 0 && key.Public() == member.Key {
				signatures[i] = key.Sign(msg)
				weight -= member.Shards.Len()
			}
		}
	}
	cert, err := committee.Aggregate(msg, signatures)
	if err != nil || weight > 0 {
		t.Fatalf("cannot make a certificate: %d shards short, error %v", weight, err)
	}
	return cert
}

// Eventually waits until check returns nil, and fails with its last error if it never does.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	for deadline := time.Now().Add(waitLimit); ; time.Sleep(5 * time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %v: %v", waitLimit, err)
		}
	}
}

// suite is one case's view of the network.
type suite struct {
	*testing.T
	Network
	ctx context.Context
	// cursor is how far newEvents has read.
	cursor chain.Cursor
}

func (s *suite) ok(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *suite) refused(what string, err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Errorf("%s: got error %v, want %v", what, err, want)
	}
}

func equal[T any](s *suite, what string, got, want T) {
	s.Helper()
	if !reflect.DeepEqual(got, want) {
		s.Fatalf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

func (s *suite) head() chain.Cursor {
	s.Helper()
	head, err := s.Follower.Head(s.ctx)
	s.ok(err)
	return head
}

func (s *suite) state() *chain.State {
	s.Helper()
	state, err := s.Reader.State(s.ctx)
	s.ok(err)
	return state
}

// between returns the events after from, up to at least to, without any StateChanged.
func (s *suite) between(from, to chain.Cursor) (events []chain.Event, end chain.Cursor) {
	s.Helper()
	for from.Compare(to) < 0 {
		batch, err := s.Follower.Events(s.ctx, from)
		s.ok(err)
		if batch.Cursor.Compare(from) <= 0 {
			s.Fatalf("the cursor went from %v to %v", from, batch.Cursor)
		}
		for _, event := range batch.Events {
			if event.Body != (chain.StateChanged{}) {
				events = append(events, event)
			}
		}
		from = batch.Cursor
	}
	return events, from
}

// newEvents returns the events since the last call.
func (s *suite) newEvents() (events []chain.Event) {
	s.Helper()
	events, s.cursor = s.between(s.cursor, s.head())
	return events
}

// expect checks that there is exactly one new event, with that body and epoch, and made by that transaction.
func (s *suite) expect(receipt chain.Receipt, epoch chain.Epoch, body chain.EventBody) {
	s.Helper()
	events := s.newEvents()
	if len(events) != 1 || events[0].Body != body || events[0].Epoch != epoch || events[0].ID.Transaction != receipt.Digest {
		s.Fatalf("got events %+v\nwant %T%+v in epoch %d, by transaction %s", events, body, body, epoch, receipt.Digest)
	}
}

func (s *suite) sign(msg []byte, weight int) chain.Certificate {
	s.Helper()
	var keys []*chain.SecretKey
	for _, node := range s.Nodes {
		keys = append(keys, node.Key)
	}
	return Certificate(s, s.state().Current, keys, msg, weight)
}

func (s *suite) confirm(blob chain.Blob) chain.Certificate {
	s.Helper()
	state := s.state()
	return s.sign(Confirmation(state.Epoch, blob), chain.Quorum(state.Shards))
}

func (s *suite) register(r chain.Registration) chain.Blob {
	s.Helper()
	blob, _, err := s.Owner.Register(s.ctx, r)
	s.ok(err)
	return blob
}

func (s *suite) store(epochs uint32, deletable bool) chain.Blob {
	s.Helper()
	blob := s.register(Registration(100, epochs, deletable))
	blob, _, err := s.Owner.Certify(s.ctx, blob.ID, s.confirm(blob))
	s.ok(err)
	return blob
}

func (s *suite) encodedSize(size int64) uint64 {
	s.Helper()
	layout, err := codec.NewLayout(s.state().Shards, size)
	s.ok(err)
	return uint64(layout.EncodedSize())
}

// errOf keeps the error of a call that also returns an object and a receipt.
func errOf[T any](_ T, _ chain.Receipt, err error) error { return err }

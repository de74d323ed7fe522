package serve_test

import (
	"bytes"
	"errors"
	"io"
	"sync/atomic"
	"testing"
	"time"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/serve"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/protocols"
)

// idleHealer ignores uploads. The tests here give it no other hint.
type idleHealer struct{ serve.Healer }

func (idleHealer) UploadStarted(codec.BlobID) func() { return func() {} }

// upload sends the slivers that the service asks for, with the first byte changed by flip.
type upload struct {
	blob *codec.Encoded
	flip byte
	data bytes.Buffer
}

func (u *upload) Accept(wanted protocols.Wanted) (err error) {
	for axis, shards := range wanted {
		slivers := codec.Place(u.blob.Metadata().ID(), testkit.Shards).Slivers(codec.Axis(axis), shards)
		err = errors.Join(err, u.blob.WriteSlivers(&u.data, codec.Axis(axis), slivers))
	}
	u.data.Bytes()[0] ^= u.flip
	return err
}

func (u *upload) ReadFull(p []byte) error {
	_, err := io.ReadFull(&u.data, p)
	return err
}

func TestTheServiceSignsOnlyForVerifiedSlivers(t *testing.T) {
	c, members := testkit.New(t, 4)
	m, blob := members[0], c.Certify(t, "a blob", 3)
	service := serve.New(serve.Config{
		Key: m.Key, Custodian: m.Custodian, Follower: m.Follower, Writer: m.Writer, Priority: m.Writer.Priority,
		Healer: idleHealer{}, Served: new(atomic.Int64),
	})
	from, meta := protocols.Caller{Arrived: time.Now(), Drop: func() {}}, blob.Metadata()
	confirmation := chain.Confirmation{Epoch: 1, BlobID: meta.ID()}

	if _, err := service.Confirm(t.Context(), from, chain.Confirmation{Epoch: 1, BlobID: codec.BlobID{1}}); !errors.Is(err, protocols.NotRegistered) {
		t.Errorf("an unknown blob: %v", err)
	}
	if _, err := service.Put(t.Context(), from, confirmation, meta.Bytes(), &upload{blob: blob, flip: 1}); !errors.Is(err, protocols.WrongSliver) {
		t.Errorf("a changed sliver: %v", err)
	}
	if _, err := service.Confirm(t.Context(), from, confirmation); !errors.Is(err, protocols.NotHeld) {
		t.Errorf("a confirmation without the slivers: %v", err)
	}
	signature, err := service.Put(t.Context(), from, confirmation, meta.Bytes(), &upload{blob: blob})
	if err != nil || !m.Key.Public().Verify(confirmation.Bytes(), signature) {
		t.Fatalf("a good upload got no good signature: %v", err)
	}

	var sent codec.ShardSet
	query := protocols.Query{ID: meta.ID(), Axis: codec.Primary, Shards: codec.ShardRange(2, 10)}
	testkit.Check(t, service.Fetch(t.Context(), from, query, func(shards codec.ShardSet, _ []byte) error { sent = sent.Union(shards); return nil }))
	if sent != codec.ShardRange(2, 4) {
		t.Errorf("sent shards %v", sent)
	}
}

package client

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/protocols"
)

// The fake chain is in epoch 10, and stores at most 5 epochs ahead.
type fakeReader struct{ chain.Reader }

func (fakeReader) State(context.Context) (*chain.State, error) {
	return &chain.State{Shards: 10, Epoch: 10, MaxEpochsAhead: 5, Current: new(chain.Committee)}, nil
}

type noTransport struct{ protocols.Transport }

func (noTransport) SetMembers([]peer.AddrInfo) {}

type fakeAccount struct {
	chain.Account
	objects []chain.Blob
	// refused is an object that cannot be deleted.
	refused      byte
	transactions int
}

func (*fakeAccount) Address() chain.Address { return chain.Address{} }

func (a *fakeAccount) Blobs(context.Context) ([]chain.Blob, error) {
	return slices.Clone(a.objects), nil
}

func (a *fakeAccount) BlobsWithID(_ context.Context, id codec.BlobID) ([]chain.Blob, error) {
	return slices.DeleteFunc(slices.Clone(a.objects), func(b chain.Blob) bool { return b.BlobID != id }), nil
}

func (a *fakeAccount) Extend(_ context.Context, id chain.ObjectID, epochs uint32) (chain.Blob, chain.Receipt, error) {
	a.transactions++
	object := a.objects[slices.IndexFunc(a.objects, func(b chain.Blob) bool { return b.ID == id })]
	object.Storage.End += chain.Epoch(epochs)
	return object, chain.Receipt{}, nil
}

func (a *fakeAccount) Delete(_ context.Context, id chain.ObjectID) (chain.Storage, chain.Receipt, error) {
	if a.transactions++; id[0] == a.refused {
		return chain.Storage{}, chain.Receipt{}, chain.ErrUnavailable
	}
	return chain.Storage{}, chain.Receipt{}, nil
}

// object makes a certified, deletable object, unless traits say otherwise.
func object(name, blob byte, end chain.Epoch, traits ...string) chain.Blob {
	b := chain.Blob{ID: chain.ObjectID{name}, BlobID: codec.BlobID{blob}, Storage: chain.Storage{End: end}}
	b.Kept, b.Deletable = slices.Contains(traits, "kept"), !slices.Contains(traits, "permanent")
	if !slices.Contains(traits, "uncertified") {
		b.CertifiedEpoch = 1
	}
	return b
}

func names(objects []chain.Blob) (text string) {
	for _, b := range objects {
		text += string(rune(b.ID[0]))
	}
	return text
}

func owning(objects ...chain.Blob) (*Client, *fakeAccount) {
	account := &fakeAccount{objects: objects}
	return New(noTransport{}, fakeReader{}, account, Options{}), account
}

func TestLongestPrefersCertifiedThenKeptThenLate(t *testing.T) {
	for _, objects := range []Objects{
		{object('a', 1, 12), object('w', 1, 13), object('b', 1, 11)},
		{object('a', 1, 15, "uncertified"), object('w', 1, 11)},
		{object('a', 1, 15), object('w', 1, 15, "kept")},
		{object('a', 1, 11, "uncertified"), object('w', 1, 12, "uncertified")},
	} {
		if got := objects.Longest(); got.ID[0] != 'w' {
			t.Errorf("of %+v, the longest is %c", objects, got.ID[0])
		}
	}
}

func TestChoosingObjects(t *testing.T) {
	ctx := t.Context()
	c, _ := owning(
		object('a', 1, 15, "kept"), object('b', 1, 15), object('c', 2, 14, "uncertified"), object('d', 2, 12),
		object('e', 2, 11), object('f', 2, 10), object('g', 3, 9), object('h', 4, 13, "uncertified"),
	)
	check := func(what, want string) func([]chain.Blob, error) {
		return func(got []chain.Blob, err error) {
			if names(got) != want || err != nil {
				t.Errorf("%s gave %q and %v, want %q", what, names(got), err, want)
			}
		}
	}
	check("List", "edhcba")(c.List(ctx, false))
	check("List with the expired", "gfedhcba")(c.List(ctx, true))
	check("Stored", "da")(c.Stored(ctx))
	check("Objects", "cde")(c.Objects(ctx, codec.BlobID{2}))
	if _, err := c.Objects(ctx, codec.BlobID{3}); !errors.Is(err, chain.ErrNoObject) {
		t.Errorf("an expired blob gave %v", err)
	}
}

func TestExtendStaysWithinTheLimit(t *testing.T) {
	ctx, short, kept := t.Context(), object('a', 1, 12), object('b', 2, 15, "kept")
	c, account := owning(short, kept)
	state, _ := c.Chain().State(ctx)
	for end, want := range map[chain.Epoch]uint32{12: 3, 15: 0, 16: 0} {
		if got := MaxExtension(state, object('a', 1, end)); got != want {
			t.Errorf("end epoch %d leaves %d epochs, want %d", end, got, want)
		}
	}
	if _, err := c.Extend(ctx, short, 4); err == nil || !strings.Contains(err.Error(), "by 3 now, not by 4") {
		t.Errorf("too many epochs gave %v", err)
	}
	for epochs, object := range map[uint32]chain.Blob{0: short, 9: kept} {
		if got, err := c.Extend(ctx, object, epochs); got != object || err != nil || account.transactions != 0 {
			t.Errorf("%d epochs gave %+v and %v, in %d transactions", epochs, got, err, account.transactions)
		}
	}
	if got, err := c.Extend(ctx, short, 3); got.Storage.End != 15 || err != nil {
		t.Errorf("the most epochs gave %+v and %v", got, err)
	}
}

func TestDeleteSkipsPermanentObjectsAndReportsWhatItDid(t *testing.T) {
	ctx, objects := t.Context(), Objects{object('a', 1, 12, "permanent"), object('b', 1, 12), object('c', 1, 12)}
	c, account := owning(objects...)
	if _, err := c.Delete(ctx, objects[:1]); !errors.Is(err, chain.ErrNotDeletable) || account.transactions != 0 {
		t.Errorf("a permanent object gave %v, in %d transactions", err, account.transactions)
	}
	if deleted, err := c.Delete(ctx, objects); names(deleted) != "bc" || err != nil || names(objects) != "abc" {
		t.Errorf("deleted %q (%v), and left the argument as %q", names(deleted), err, names(objects))
	}
	account.refused = 'c'
	if deleted, err := c.Delete(ctx, objects); names(deleted) != "b" || !errors.Is(err, chain.ErrUnavailable) {
		t.Errorf("a failure halfway gave %q and %v", names(deleted), err)
	}
}

func TestObjectsNeedAWallet(t *testing.T) {
	ctx, c, one := t.Context(), New(noTransport{}, fakeReader{}, nil, Options{}), object('a', 1, 12)
	failure := func(_ any, err error) error { return err }
	for i, err := range []error{
		failure(c.Objects(ctx, one.BlobID)), failure(c.List(ctx, true)), failure(c.Stored(ctx)),
		failure(c.Extend(ctx, one, 1)), failure(c.Keep(ctx, one.BlobID)), failure(c.Delete(ctx, Objects{one})),
	} {
		if !errors.Is(err, ErrNoWallet) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestEpochsUntil(t *testing.T) {
	start := time.Unix(1_900_000_000, 0)
	state := &chain.State{Epoch: 10, EpochStart: start, EpochDuration: time.Hour, MaxEpochsAhead: 5}
	for after, want := range map[time.Duration]uint32{-time.Hour: 1, time.Hour: 1, time.Hour + 1: 2, 5 * time.Hour: 5} {
		if got, ok := EpochsUntil(state, start.Add(after)); got != want || !ok {
			t.Errorf("%v after the start gave %d and %v, want %d", after, got, ok, want)
		}
	}
	if got, ok := EpochsUntil(state, start.Add(5*time.Hour+1)); got != 5 || ok {
		t.Errorf("a time beyond the limit gave %d and %v", got, ok)
	}
	// During an epoch change, the current epoch's clock has not started.
	state.Changing, state.EpochStart = true, time.Unix(0, 0)
	if left := time.Until(EpochStart(state, 12)); left < 90*time.Minute || left > 2*time.Hour {
		t.Errorf("during a change, two epochs take %v", left)
	}
}

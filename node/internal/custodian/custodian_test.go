package custodian_test

import (
	"cmp"
	"errors"
	"testing"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/node/internal/custodian"
	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/node/internal/testkit"
	"github.com/walrusd/walrusd/store"
)

func open(t *testing.T) custodian.Custodian {
	s := testkit.Must(store.Open(t.TempDir(), store.Options{Owner: "owner"}))
	t.Cleanup(func() { _ = s.Close() })
	return custodian.Custodian{Store: s}
}

func TestAFailedUpdateKeepsNeitherThePositionNorTheBlobState(t *testing.T) {
	c, failure, id := open(t), errors.New("failure"), codec.BlobID{1}
	for _, result := range []error{failure, nil} {
		err := c.Update(func(d custodian.Decision) error {
			d.Cursor.Checkpoint = 7
			event := chain.Event{Body: chain.BlobRegistered{BlobID: id, Object: chain.ObjectID{1}, Size: 1, End: 5}}
			return cmp.Or(d.Do(d.Apply(event, 0)), result)
		})
		if !errors.Is(err, result) {
			t.Fatal(err)
		}
		testkit.Check(t, c.View(func(m *custody.Machine) error {
			_, known, err := m.Index.Blob(id)
			if moved := m.Cursor.Checkpoint == 7; moved != (result == nil) || known != moved {
				t.Errorf("after the result %v, the cursor moved: %t, and the blob is known: %t", result, moved, known)
			}
			return err
		}))
	}
}

func TestDecideWritesOnlyWhatChanges(t *testing.T) {
	c := open(t)
	// The input runs once on a snapshot, and once more if there is something to write.
	for _, wanted := range []int{2, 1} {
		calls := 0
		testkit.Must(c.Decide(func(m *custody.Machine) ([]custody.Action, error) { calls++; m.Signalled = 3; return nil, nil }))
		if stored := testkit.Must(c.Position()); calls != wanted || stored.Signalled != 3 {
			t.Errorf("%d calls, not %d, stored %+v", calls, wanted, stored)
		}
	}
}

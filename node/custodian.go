package node

import (
	"encoding/json"
	"time"

	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/store"
)

const (
	positionKey = "position"
	// walkPage is how many blobs one transaction of a walk covers.
	walkPage = 512
)

// custodian runs the custody machine on the store. It is the only way in which
// the node changes which blobs it knows, or frees their bytes.
type custodian struct {
	store  *store.Store
	config custody.Config
}

// decision is the custody machine within one transaction that may write.
type decision struct {
	*custody.Machine
	tx *store.Tx
}

// do carries out what a method of the machine has returned.
func (d decision) do(actions []custody.Action, err error) error {
	now := time.Now()
	for _, action := range actions {
		if err == nil {
			err = action.Do(d.tx, now)
		}
	}
	return err
}

func (c custodian) machine(tx *store.Tx) (*custody.Machine, error) {
	position, err := custody.ParsePosition(tx.Value(positionKey))
	return &custody.Machine{Config: c.config, Position: position, Index: tx}, err
}

// view runs look on a snapshot of the store. Its changes to the position are dropped.
func (c custodian) view(look func(*custody.Machine) error) error {
	return c.store.View(func(tx *store.Tx) error {
		m, err := c.machine(tx)
		if err != nil {
			return err
		}
		return look(m)
	})
}

func (c custodian) position() (p custody.Position, err error) {
	err = c.view(func(m *custody.Machine) error { p = m.Position; return nil })
	return p, err
}

// update commits the position and the blob state together.
func (c custodian) update(change func(decision) error) error {
	return c.store.Update(func(tx *store.Tx) error {
		m, err := c.machine(tx)
		if err != nil {
			return err
		}
		if err := change(decision{m, tx}); err != nil {
			return err
		}
		stored, err := json.Marshal(m.Position)
		if err != nil {
			return err
		}
		return tx.SetValue(positionKey, stored)
	})
}

// decide is update for an input that often changes nothing, and then costs no
// write. It may call input twice, and returns the actions that it has committed.
func (c custodian) decide(input func(*custody.Machine) ([]custody.Action, error)) (actions []custody.Action, err error) {
	changes := false
	err = c.view(func(m *custody.Machine) error {
		before := m.Position
		actions, err := input(m)
		changes = len(actions) > 0 || m.Position != before
		return err
	})
	if err != nil || !changes {
		return nil, err
	}
	err = c.update(func(d decision) (err error) {
		actions, err = input(d.Machine)
		return d.do(actions, err)
	})
	if err != nil {
		return nil, err
	}
	return actions, nil
}

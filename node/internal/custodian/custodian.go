// Package custodian runs the custody machine on the store. It is the only way in
// which a node changes its registrations, or frees bytes without a replacement. Start with
// [Custodian.Update]; the rules are in package custody.
package custodian

import (
	"encoding/json"
	"time"

	"github.com/walrusd/walrusd/node/internal/custody"
	"github.com/walrusd/walrusd/store"
)

const (
	positionKey = "position"
	// Page is how many blobs one transaction of a walk covers.
	Page = 512
)

// Custodian is a node's store together with what the machine knows of the node.
type Custodian struct {
	Store *store.Store
	custody.Config
}

// Decision is the custody machine within one transaction that may write.
type Decision struct {
	*custody.Machine
	Tx *store.Tx
}

// Do carries out what a method of the machine has returned.
func (d Decision) Do(actions []custody.Action, err error) error {
	now := time.Now()
	for _, action := range actions {
		if err == nil {
			err = action.Do(d.Tx, now)
		}
	}
	return err
}

// Machine returns the custody machine as a transaction shows it.
func (c Custodian) Machine(tx *store.Tx) (*custody.Machine, error) {
	position, err := custody.ParsePosition(tx.Value(positionKey))
	return &custody.Machine{Config: c.Config, Position: position, Index: tx}, err
}

// View runs look on a snapshot of the store. Its changes to the position are dropped.
func (c Custodian) View(look func(*custody.Machine) error) error {
	return c.Store.View(func(tx *store.Tx) error {
		m, err := c.Machine(tx)
		if err != nil {
			return err
		}
		return look(m)
	})
}

// Position returns the stored position.
func (c Custodian) Position() (p custody.Position, err error) {
	err = c.View(func(m *custody.Machine) error { p = m.Position; return nil })
	return p, err
}

// Update runs change in one transaction, so the position and the blob state commit together.
func (c Custodian) Update(change func(Decision) error) error {
	return c.Store.Update(func(tx *store.Tx) error {
		m, err := c.Machine(tx)
		if err != nil {
			return err
		}
		if err := change(Decision{m, tx}); err != nil {
			return err
		}
		stored, err := json.Marshal(m.Position)
		if err != nil {
			return err
		}
		return tx.SetValue(positionKey, stored)
	})
}

// Decide is Update for an input that often changes nothing, in which case it writes
// nothing. It may call input twice, and returns the actions that it has committed.
func (c Custodian) Decide(input func(*custody.Machine) ([]custody.Action, error)) (actions []custody.Action, err error) {
	changes := false
	err = c.View(func(m *custody.Machine) error {
		before := m.Position
		actions, err := input(m)
		changes = len(actions) > 0 || m.Position != before
		return err
	})
	if err != nil || !changes {
		return nil, err
	}
	err = c.Update(func(d Decision) (err error) {
		actions, err = input(d.Machine)
		return d.Do(actions, err)
	})
	if err != nil {
		return nil, err
	}
	return actions, nil
}

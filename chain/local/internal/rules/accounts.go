package rules

import (
	"bytes"
	"fmt"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

func (s *Step) allow(account []byte) {
	s.store.Delete(tableRevoked.key(account))
	if key := tableAllowed.key(account); s.store.Get(key) == nil {
		s.store.Put(key, be64(s.height))
	}
}

// revoke takes away an account's right to write, even if it is a node's. It also drops up to sweepLimit of
// the account's revocable objects, which would otherwise go on using capacity.
func (s *Step) revoke(account []byte) error {
	if s.administrator(account) != nil {
		return fmt.Errorf("%w: 0x%x is the founder's own account or another administrator's, which can always write", chain.ErrNotAllowed, account)
	}
	s.store.Delete(tableAllowed.key(account))
	s.store.Put(tableRevoked.key(account), present)
	for _, o := range s.revocable(account, sweepLimit) {
		s.destroy(o)
		s.release(o.Storage, 0)
		if o.Blob != nil {
			s.emit(blobEvent(pb.Event_DELETED, o))
		}
	}
	return nil
}

// revocable returns up to limit of an account's unused reservations and uncertified registrations.
func (s *Step) revocable(account []byte, limit int) (objects []*pb.Object) {
	for _, prefix := range [][]byte{tableReservation.key(account), tablePending.key(account)} {
		for key := range s.store.From(prefix) {
			if len(objects) == limit || !bytes.HasPrefix(key, prefix) {
				break
			}
			objects = append(objects, indexed(s.store, key))
		}
	}
	return objects
}

package rules

import (
	"bytes"
	"fmt"
	"slices"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/local/internal/pb"
)

// An object's attributes are a record of their own, so that objects are read, listed and logged without them.
// The size of that record is part of the object's Storage.Charge, and so follows it through every extension,
// renewal, deletion and expiry.

const (
	// maxAttributes bounds the attributes of one object, and maxAttributeBytes their keys and values together.
	maxAttributes     = 64
	maxAttributeBytes = 4 << 10
	// maxAttributeRecord bounds their encoding, in which each has three tags and three lengths of up to two bytes.
	maxAttributeRecord = maxAttributeBytes + 9*maxAttributes
	// MaxAttributeReads bounds the objects of one GetAttributes, so that request and response fit their frames.
	MaxAttributeReads = 512
)

func checkAttributes(list []chain.Attribute) error {
	size := 0
	for _, a := range list {
		if !utf8.ValidString(a.Key) || !utf8.ValidString(a.Value) {
			return fmt.Errorf("%w: the key or the value of %.60q is not UTF-8; use text", chain.ErrBadAttributes, a.Key)
		}
		size += len(a.Key) + len(a.Value)
	}
	if len(list) > maxAttributes || size > maxAttributeBytes {
		return fmt.Errorf("%w: these would be %d, of %d bytes, and an object can have %d, of %d bytes in all; shorten or remove some",
			chain.ErrBadAttributes, len(list), size, maxAttributes, maxAttributeBytes)
	}
	return nil
}

// EncodeAttributes returns a pb.Attributes, which has no bytes for an empty list, or chain.ErrBadAttributes.
func EncodeAttributes(list []chain.Attribute) ([]byte, error) {
	if err := checkAttributes(list); err != nil {
		return nil, err
	}
	record := &pb.Attributes{}
	for _, a := range list {
		record.Attributes = append(record.Attributes, &pb.Attribute{Key: []byte(a.Key), Value: []byte(a.Value)})
	}
	return Encode(record), nil
}

// ParseAttributes reads a pb.Attributes that a peer sent. It fails only with chain.ErrBadAttributes.
func ParseAttributes(raw []byte) (list []chain.Attribute, err error) {
	var record pb.Attributes
	if len(raw) > maxAttributeRecord || proto.Unmarshal(raw, &record) != nil {
		return nil, fmt.Errorf("%w: they are too long, or not well-formed", chain.ErrBadAttributes)
	}
	for _, a := range record.Attributes {
		list = append(list, chain.Attribute{Key: string(a.Key), Value: string(a.Value)})
	}
	if err := checkAttributes(list); err != nil {
		return nil, err
	}
	return list, nil
}

// EncodeRemoval returns the pb.ChangeAttributes that removes these keys or, given none, all.
func EncodeRemoval(object chain.ObjectID, keys []string) ([]byte, error) {
	call, list := &pb.ChangeAttributes{Object: object[:], RemoveAll: len(keys) == 0}, []chain.Attribute(nil)
	for _, key := range keys {
		call.Remove, list = append(call.Remove, []byte(key)), append(list, chain.Attribute{Key: key})
	}
	return Encode(call), checkAttributes(list)
}

// GetAttributes returns a pb.Attributes for each object asked for. It is empty if there are none, or no such object.
func GetAttributes(r Reader, q *pb.GetAttributes) ([][]byte, error) {
	if len(q.GetObjects()) > MaxAttributeReads || !areIDs(q.GetObjects()...) {
		return nil, fmt.Errorf("%w: ask for the attributes of at most %d objects, each by its 32 bytes", ErrMalformed, MaxAttributeReads)
	}
	records := make([][]byte, len(q.GetObjects()))
	for i, id := range q.GetObjects() {
		records[i] = bytes.Clone(r.Get(tableAttributes.key(id)))
	}
	return records, nil
}

// without returns list less the attribute of that key.
func without(list []chain.Attribute, key string) []chain.Attribute {
	return slices.DeleteFunc(list, func(a chain.Attribute) bool { return a.Key == key })
}

// withAttributes returns the record of list and the attributes in set, a pb.Attributes. As on Sui, a key that is
// set again moves to the end.
func withAttributes(list []chain.Attribute, set []byte) ([]byte, error) {
	added, err := ParseAttributes(set)
	if err != nil {
		return nil, err
	}
	for _, a := range added {
		list = append(without(list, a.Key), a)
	}
	return EncodeAttributes(list)
}

// attributesCharge is what a record of attributes counts against the capacity: its size, with its key.
func attributesCharge(record []byte) uint64 {
	if len(record) == 0 {
		return 0
	}
	return uint64(1 + len(chain.ObjectID{}) + len(record))
}

// firstAttributes returns the record of the attributes that an object is registered with. Older rules do not
// even read them, because nodes that know only those rules cannot.
func (s *Step) firstAttributes(r *pb.Register) ([]byte, error) {
	if s.rules() < Voting {
		return nil, nil
	}
	return withAttributes(nil, r.Attributes)
}

func (s *Step) changeAttributes(sender []byte, c *pb.ChangeAttributes) error {
	o, err := s.ownedUnexpired(sender, c.Object, true)
	if err != nil {
		return err
	}
	key := tableAttributes.key(o.Id)
	old := s.store.Get(key)
	list, err := ParseAttributes(old)
	if err != nil {
		panic(fmt.Errorf("damaged record: %w", err))
	}
	for _, removed := range c.Remove {
		if !slices.ContainsFunc(list, func(a chain.Attribute) bool { return a.Key == string(removed) }) {
			return fmt.Errorf("%w: 0x%x has no attribute %.60q; `walrus get-blob-attribute` shows those that it has", chain.ErrBadAttributes, o.Id, removed)
		}
	}
	for _, removed := range c.Remove {
		list = without(list, string(removed))
	}
	if c.RemoveAll {
		if len(old) == 0 {
			return fmt.Errorf("%w: 0x%x has none to remove", chain.ErrBadAttributes, o.Id)
		}
		list = nil
	}
	record, err := withAttributes(list, c.Set)
	if err != nil {
		return err
	}
	if err := s.recharge(o, o.Storage.Charge-attributesCharge(old)+attributesCharge(record)); err != nil {
		return err
	}
	s.store.Put(tableObject.key(o.Id), Encode(o))
	if len(record) == 0 {
		s.store.Delete(key)
	} else {
		s.store.Put(key, record)
	}
	return nil
}

// recharge changes an unexpired object's charge, in all epochs that it has left. Only a rise needs free capacity.
func (s *Step) recharge(o *pb.Object, charge uint64) error {
	old, end := o.Storage.Charge, o.Storage.End
	if isKept(o) {
		end = s.system.Epoch // it counts in Usage.Kept, and in no single epoch
	}
	if charge > old {
		if err := s.charge(charge-old, s.system.Epoch, end); err != nil {
			return err
		}
	}
	if isKept(o) {
		s.usage.Kept = s.usage.Kept - old + charge
		s.saveUsage()
	} else if charge < old {
		s.release(o.Storage, charge)
	}
	o.Storage.Charge = charge
	return nil
}

// destroy removes an object for good. dropObject alone leaves its attributes, for the putObject that follows.
func (s *Step) destroy(o *pb.Object) {
	dropObject(s.store, o)
	if key := tableAttributes.key(o.Id); s.store.Get(key) != nil {
		s.store.Delete(key)
	}
}

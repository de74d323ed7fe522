package chaintest

import (
	"fmt"
	"reflect"
	"strings"

	"github.com/walrusd/walrusd/chain"
)

// Attributes makes attributes of keys and values in turn.
func Attributes(words ...string) (list []chain.Attribute) {
	for i := 0; i < len(words); i += 2 {
		list = append(list, chain.Attribute{Key: words[i], Value: words[i+1]})
	}
	return list
}

// hasAttributes waits until an object has exactly these attributes, in this order.
func (s *suite) hasAttributes(blob chain.Blob, words ...string) {
	s.Helper()
	want := map[chain.ObjectID][]chain.Attribute{}
	if len(words) > 0 {
		want[blob.ID] = Attributes(words...)
	}
	Eventually(s, func() error {
		got, err := s.Reader.(chain.AttributeReader).Attributes(s.ctx, chain.ObjectID{1}, blob.ID)
		if err == nil && !reflect.DeepEqual(got, want) {
			err = fmt.Errorf("the attributes are %q, want %q", got, want)
		}
		return err
	})
}

func attributesFollowTheirObject(s *suite) {
	owner, other := s.Owner.(chain.AttributeWriter), s.Other.(chain.AttributeWriter)
	set := func(w chain.AttributeWriter, blob chain.Blob, words ...string) error {
		_, err := w.SetAttributes(s.ctx, blob.ID, Attributes(words...))
		return err
	}
	remove := func(w chain.AttributeWriter, blob chain.Blob, keys ...string) error {
		_, err := w.RemoveAttributes(s.ctx, blob.ID, keys...)
		return err
	}

	r := Registration(100, 2, true)
	blob, _, err := owner.RegisterWithAttributes(s.ctx, r, Attributes("name", "größe.txt", "Name", "", "b", "1"))
	s.ok(err)
	twin := s.register(r)
	s.hasAttributes(blob, "name", "größe.txt", "Name", "", "b", "1")
	s.hasAttributes(twin)
	s.ok(errOf(s.Owner.Certify(s.ctx, blob.ID, s.confirm(blob))))
	s.newEvents()

	s.ok(set(owner, blob, "c", "2", "name", "x", "c", "3"))
	s.hasAttributes(blob, "Name", "", "b", "1", "name", "x", "c", "3")
	s.ok(remove(owner, blob, "Name", "c", "c"))
	equal(s, "events of changed attributes", s.newEvents(), nil)

	s.refused("a stranger sets", set(other, blob, "b", "2"), chain.ErrNotOwner)
	s.refused("no object", set(owner, chain.Blob{ID: chain.ObjectID{1}}, "b", "2"), chain.ErrNoObject)
	s.refused("not UTF-8", set(owner, blob, "b", "\xff"), chain.ErrBadAttributes)
	s.refused("too long", set(owner, blob, "b", strings.Repeat("x", 20_000)), chain.ErrBadAttributes)
	s.refused("an unknown key", remove(owner, blob, "b", "z"), chain.ErrBadAttributes)
	s.refused("none to remove", remove(owner, twin), chain.ErrBadAttributes)

	_, err = s.Owner.Transfer(s.ctx, blob.ID, s.Other.Address())
	s.ok(err)
	s.refused("the former owner removes", remove(owner, blob), chain.ErrNotOwner)
	s.hasAttributes(blob, "b", "1", "name", "x")
	Eventually(s, func() error { return remove(other, blob) })
	s.hasAttributes(blob)

	s.ok(set(owner, twin, "a", "1"))
	s.hasAttributes(twin, "a", "1")
	s.ok(errOf(s.Owner.Delete(s.ctx, twin.ID)))
	s.hasAttributes(twin)
}

package chain

import (
	"context"
	"errors"
	"fmt"
)

// Attribute is a named piece of text on a blob object. Anyone who can read the chain can read it, and only the
// object's owner can change it. Keys are case-sensitive. An object's attributes are in the order in which they
// were last set, and go when the object does.
type Attribute struct{ Key, Value string }

// The keys of attributes that have a meaning to this project's programs.
const (
	// NameAttribute is the name of the file or folder that was stored.
	NameAttribute = "name"
	// TypeAttribute is the blob's media type.
	TypeAttribute = "content-type"
	// KindAttribute marks a blob that holds files: production sets it to "quilt".
	KindAttribute = "_walrusBlobType"
)

var (
	// ErrNoAttributes means that the network's rules have no attributes.
	ErrNoAttributes = errors.New("this network has no attributes")
	// ErrBadAttributes means attributes that are not UTF-8, too many or too long, or the removal of one that is not there.
	ErrBadAttributes = errors.New("bad attributes")
)

// AttributeReader is a Reader that can read attributes.
type AttributeReader interface {
	// Attributes reads the attributes of blob objects, a hundred or more to a request. The map has no entry for
	// an object that has none, or that does not exist.
	Attributes(ctx context.Context, objects ...ObjectID) (map[ObjectID][]Attribute, error)
}

// AttributeWriter is an Account that can change the attributes of its blob objects. Each call is one
// transaction. See State.CanHaveAttributes.
type AttributeWriter interface {
	// RegisterWithAttributes is Register and SetAttributes in one transaction.
	RegisterWithAttributes(ctx context.Context, r Registration, attributes []Attribute) (Blob, Receipt, error)
	// SetAttributes adds attributes, each in place of any that has its key.
	SetAttributes(ctx context.Context, object ObjectID, attributes []Attribute) (Receipt, error)
	// RemoveAttributes removes the attributes with these keys or, given none, all. If one of them is not
	// there, or there is nothing to remove, it changes nothing and fails with ErrBadAttributes.
	RemoveAttributes(ctx context.Context, object ObjectID, keys ...string) (Receipt, error)
}

// CanHaveAttributes returns nil if the network's blob objects can have attributes, and otherwise ErrNoAttributes
// with the remedy.
func (s *State) CanHaveAttributes() error {
	if s.Rules == 0 || s.Rules >= VotingRules {
		return nil
	}
	return fmt.Errorf("%w until every node is upgraded and its founder runs `walrus upgrade-network`", ErrNoAttributes)
}

// Package move decodes the Walrus contracts' objects and events, and explains their aborts. It does no I/O.
// Start reading at ParseStaking, ParseEvent and Abort.
package move

import (
	"fmt"
	"strings"

	"golang.org/x/crypto/blake2b"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/internal/bcs"
)

// Objects and types that every Sui chain has.
var (
	Framework = chain.ObjectID{31: 2}
	ClockID   = chain.ObjectID{31: 6}
	SUI       = Type{Framework, "sui", "SUI"}
	String    = Type{chain.ObjectID{31: 1}, "string", "String"}
)

// Type is a struct type without type parameters.
type Type struct {
	// Package is the version that introduced the type.
	Package      chain.ObjectID
	Module, Name string
}

// ParseType reads address::module::Name, with or without the address's leading zeros.
func ParseType(s string) (Type, bool) {
	parts := strings.Split(s, "::")
	if len(parts) != 3 || strings.ContainsAny(s, "<>") {
		return Type{}, false
	}
	id, err := chain.ParseObjectID("0x" + strings.TrimPrefix(parts[0], "0x"))
	if err != nil {
		return Type{}, false
	}
	return Type{id, parts[1], parts[2]}, true
}

func (t Type) String() string { return fmt.Sprintf("%s::%s::%s", t.Package, t.Module, t.Name) }

// Is reports whether s is the name of t.
func (t Type) Is(s string) bool {
	parsed, ok := ParseType(s)
	return ok && parsed == t
}

// Coin returns the name of the type Coin<t>.
func (t Type) Coin() string { return fmt.Sprintf("%s::coin::Coin<%s>", Framework, t) }

// Tag returns the encoded TypeTag.
func (t Type) Tag() []byte { return t.head().Len(0) }

// tagOf returns the encoded TypeTag of t with one type parameter.
func (t Type) tagOf(parameter []byte) []byte { return t.head().Len(1).Raw(parameter) }

func (t Type) head() bcs.Buffer {
	const tagStruct = 7
	return bcs.Buffer{tagStruct}.ID(t.Package).Text(t.Module).Text(t.Name)
}

// InnerID returns the dynamic field in which System or Staking keeps its state.
func InnerID(parent chain.ObjectID, version uint64) chain.ObjectID {
	const tagU64 = 2
	return fieldID(parent, bcs.Buffer{}.U64(version), []byte{tagU64})
}

// ExtendedID returns the dynamic field that holds an ExtendedField's value.
func ExtendedID(origin, field chain.ObjectID) chain.ObjectID {
	return fieldID(field, []byte{0}, Type{origin, "extended_field", "Key"}.Tag())
}

// AttributesID returns the dynamic field that holds a blob object's attributes.
func AttributesID(blob chain.ObjectID) chain.ObjectID {
	const tagVector, tagU8 = 6, 1
	return fieldID(blob, bcs.Buffer{}.Text(attributesKey), []byte{tagVector, tagU8})
}

// BalanceID returns the dynamic field that holds an address balance.
func BalanceID(owner chain.Address, token Type) chain.ObjectID {
	accumulators := chain.ObjectID{30: 0x0a, 31: 0xcc}
	balance := Type{Framework, "balance", "Balance"}.tagOf(token.Tag())
	return fieldID(accumulators, owner[:], Type{Framework, "accumulator", "Key"}.tagOf(balance))
}

func fieldID(parent chain.ObjectID, key, tag []byte) chain.ObjectID {
	const scopeChildObject = 0xf0
	return blake2b.Sum256(bcs.Buffer{scopeChildObject}.ID(parent).U64(uint64(len(key))).Raw(key).Raw(tag))
}

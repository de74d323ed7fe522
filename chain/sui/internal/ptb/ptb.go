// Package ptb builds and signs Sui's programmable transaction blocks. Start reading at Builder.
package ptb

import (
	"bytes"
	"crypto/subtle"
	"slices"

	"golang.org/x/crypto/blake2b"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/chain/sui/internal/move"
	"github.com/walrusd/walrusd/internal/bcs"
)

// ObjectRef names one version of an owned object.
type ObjectRef struct {
	ID      chain.ObjectID
	Version uint64
	Digest  chain.Digest
}

func (r ObjectRef) encode(b bcs.Buffer) bcs.Buffer {
	return b.ID(r.ID).U64(r.Version).Bytes(r.Digest[:])
}

// Shared names a shared object.
type Shared struct {
	ID             chain.ObjectID
	InitialVersion uint64
}

// Clock is the chain's clock. It is never mutable.
var Clock = Shared{move.ClockID, 1}

// Arg is an input, or the result of a command, in encoded form.
type Arg []byte

// Variants of TransactionData and its kind, Argument, CallArg, ObjectArg, Command and TransactionExpiration.
const (
	dataV1, programmable                       = 0, 0
	argGas, argInput, argResult, argNested     = 0, 1, 2, 3
	inputPure, inputObject, inputWithdrawal    = 0, 1, 2
	objectOwned, objectShared                  = 0, 1
	moveCall, transfer, splitCoins, mergeCoins = 0, 1, 2, 3
	expiresAfterEpoch, expiresRange            = 1, 2
)

// GasCoin is the SUI that pays for gas, less the budget. A transaction that uses it needs Gas.Coins.
var GasCoin = Arg{argGas}

// Builder collects inputs and commands. The zero value is empty.
type Builder struct {
	inputs, commands []bcs.Buffer
	// objects gives each object's index in inputs, because Sui allows an object there only once.
	objects map[chain.ObjectID]int
}

func inputArg(i int) Arg { return Arg(bcs.Buffer{argInput}.U16(uint16(i))) }

func (b *Builder) input(encoded bcs.Buffer) Arg {
	b.inputs = append(b.inputs, encoded)
	return inputArg(len(b.inputs) - 1)
}

func (b *Builder) pure(value bcs.Buffer) Arg { return b.input(bcs.Buffer{inputPure}.Bytes(value)) }

// Raw adds an input of exactly these bytes.
func (b *Builder) Raw(v []byte) Arg { return b.pure(v) }

// Bool adds a bool.
func (b *Builder) Bool(v bool) Arg { return b.pure(bcs.Buffer{}.Bool(v)) }

// U8 adds a u8.
func (b *Builder) U8(v uint8) Arg { return b.pure(bcs.Buffer{v}) }

// U16 adds a u16.
func (b *Builder) U16(v uint16) Arg { return b.pure(bcs.Buffer{}.U16(v)) }

// U32 adds a u32.
func (b *Builder) U32(v uint32) Arg { return b.pure(bcs.Buffer{}.U32(v)) }

// U64 adds a u64.
func (b *Builder) U64(v uint64) Arg { return b.pure(bcs.Buffer{}.U64(v)) }

// ID adds an ID, an address or a u256.
func (b *Builder) ID(v [32]byte) Arg { return b.pure(v[:]) }

// Bytes adds a vector<u8>.
func (b *Builder) Bytes(v []byte) Arg { return b.pure(bcs.Buffer{}.Bytes(v)) }

// Text adds a string.
func (b *Builder) Text(v string) Arg { return b.pure(bcs.Buffer{}.Text(v)) }

func (b *Builder) object(id chain.ObjectID, encoded bcs.Buffer, replace bool) Arg {
	if i, listed := b.objects[id]; listed {
		if replace {
			b.inputs[i] = encoded
		}
		return inputArg(i)
	}
	if b.objects == nil {
		b.objects = map[chain.ObjectID]int{}
	}
	b.objects[id] = len(b.inputs)
	return b.input(encoded)
}

// Owned adds an owned object.
func (b *Builder) Owned(r ObjectRef) Arg {
	return b.object(r.ID, r.encode(bcs.Buffer{inputObject, objectOwned}), false)
}

func (b *Builder) shared(s Shared, mutable bool) Arg {
	return b.object(s.ID, bcs.Buffer{inputObject, objectShared}.ID(s.ID).U64(s.InitialVersion).Bool(mutable), mutable)
}

// Read adds a shared object that the command does not change.
func (b *Builder) Read(s Shared) Arg { return b.shared(s, false) }

// Write adds a shared object that the command may change.
func (b *Builder) Write(s Shared) Arg { return b.shared(s, true) }

// Withdraw makes a coin from the sender's address balance.
func (b *Builder) Withdraw(coin move.Type, amount uint64) Arg {
	const maxAmount, balanceOf, fromSender = 0, 0, 0
	funds := b.input(bcs.Buffer{inputWithdrawal, maxAmount}.U64(amount).U8(balanceOf).Raw(coin.Tag()).U8(fromSender))
	return b.CoinCall("redeem_funds", coin, funds)
}

func (b *Builder) command(encoded bcs.Buffer) Arg {
	b.commands = append(b.commands, encoded)
	return Arg(bcs.Buffer{argResult}.U16(uint16(len(b.commands) - 1)))
}

func vector[T ~[]byte](b bcs.Buffer, elements []T) bcs.Buffer {
	b = b.Len(len(elements))
	for _, e := range elements {
		b = b.Raw(e)
	}
	return b
}

// Call calls a function that has no type parameters, and returns its result.
func (b *Builder) Call(pkg chain.ObjectID, module, function string, args ...Arg) Arg {
	return b.command(vector(bcs.Buffer{moveCall}.ID(pkg).Text(module).Text(function).Len(0), args))
}

// CoinCall calls a function of the framework's module coin.
func (b *Builder) CoinCall(function string, coin move.Type, args ...Arg) Arg {
	return b.command(vector(bcs.Buffer{moveCall}.ID(move.Framework).Text("coin").Text(function).Len(1).Raw(coin.Tag()), args))
}

// Map makes a VecMap of strings, which cannot be an input itself.
func (b *Builder) Map(pairs move.Pairs) Arg {
	keys, values := bcs.Buffer{}.Len(len(pairs)), bcs.Buffer{}.Len(len(pairs))
	for _, pair := range pairs {
		keys, values = keys.Text(pair.Key), values.Text(pair.Value)
	}
	call := bcs.Buffer{moveCall}.ID(move.Framework).Text("vec_map").Text("from_keys_values").Len(2).Raw(move.String.Tag()).Raw(move.String.Tag())
	return b.command(vector(call, []Arg{b.pure(keys), b.pure(values)}))
}

// Transfer gives an object to an address.
func (b *Builder) Transfer(object Arg, to chain.Address) {
	b.command(bcs.Buffer{transfer}.Len(1).Raw(object).Raw(b.ID(to)))
}

// Split takes a new coin out of coin.
func (b *Builder) Split(coin Arg, amount uint64) Arg {
	b.command(bcs.Buffer{splitCoins}.Raw(coin).Len(1).Raw(b.U64(amount)))
	return Arg(bcs.Buffer{argNested}.U16(uint16(len(b.commands) - 1)).U16(0))
}

// Merge adds the value of coins to target, and destroys them.
func (b *Builder) Merge(target Arg, coins []Arg) {
	b.command(vector(bcs.Buffer{mergeCoins}.Raw(target), coins))
}

// Expiration says when a transaction can no longer run, in encoded form.
type Expiration []byte

// Until lets a transaction run up to and including a Sui epoch.
func Until(epoch uint64) Expiration { return Expiration(bcs.Buffer{expiresAfterEpoch}.U64(epoch)) }

// During lets a transaction run in a Sui epoch and the next, on one chain. Gas
// from an address balance needs it. The nonce tells equal transactions apart.
func During(epoch uint64, genesis chain.Digest, nonce uint32) Expiration {
	b := bcs.Buffer{expiresRange}.Bool(true).U64(epoch).Bool(true).U64(epoch + 1)
	return Expiration(b.Bool(false).Bool(false).Bytes(genesis[:]).U32(nonce))
}

// FromBalance returns what stands among gas coins for mist of the owner's address balance, in a Sui epoch and
// the next. The ID is the balance's, masked with the chain's, and the digest holds the amount and the epoch.
func FromBalance(owner chain.Address, mist, epoch uint64, genesis chain.Digest) ObjectRef {
	const mark, markSize = 0xac, 20
	ref := ObjectRef{ID: move.BalanceID(owner, move.SUI)}
	subtle.XORBytes(ref.ID[:], ref.ID[:], genesis[:])
	ref.Digest = chain.Digest(bcs.Buffer{}.U64(mist).U32(uint32(epoch)).Raw(bytes.Repeat([]byte{mark}, markSize)))
	return ref
}

// Gas says how the sender pays. Without Coins it is from the address balance.
type Gas struct {
	Coins         []ObjectRef
	Price, Budget uint64
	Expiration    Expiration
}

// Transaction is an encoded TransactionData.
type Transaction []byte

// Finish returns the transaction. It can be called again with other gas.
func (b *Builder) Finish(sender chain.Address, gas Gas) Transaction {
	data := vector(vector(bcs.Buffer{dataV1, programmable}, b.inputs), b.commands).ID(sender).Len(len(gas.Coins))
	for _, coin := range gas.Coins {
		data = coin.encode(data)
	}
	return Transaction(data.ID(sender).U64(gas.Price).U64(gas.Budget).Raw(gas.Expiration))
}

// Digest returns the name by which the chain will know the transaction.
func (t Transaction) Digest() chain.Digest {
	return blake2b.Sum256(slices.Concat([]byte("TransactionData::"), t))
}

// FirstInput returns the bytes of the first input, or nil unless the transaction is programmable and that input is pure.
func (t Transaction) FirstInput() []byte {
	r := bcs.NewReader(t)
	if r.U8() != dataV1 || r.U8() != programmable || r.Len(1) == 0 || r.U8() != inputPure {
		return nil
	}
	if input := r.Bytes(); r.Err() == nil {
		return input
	}
	return nil
}

// Sign returns the wallet's signature.
func (t Transaction) Sign(w *chain.Wallet) []byte {
	intent := []byte{0, 0, 0} // transaction data, version 0, Sui
	return w.Sign(blake2b.Sum256(slices.Concat(intent, t)))
}

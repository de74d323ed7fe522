package chain

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/walrusd/walrusd/codec"
)

// A signed message is its type, version 0, application 3, the epoch and a body.
const (
	typePossession   = 0
	typeConfirmation = 1
	typeAttestation  = 2

	headerSize = 7
	idSize     = 32
)

func header(kind byte, epoch Epoch) []byte {
	return binary.LittleEndian.AppendUint32([]byte{kind, 0, 3}, uint32(epoch))
}

// splitMessage returns the epoch and blob ID that a message of that type starts with.
func splitMessage(msg []byte, kind byte) (epoch Epoch, id codec.BlobID, rest []byte, ok bool) {
	if len(msg) < headerSize+idSize || !bytes.HasPrefix(msg, []byte{kind, 0, 3}) {
		return 0, id, nil, false
	}
	return Epoch(binary.LittleEndian.Uint32(msg[3:])), codec.BlobID(msg[headerSize:]), msg[headerSize+idSize:], true
}

func possessionMessage(epoch Epoch, sender Address, key PublicKey) []byte {
	return append(append(header(typePossession, epoch), sender[:]...), key.Bytes()...)
}

// Confirmation is the message that a member signs to say that it holds its slivers of a blob.
type Confirmation struct {
	Epoch  Epoch
	BlobID codec.BlobID
	// Object is the deletable blob object confirmed, or zero for a permanent blob.
	Object ObjectID
}

// Bytes returns the message that nodes sign.
func (c Confirmation) Bytes() []byte {
	msg := append(header(typeConfirmation, c.Epoch), c.BlobID[:]...)
	if c.Object == (ObjectID{}) {
		return append(msg, 0)
	}
	return append(append(msg, 1), c.Object[:]...)
}

// ParseConfirmation is the inverse of Confirmation.Bytes.
func ParseConfirmation(msg []byte) (Confirmation, error) {
	epoch, id, rest, ok := splitMessage(msg, typeConfirmation)
	c := Confirmation{Epoch: epoch, BlobID: id}
	if len(rest) == 1+idSize {
		c.Object = ObjectID(rest[1:])
	}
	if !ok || !bytes.Equal(c.Bytes(), msg) {
		return Confirmation{}, fmt.Errorf("%w: its message of %d bytes is not a storage confirmation", ErrBadCertificate, len(msg))
	}
	return c, nil
}

// Attestation is the message that a member signs to say that a blob is not correctly encoded.
type Attestation struct {
	Epoch  Epoch
	BlobID codec.BlobID
}

// Bytes returns the message that nodes sign.
func (a Attestation) Bytes() []byte {
	return append(header(typeAttestation, a.Epoch), a.BlobID[:]...)
}

// ParseAttestation is the inverse of Attestation.Bytes.
func ParseAttestation(msg []byte) (Attestation, error) {
	epoch, id, rest, ok := splitMessage(msg, typeAttestation)
	if !ok || len(rest) != 0 {
		return Attestation{}, fmt.Errorf("%w: its message of %d bytes is not an invalid-blob attestation", ErrBadCertificate, len(msg))
	}
	return Attestation{Epoch: epoch, BlobID: id}, nil
}

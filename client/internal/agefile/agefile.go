// Package agefile has what packages client and folder both need to know of age files: whom one is encrypted to, and
// how large it gets. All cryptography is filippo.io/age's. Start with NewRecipients.
package agefile

import (
	"bytes"
	"fmt"
	"maps"
	"slices"

	"filippo.io/age"
)

// Intro is the first line of every age file.
const Intro = "age-encryption.org/v1\n"

// PieceSize is how much plain text age encrypts under one tag. The last piece may be shorter.
const PieceSize = 64 << 10

const tagSize = 16

// MaxRecipients keeps a header well within what age reads, which is 1024 stanzas and 2 MiB.
const MaxRecipients = 100

// Recipient is a public key with a text that stands for it alone.
type Recipient interface {
	age.Recipient
	fmt.Stringer
}

// Recipients are the keys that something is encrypted to.
type Recipients struct {
	// Names has their texts in ascending order, each once, and Keys has the keys in the same order.
	Names []string
	Keys  []age.Recipient
	// HeaderSize is the bytes of a file for them that come before the first piece.
	HeaderSize int64
}

// NewRecipients returns own's public key and the others. It fails unless age can encrypt to them all at once.
func NewRecipients[R Recipient](own *age.X25519Identity, others []R) (*Recipients, error) {
	byName := map[string]age.Recipient{own.Recipient().String(): own.Recipient()}
	for _, other := range others {
		byName[other.String()] = other
	}
	if len(byName) > MaxRecipients {
		return nil, fmt.Errorf("there are %d recipients, the account included, and the most is %d", len(byName), MaxRecipients)
	}
	r := &Recipients{Names: slices.Sorted(maps.Keys(byName))}
	for _, name := range r.Names {
		r.Keys = append(r.Keys, byName[name])
	}
	var header bytes.Buffer
	if _, err := age.Encrypt(&header, r.Keys...); err != nil {
		return nil, fmt.Errorf("cannot encrypt to these recipients: %w", err)
	}
	r.HeaderSize = int64(header.Len())
	return r, nil
}

// PayloadSize returns how many bytes follow the header, for that many of plain text.
func PayloadSize(plain int64) int64 { return plain + tagSize*max((plain+PieceSize-1)/PieceSize, 1) }

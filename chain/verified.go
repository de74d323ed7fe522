package chain

import (
	"crypto/sha256"
	"encoding/binary"
	"sync/atomic"
)

// A claim is the hash of a key, a signature and a message.
type claim [sha256.Size]byte

func newClaim(key PublicKey, msg []byte, sig Signature) (c claim) {
	// The key and the signature have fixed sizes, so no two claims have the same bytes.
	h := sha256.New()
	h.Write(key.Bytes())
	h.Write(sig[:])
	h.Write(msg)
	h.Sum(c[:0])
	return c
}

// trueClaims has the latest claims whose pairing check has passed. A node meets each certificate
// several times within seconds: announced, gossiped, in the pool and in an entry. A claim has one
// slot, where it replaces the one before.
var trueClaims [1024]atomic.Pointer[claim]

func (c claim) slot() *atomic.Pointer[claim] {
	return &trueClaims[int(binary.LittleEndian.Uint16(c[:]))%len(trueClaims)]
}

// verifyOnce is key.Verify, without the pairing if this very check has lately passed.
func verifyOnce(key PublicKey, msg []byte, sig Signature) bool {
	c := newClaim(key, msg, sig)
	if known := c.slot().Load(); known != nil && *known == c {
		return true
	}
	if !key.Verify(msg, sig) {
		return false
	}
	c.slot().Store(&c)
	return true
}

package chain

import (
	"crypto/hkdf"
	"crypto/sha256"
	"strings"

	"github.com/walrusd/walrusd/chain/internal/bech32"
)

// AgeIdentity returns the secret key that opens the account's encrypted blobs, as AGE-SECRET-KEY-1… text. It follows
// from the wallet alone, and does not give the wallet away. Stored data depends on this derivation, so it can never change.
func (w *Wallet) AgeIdentity() string {
	secret, err := hkdf.Key(sha256.New, append([]byte{w.flag}, w.secret[:]...), []byte("walrusd key derivation 1"), "age identity", 32)
	if err != nil {
		panic(err) // the lengths are fixed, and valid
	}
	return strings.ToUpper(bech32.Encode("age-secret-key-", secret))
}

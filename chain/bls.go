package chain

import (
	"bytes"
	"crypto/hkdf"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

// blsDomain is the hash-to-curve tag of every message, proofs of possession too.
const blsDomain = "BLS_SIG_BLS12381G2_XMD:SHA-256_SSWU_RO_NUL_"

// SecretKey is a storage node's BLS12-381 signing key.
type SecretKey struct {
	scalar fr.Element
	public PublicKey
}

// PublicKey is a point of G1. Keys compare with ==; the zero value verifies nothing.
type PublicKey struct{ point bls.G1Affine }

// Signature is a compressed point of G2.
type Signature [96]byte

// NewSecretKey derives a key from a secret seed.
func NewSecretKey(seed [32]byte) *SecretKey {
	// 48 bytes make the bias of the reduction negligible.
	wide, err := hkdf.Key(sha256.New, seed[:], nil, "walrusd BLS12-381 scalar", 48)
	if err != nil {
		panic(err) // only for a length beyond HKDF's reach
	}
	one := big.NewInt(1)
	scalar := new(big.Int).SetBytes(wide)
	scalar.Mod(scalar, new(big.Int).Sub(fr.Modulus(), one))
	return secretKey(scalar.Add(scalar, one))
}

// ParseSecretKey reads a key made elsewhere, as a 32-byte big-endian scalar.
func ParseSecretKey(b []byte) (*SecretKey, error) {
	scalar := new(big.Int).SetBytes(b)
	if len(b) != fr.Bytes || scalar.Sign() == 0 || scalar.Cmp(fr.Modulus()) >= 0 {
		return nil, errors.New("not a BLS12-381 secret key: expected 32 big-endian bytes, above zero and below the group order")
	}
	return secretKey(scalar), nil
}

func secretKey(scalar *big.Int) *SecretKey {
	k := new(SecretKey)
	k.scalar.SetBigInt(scalar)
	a, b := k.blind()
	k.public.point.ScalarMultiplicationBase(a).ScalarMultiplication(&k.public.point, b)
	return k
}

// blind returns two fresh factors of the secret scalar, each uniformly random by itself. The library's
// multiplication takes a time that depends on its scalar, so it is only ever given these. Adding a multiple of
// the group order would not do, because the library's decomposition of the scalar removes that again.
func (k *SecretKey) blind() (a, b *big.Int) {
	var mask, masked fr.Element
	for mask.IsZero() {
		mask.MustSetRandom()
	}
	masked.Mul(&k.scalar, &mask)
	return mask.Inverse(&mask).BigInt(new(big.Int)), masked.BigInt(new(big.Int))
}

// Public returns the key that verifies k's signatures.
func (k *SecretKey) Public() PublicKey { return k.public }

// Sign signs msg as it is, with no prehash.
func (k *SecretKey) Sign(msg []byte) Signature {
	point := hashToCurve(msg)
	a, b := k.blind()
	return point.ScalarMultiplication(&point, a).ScalarMultiplication(&point, b).Bytes()
}

// ProvePossession signs a proof that the account which registers k's public key also holds k. Without such
// proofs a node could choose a key that cancels others in an aggregate, and forge certificates.
func (k *SecretKey) ProvePossession(epoch Epoch, sender Address) Signature {
	return k.Sign(possessionMessage(epoch, sender, k.public))
}

func hashToCurve(msg []byte) bls.G2Affine {
	point, err := bls.HashToG2(msg, []byte(blsDomain))
	if err != nil {
		panic(err) // only for a domain tag over 255 bytes
	}
	return point
}

// ParsePublicKey reads a compressed (48-byte) or uncompressed (96-byte) key.
func ParsePublicKey(b []byte) (PublicKey, error) {
	if len(b) != bls.SizeOfG1AffineCompressed && len(b) != bls.SizeOfG1AffineUncompressed {
		return PublicKey{}, fmt.Errorf("not a BLS public key: it has %d bytes, and a key has 48 or 96", len(b))
	}
	var k PublicKey
	switch n, err := k.point.SetBytes(b); {
	case err != nil:
		return PublicKey{}, fmt.Errorf("not a BLS public key: %w", err)
	case n != len(b):
		return PublicKey{}, errors.New("not a BLS public key: its compression flag does not match its length")
	case k.point.IsInfinity():
		return PublicKey{}, errors.New("not a BLS public key: it is the point at infinity")
	}
	return k, nil
}

// Bytes returns the key compressed, in 48 bytes.
func (k PublicKey) Bytes() []byte {
	b := k.point.Bytes()
	return b[:]
}

func (k PublicKey) String() string { return hex.EncodeToString(k.Bytes()) }

// Verify reports whether sig is k's signature of msg.
func (k PublicKey) Verify(msg []byte, sig Signature) bool {
	var point bls.G2Affine
	if _, err := point.SetBytes(sig[:]); err != nil || point.IsInfinity() || k.point.IsInfinity() {
		return false
	}
	_, _, generator, _ := bls.Generators()
	generator.Neg(&generator)
	ok, err := bls.PairingCheck([]bls.G1Affine{generator, k.point}, []bls.G2Affine{point, hashToCurve(msg)})
	return err == nil && ok
}

// VerifyPossession checks a proof made by ProvePossession.
func (k PublicKey) VerifyPossession(epoch Epoch, sender Address, proof Signature) bool {
	return k.Verify(possessionMessage(epoch, sender, k), proof)
}

// curvePoint decompresses a signature without the subgroup check, which Verify
// makes once on the sum.
func (s Signature) curvePoint() (point bls.G2Affine, err error) {
	err = bls.NewDecoder(bytes.NewReader(s[:]), bls.NoSubgroupChecks()).Decode(&point)
	return point, err
}

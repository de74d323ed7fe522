package chain

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	k1ecdsa "github.com/decred/dcrd/dcrec/secp256k1/v4/ecdsa"
	"golang.org/x/crypto/blake2b"

	"github.com/walrusd/walrusd/chain/internal/bech32"
	"github.com/walrusd/walrusd/internal/text"
)

// Sui's signature scheme flags.
const (
	flagEd25519   = 0
	flagSecp256k1 = 1
	flagSecp256r1 = 2
)

const (
	walletPrefix  = "suiprivkey"
	signatureSize = 64
)

// Wallet is an account's key: Ed25519, secp256k1 or secp256r1, as in Sui.
type Wallet struct {
	flag   byte
	secret [32]byte
	public []byte
	sign   func(digest []byte) []byte
}

// NewWallet returns the Ed25519 wallet of a secret seed.
func NewWallet(seed [32]byte) *Wallet {
	key := ed25519.NewKeyFromSeed(seed[:])
	return &Wallet{
		flag: flagEd25519, secret: seed, public: key[ed25519.SeedSize:],
		sign: func(digest []byte) []byte { return ed25519.Sign(key, digest) },
	}
}

func secp256k1Wallet(secret [32]byte) (*Wallet, error) {
	var scalar secp256k1.ModNScalar
	if overflow := scalar.SetBytes(&secret); overflow != 0 || scalar.IsZero() {
		return nil, errors.New("the secp256k1 secret is out of range")
	}
	key := secp256k1.NewPrivateKey(&scalar)
	sign := func(digest []byte) []byte {
		hash := sha256.Sum256(digest)
		return k1ecdsa.SignCompact(key, hash[:], true)[1:] // without the recovery byte
	}
	return &Wallet{flag: flagSecp256k1, secret: secret, public: key.PubKey().SerializeCompressed(), sign: sign}, nil
}

func secp256r1Wallet(secret [32]byte) (*Wallet, error) {
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), secret[:])
	if err != nil {
		return nil, errors.New("the secp256r1 secret is out of range")
	}
	point, err := key.PublicKey.Bytes() // 04, x, y
	if err != nil {
		return nil, err
	}
	sign := func(digest []byte) []byte {
		hash := sha256.Sum256(digest)
		r, s, err := ecdsa.Sign(rand.Reader, key, hash[:])
		if err != nil {
			panic(err) // the key is valid, and rand.Reader does not fail
		}
		sig := make([]byte, signatureSize)
		r.FillBytes(sig[:32])
		lowS(s).FillBytes(sig[32:])
		return sig
	}
	public := append([]byte{2 | point[64]&1}, point[1:33]...)
	return &Wallet{flag: flagSecp256r1, secret: secret, public: public, sign: sign}, nil
}

// lowS returns the lesser of the two P-256 values s and -s.
func lowS(s *big.Int) *big.Int {
	if negated := new(big.Int).Sub(elliptic.P256().Params().N, s); negated.Cmp(s) < 0 {
		return negated
	}
	return s
}

// ParseWallet reads a suiprivkey1… string, or the first key of a sui.keystore file.
func ParseWallet(file []byte) (*Wallet, error) {
	file = bytes.TrimSpace(text.Decode(file))
	entry := string(file)
	if bytes.HasPrefix(file, []byte("[")) {
		entries, err := keystoreEntries(file)
		if err != nil {
			return nil, err
		}
		entry = entries[0]
	}
	w, err := parseWalletEntry(entry)
	if err != nil {
		return nil, fmt.Errorf("not a wallet: %w", err)
	}
	return w, nil
}

// ParseKeystore reads all keys of a sui.keystore file. It passes over those that it cannot use, unless that leaves none.
func ParseKeystore(file []byte) ([]*Wallet, error) {
	entries, err := keystoreEntries(text.Decode(file))
	if err != nil {
		return nil, err
	}
	var wallets []*Wallet
	for _, entry := range entries {
		var w *Wallet
		if w, err = parseWalletEntry(entry); err == nil {
			wallets = append(wallets, w)
		}
	}
	if len(wallets) == 0 {
		return nil, fmt.Errorf("not a wallet: %w", err)
	}
	return wallets, nil
}

// keystoreEntries returns at least one entry.
func keystoreEntries(file []byte) (entries []string, err error) {
	if err := json.Unmarshal(file, &entries); err != nil {
		return nil, errors.New("not a wallet: a keystore must be a JSON array of strings")
	}
	if len(entries) == 0 {
		return nil, errors.New("not a wallet: the keystore is empty; add a key with `sui client new-address ed25519`")
	}
	return entries, nil
}

// parseWalletEntry reads one key. Its errors never quote the input, which is a secret.
func parseWalletEntry(entry string) (*Wallet, error) {
	var raw []byte
	var err error
	if strings.HasPrefix(strings.ToLower(entry), walletPrefix) {
		if raw, err = bech32.Decode(walletPrefix, entry); err != nil {
			return nil, fmt.Errorf("the suiprivkey text is damaged (%w); copy it again", err)
		}
	} else if raw, err = base64.StdEncoding.DecodeString(entry); err != nil || entry == "" {
		return nil, errors.New("expected a suiprivkey1… key or a sui.keystore file")
	}
	if len(raw) != 33 {
		return nil, fmt.Errorf("the key has %d bytes, and should have a scheme flag and 32 more", len(raw))
	}
	switch secret := [32]byte(raw[1:]); raw[0] {
	case flagEd25519:
		return NewWallet(secret), nil
	case flagSecp256k1:
		return secp256k1Wallet(secret)
	case flagSecp256r1:
		return secp256r1Wallet(secret)
	}
	return nil, fmt.Errorf("signature scheme %d is not supported; use an Ed25519, secp256k1 or secp256r1 key", raw[0])
}

// Text returns the secret key as suiprivkey1… text.
func (w *Wallet) Text() string {
	return bech32.Encode(walletPrefix, append([]byte{w.flag}, w.secret[:]...))
}

// String returns the address, so that printing a wallet gives no secret away.
func (w *Wallet) String() string { return w.Address().String() }

// Address returns the account that the wallet signs for.
func (w *Wallet) Address() Address { return addressOf(w.flag, w.public) }

func addressOf(flag byte, public []byte) Address {
	return blake2b.Sum256(append([]byte{flag}, public...))
}

// Sign signs a digest. The result is in Sui's form: the scheme flag, 64 bytes
// of signature, and the public key.
func (w *Wallet) Sign(digest [32]byte) []byte {
	return slices.Concat([]byte{w.flag}, w.sign(digest[:]), w.public)
}

// Signer returns the account that made a signature of Wallet.Sign, and whether
// the signature is good for digest.
func Signer(digest [32]byte, signature []byte) (Address, bool) {
	if len(signature) <= 1+signatureSize {
		return Address{}, false
	}
	flag, sig, public := signature[0], signature[1:1+signatureSize], signature[1+signatureSize:]
	ok := false
	switch flag {
	case flagEd25519:
		ok = len(public) == ed25519.PublicKeySize && ed25519.Verify(public, digest[:], sig)
	case flagSecp256k1:
		ok = verifySecp256k1(public, sha256.Sum256(digest[:]), sig)
	case flagSecp256r1:
		ok = verifySecp256r1(public, sha256.Sum256(digest[:]), sig)
	}
	if !ok {
		return Address{}, false
	}
	return addressOf(flag, public), true
}

func verifySecp256k1(public []byte, hash [32]byte, sig []byte) bool {
	key, err := secp256k1.ParsePubKey(public)
	var r, s secp256k1.ModNScalar
	if err != nil || len(public) != secp256k1.PubKeyBytesLenCompressed ||
		r.SetByteSlice(sig[:32]) || s.SetByteSlice(sig[32:]) || s.IsOverHalfOrder() {
		return false
	}
	return k1ecdsa.NewSignature(&r, &s).Verify(hash[:], key)
}

func verifySecp256r1(public []byte, hash [32]byte, sig []byte) bool {
	x, y := elliptic.UnmarshalCompressed(elliptic.P256(), public)
	if x == nil {
		return false
	}
	point := slices.Concat([]byte{4}, public[1:], y.FillBytes(make([]byte, 32)))
	key, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), point)
	r, s := new(big.Int).SetBytes(sig[:32]), new(big.Int).SetBytes(sig[32:])
	return err == nil && lowS(s).Cmp(s) == 0 && ecdsa.Verify(key, hash[:], r, s)
}

package p2p

import (
	stdcrypto "crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/big"
	"os"
	"slices"

	"github.com/libp2p/go-libp2p/core/crypto"
)

// maxKeyFile leaves room for the largest RSA key with a certificate chain, in UTF-16.
const maxKeyFile = 256 << 10

// LoadKey reads a private key in any form that [ParseKey] accepts. The error
// for a missing file matches [fs.ErrNotExist].
func LoadKey(path string) (crypto.PrivKey, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("reading the key: %w", err)
	}
	defer f.Close()
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return nil, fmt.Errorf("key file %s is a directory; name a file, such as key.pem inside it", path)
	}
	data, err := io.ReadAll(io.LimitReader(f, maxKeyFile+1))
	if err != nil {
		return nil, fmt.Errorf("reading the key: %w", err)
	}
	if len(data) > maxKeyFile {
		return nil, fmt.Errorf("key file %s is too large to be a key; check the path", path)
	}
	key, err := ParseKey(data)
	if err != nil {
		return nil, fmt.Errorf("key file %s: %w", path, err)
	}
	return key, nil
}

// LoadOrCreateKey loads the key at path or, if nothing is there, creates a
// P-256 key as PKCS#8 PEM with mode 0600. The new file appears whole and synced,
// and an existing one is never replaced, whatever it holds.
//
// A node on Sui needs this kind of key. Elsewhere use [LoadOrCreateEd25519Key].
func LoadOrCreateKey(path string) (key crypto.PrivKey, created bool, err error) {
	return loadOrCreateKey(path, func() (stdcrypto.Signer, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) })
}

// LoadOrCreateEd25519Key is like [LoadOrCreateKey], and loads a key of any kind, but the one that it
// creates is Ed25519. That is the only kind that every libp2p implementation must accept.
func LoadOrCreateEd25519Key(path string) (key crypto.PrivKey, created bool, err error) {
	return loadOrCreateKey(path, func() (stdcrypto.Signer, error) {
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	})
}

func loadOrCreateKey(path string, generate func() (stdcrypto.Signer, error)) (key crypto.PrivKey, created bool, err error) {
	if key, err = LoadKey(path); !errors.Is(err, fs.ErrNotExist) {
		return key, false, err
	}
	if target, err := os.Readlink(path); err == nil {
		return nil, false, fmt.Errorf("key file %s is a link to %s, which is missing; restore it, or remove the link to get a new identity", path, target)
	}
	data, err := generateKeyPEM(generate)
	if err != nil {
		return nil, false, err
	}
	// Of several processes that race here one wins, and the others load its key.
	if err = createFile(path, data); err != nil && !errors.Is(err, fs.ErrExist) {
		return nil, false, fmt.Errorf("creating key file %s: %w", path, err)
	}
	created = err == nil
	key, err = LoadKey(path)
	return key, created, err
}

func generateKeyPEM(generate func() (stdcrypto.Signer, error)) ([]byte, error) {
	key, err := generate()
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der}), nil
}

// DeriveSecret derives an independent secret for each purpose from key, by
// HKDF-SHA256. The result depends on the key alone, not on its file form.
func DeriveSecret(key crypto.PrivKey, purpose string) ([32]byte, error) {
	material, err := keyMaterial(key)
	if err != nil {
		return [32]byte{}, err
	}
	out, err := hkdf.Key(sha256.New, material, []byte("walrusd key derivation 1"), purpose, 32)
	if err != nil {
		return [32]byte{}, err
	}
	return [32]byte(out), nil
}

// keyMaterial returns the key's libp2p type number followed by its secret, in a form that is the
// same however the key was encoded.
func keyMaterial(key crypto.PrivKey) ([]byte, error) {
	std, err := crypto.PrivKeyToStdKey(key)
	if err != nil {
		return nil, fmt.Errorf("deriving a secret: %w", err)
	}
	var secret []byte
	switch k := std.(type) {
	case *ed25519.PrivateKey:
		secret = k.Seed()
	case *ecdsa.PrivateKey:
		secret, err = k.Bytes()
	case *rsa.PrivateKey:
		// Use the smallest prime: the private exponent and the primes' order vary by encoder.
		secret = slices.MinFunc(k.Primes, (*big.Int).Cmp).Bytes()
	default:
		secret, err = key.Raw()
	}
	return append([]byte{byte(key.Type())}, secret...), err
}

package p2p

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"regexp"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/crypto/pb"
	"google.golang.org/protobuf/proto"

	"github.com/walrusd/walrusd/internal/text"
)

const supportedKeys = "use a P-256, Ed25519, secp256k1 or RSA key, or name a file that does not exist to have one created"

var (
	errKeyEmpty       = errors.New("the file is empty; restore it from a backup, or delete it to get a new identity")
	errKeyEncrypted   = errors.New("the key is encrypted; decrypt it with `openssl pkey -in FILE -out key.pem`")
	errKeyPublic      = errors.New("this is only a public key; give the file that holds the private key")
	errKeyCertificate = errors.New("this is a certificate, which holds no private key; give the file that holds the private key")
	errKeyParameters  = errors.New("the file holds curve parameters but no key; make one with `openssl ecparam -name prime256v1 -genkey`")
	errKeyOpenSSH     = errors.New("this is an OpenSSH key, which is not read; convert a copy of an RSA or ECDSA one with `ssh-keygen -p -N '' -m PKCS8 -f COPY`, or name a file that does not exist to have a key created")
	errKeyProtocol    = errors.New("this is walrus-node's protocol key, which is a BLS key; give its network key here")
	errKeySeveral     = errors.New("the file holds several different private keys; keep only this node's")
	errKeyDamaged     = errors.New("the key is damaged")
	errKeyHalves      = damaged("its private and public halves do not match")
	errKeyRange       = damaged("its secret is out of range for the curve")
	errKeyUnsupported = errors.New("unsupported key")
	errNotAKey        = errors.New("this is not a private key, or it is damaged: expected PEM (-----BEGIN PRIVATE KEY-----), DER or libp2p's protobuf form")
)

func damaged(why string) error {
	return fmt.Errorf("%w (%s); restore it from a backup", errKeyDamaged, why)
}

func unsupported(what string) error {
	return fmt.Errorf("%w: %s; %s", errKeyUnsupported, what, supportedKeys)
}

var (
	pemBegin  = regexp.MustCompile(`-----BEGIN ([A-Z0-9 ]+)-----`)
	sshPublic = regexp.MustCompile(`^(ssh-|ecdsa-sha2-|sk-ssh-|sk-ecdsa-|---- BEGIN SSH2 PUBLIC)`)
)

// ParseKey parses a P-256, Ed25519, secp256k1 or RSA private key. It accepts
// PKCS#8, SEC1 and PKCS#1, as PEM or DER, and libp2p's protobuf form, raw or in
// base64 or hex, and walrus-node's network key in base64. Text may be UTF-8 or UTF-16, with any line ends. For anything
// else the error says what the data is and what to do.
func ParseKey(data []byte) (crypto.PrivKey, error) {
	if key, err := parseBinaryKey(data); !errors.Is(err, errNotAKey) {
		return key, err
	}
	s := strings.TrimSpace(string(text.Decode(data)))
	switch {
	case s == "":
		return nil, errKeyEmpty
	case pemBegin.MatchString(s):
		return parsePEMKey(s)
	case sshPublic.MatchString(s):
		return nil, errKeyPublic
	case strings.HasPrefix(s, "PuTTY-User-Key-File"):
		return nil, unsupported("PuTTY's format")
	case strings.Contains(s, "PRIVATE KEY"):
		return nil, damaged("its -----BEGIN line is missing or altered")
	}
	s = withoutSpace(s)
	raw, base64Err := base64.RawStdEncoding.DecodeString(strings.TrimRight(s, "="))
	if key, err := parseWalrusNodeKey(raw); base64Err == nil && !errors.Is(err, errNotAKey) {
		return key, err
	}
	if raw, err := hex.DecodeString(s); err == nil {
		return parseBinaryKey(raw)
	}
	if base64Err == nil {
		return parseBinaryKey(raw)
	}
	return nil, errNotAKey
}

// parseWalrusNodeKey reads what walrus-node keeps in base64: a scheme flag and a scalar.
func parseWalrusNodeKey(raw []byte) (crypto.PrivKey, error) {
	const size, flagP256, flagBLS = 1 + 32, 2, 4
	switch {
	case len(raw) == size && raw[0] == flagBLS:
		return nil, errKeyProtocol
	case len(raw) != size || raw[0] != flagP256:
		return nil, errNotAKey
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), raw[1:])
	if err != nil {
		return nil, errKeyRange
	}
	return fromStd(key)
}

func withoutSpace(s string) string { return strings.Join(strings.Fields(s), "") }

// parsePEMKey finds the one private key among the blocks of s. Unlike encoding/pem, it accepts
// indented and rewrapped text, and reports a broken block instead of skipping it.
func parsePEMKey(s string) (crypto.PrivKey, error) {
	var found crypto.PrivKey
	whyNone := errNotAKey
	for _, m := range pemBegin.FindAllStringSubmatchIndex(s, 64) {
		label := s[m[2]:m[3]]
		body, _, closed := strings.Cut(s[m[1]:], "-----END "+label+"-----")
		switch {
		case label == "OPENSSH PRIVATE KEY":
			return nil, errKeyOpenSSH
		case label == "ENCRYPTED PRIVATE KEY", strings.Contains(body, "4,ENCRYPTED"):
			return nil, errKeyEncrypted
		case label == "PRIVATE KEY", label == "EC PRIVATE KEY", label == "RSA PRIVATE KEY":
			if !closed {
				return nil, damaged("it is cut off before its -----END line")
			}
			key, err := parsePEMBody(body)
			if err != nil {
				return nil, err
			}
			if found != nil && !found.GetPublic().Equals(key.GetPublic()) {
				return nil, errKeySeveral
			}
			found = key
		case strings.Contains(label, "PRIVATE KEY"):
			whyNone = unsupported(label)
		case strings.Contains(label, "PUBLIC KEY"):
			whyNone = errKeyPublic
		case strings.Contains(label, "CERTIFICATE"):
			whyNone = errKeyCertificate
		case label == "EC PARAMETERS":
			whyNone = errKeyParameters
		}
	}
	if found == nil {
		return nil, whyNone
	}
	return found, nil
}

func parsePEMBody(body string) (crypto.PrivKey, error) {
	der, err := base64.StdEncoding.DecodeString(withoutSpace(body))
	if err != nil {
		return nil, damaged("its body is not valid base64")
	}
	key, err := parseDERKey(der)
	if errors.Is(err, errNotAKey) {
		return nil, damaged("its body is not PKCS#8, SEC1 or PKCS#1")
	}
	return key, err
}

// parseBinaryKey returns errNotAKey for data that is neither protobuf nor DER.
func parseBinaryKey(data []byte) (crypto.PrivKey, error) {
	// libp2p's form starts with field 1, the type, and field 2, the key.
	if len(data) < 4 || data[0] != 0x08 || data[1] > crypto.ECDSA || data[2] != 0x12 {
		return parseDERKey(data)
	}
	if _, err := crypto.UnmarshalPublicKey(data); err == nil {
		return nil, errKeyPublic
	}
	var msg pb.PrivateKey
	if err := proto.Unmarshal(data, &msg); err != nil {
		return nil, damaged("its protobuf form is cut off or malformed")
	}
	// libp2p's own parsers check little, so apply the same checks as to a PEM key.
	switch raw := msg.GetData(); msg.GetType() {
	case pb.KeyType_Ed25519:
		if len(raw) < ed25519.PrivateKeySize || !bytes.HasPrefix(raw, ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize])) {
			return nil, errKeyHalves
		}
		return crypto.UnmarshalEd25519PrivateKey(raw[:ed25519.PrivateKeySize])
	case pb.KeyType_Secp256k1:
		return secp256k1Key(raw)
	default:
		key, err := parseDERKey(raw)
		if errors.Is(err, errNotAKey) {
			return nil, damaged("its protobuf form holds no valid key")
		}
		return key, err
	}
}

var (
	oidEC        = asn1.ObjectIdentifier{1, 2, 840, 10045, 2, 1}
	oidRSA       = asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 1, 1}
	oidEd25519   = asn1.ObjectIdentifier{1, 3, 101, 112}
	oidP256      = asn1.ObjectIdentifier{1, 2, 840, 10045, 3, 1, 7}
	oidSecp256k1 = asn1.ObjectIdentifier{1, 3, 132, 0, 10}

	oidNames = map[string]string{
		"1.3.132.0.33": "P-224", "1.3.132.0.34": "P-384", "1.3.132.0.35": "P-521",
		"1.3.36.3.3.2.8.1.1.7": "brainpoolP256r1", "1.2.156.10197.1.301": "SM2",
		"1.3.101.110": "X25519", "1.3.101.111": "X448", "1.3.101.113": "Ed448",
		"1.2.840.10040.4.1": "DSA", "1.2.840.113549.1.1.10": "RSA-PSS",
	}
)

func oidName(oid asn1.ObjectIdentifier) string {
	if name, ok := oidNames[oid.String()]; ok {
		return name
	}
	return oid.String()
}

// The leading fields of the DER structures that are told apart here.
type (
	pkcs8Key struct {
		Version   int
		Algorithm pkix.AlgorithmIdentifier
		Key       []byte
	}
	sec1Key struct {
		Version int
		Scalar  []byte
		Curve   asn1.RawValue  `asn1:"optional,explicit,tag:0"`
		Public  asn1.BitString `asn1:"optional,explicit,tag:1"`
	}
	pkcs1Key struct {
		Version int
		N, E, D *big.Int
	}
	encryptedKey struct {
		Algorithm pkix.AlgorithmIdentifier
		Data      []byte
	}
	publicKey struct {
		Algorithm pkix.AlgorithmIdentifier
		Key       asn1.BitString
	}
)

func decodeDER[T any](der []byte) (v T, ok bool) {
	_, err := asn1.Unmarshal(der, &v)
	return v, err == nil
}

func parseDERKey(der []byte) (crypto.PrivKey, error) {
	if k, ok := decodeDER[pkcs8Key](der); ok {
		return parsePKCS8(k)
	}
	if k, ok := decodeDER[sec1Key](der); ok {
		return parseSEC1(k, k.Curve.Bytes)
	}
	if _, ok := decodeDER[pkcs1Key](der); ok {
		return parsePKCS1(der)
	}
	if _, ok := decodeDER[encryptedKey](der); ok {
		return nil, errKeyEncrypted
	}
	if _, ok := decodeDER[publicKey](der); ok {
		return nil, errKeyPublic
	}
	if _, err := x509.ParseCertificate(der); err == nil {
		return nil, errKeyCertificate
	}
	return nil, errNotAKey
}

func parsePKCS8(k pkcs8Key) (crypto.PrivKey, error) {
	switch oid := k.Algorithm.Algorithm; {
	case oid.Equal(oidRSA):
		return parsePKCS1(k.Key)
	case oid.Equal(oidEC):
		inner, ok := decodeDER[sec1Key](k.Key)
		if !ok {
			return nil, damaged("its elliptic-curve key is malformed")
		}
		return parseSEC1(inner, k.Algorithm.Parameters.FullBytes)
	case oid.Equal(oidEd25519):
		seed, ok := decodeDER[[]byte](k.Key)
		if !ok || len(seed) != ed25519.SeedSize {
			return nil, damaged("its Ed25519 seed is malformed")
		}
		return crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(seed))
	default:
		return nil, unsupported("algorithm " + oidName(oid))
	}
}

func parsePKCS1(der []byte) (crypto.PrivKey, error) {
	const minBits, maxBits = 2048, 8192 // what libp2p peers accept
	if k, ok := decodeDER[pkcs1Key](der); ok && (k.N.BitLen() < minBits || k.N.BitLen() > maxBits) {
		return nil, unsupported(fmt.Sprintf("RSA of %d bits, where peers accept %d to %d", k.N.BitLen(), minBits, maxBits))
	}
	k, err := x509.ParsePKCS1PrivateKey(der)
	if err != nil {
		return nil, damaged(err.Error())
	}
	return fromStd(k)
}

func parseSEC1(k sec1Key, curveDER []byte) (crypto.PrivKey, error) {
	const size = 32
	curve, ok := decodeDER[asn1.ObjectIdentifier](curveDER)
	switch {
	case !ok:
		return nil, fmt.Errorf("%w: its curve is not given by name; convert it with `openssl ec -in FILE -param_enc named_curve -out key.pem`", errKeyUnsupported)
	case !curve.Equal(oidP256) && !curve.Equal(oidSecp256k1):
		return nil, unsupported("curve " + oidName(curve))
	}
	d := new(big.Int).SetBytes(k.Scalar) // some encoders add or drop leading zeros
	if d.BitLen() > 8*size {
		return nil, errKeyRange
	}
	scalar := d.FillBytes(make([]byte, size))

	// A flipped bit in the scalar would give a valid key with another peer ID. So if the file
	// states the public key too, compare its X coordinate with the one that the scalar gives.
	matches := func(point []byte) bool {
		stated := k.Public.Bytes
		return len(stated) == 0 || len(stated) > size && bytes.Equal(stated[1:1+size], point[1:1+size])
	}
	if curve.Equal(oidSecp256k1) {
		if !matches(secp256k1.PrivKeyFromBytes(scalar).PubKey().SerializeCompressed()) {
			return nil, errKeyHalves
		}
		return secp256k1Key(scalar)
	}
	key, err := ecdsa.ParseRawPrivateKey(elliptic.P256(), scalar)
	if err != nil {
		return nil, errKeyRange
	}
	if point, err := key.PublicKey.Bytes(); err != nil || !matches(point) {
		return nil, errKeyHalves
	}
	return fromStd(key)
}

func secp256k1Key(scalar []byte) (crypto.PrivKey, error) {
	var d secp256k1.ModNScalar
	if overflow := d.SetByteSlice(scalar); overflow || d.IsZero() || len(scalar) != secp256k1.PrivKeyBytesLen {
		return nil, errKeyRange
	}
	return crypto.UnmarshalSecp256k1PrivateKey(scalar)
}

func fromStd[K *rsa.PrivateKey | *ecdsa.PrivateKey](k K) (crypto.PrivKey, error) {
	key, _, err := crypto.KeyPairFromStdKey(k)
	return key, err
}

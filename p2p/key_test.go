package p2p

import (
	"bytes"
	"crypto/ecdh"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"io/fs"
	"math/big"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/libp2p/go-libp2p/core/crypto"
	"github.com/libp2p/go-libp2p/core/peer"
)

var (
	sevens   = bytes.Repeat([]byte{7}, 32)
	testP256 = must(ecdsa.ParseRawPrivateKey(elliptic.P256(), sevens))
	testRSA  = sync.OnceValue(func() *rsa.PrivateKey { return must(rsa.GenerateKey(rand.Reader, 2048)) })
)

func block(label string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: der}))
}

func pkcs8[K any](key K) string { return block("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(key))) }

// A sample is one key in several PEM forms.
type sample struct {
	key   crypto.PrivKey
	forms []string
}

func samples() map[string]sample {
	sec1 := block("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(testP256)))
	k1Curve := must(asn1.Marshal(oidSecp256k1))
	type withCurve struct {
		Version int
		Scalar  []byte
		Curve   asn1.ObjectIdentifier `asn1:"optional,explicit,tag:0"`
	}
	swapped := &rsa.PrivateKey{PublicKey: testRSA().PublicKey, D: testRSA().D, Primes: []*big.Int{testRSA().Primes[1], testRSA().Primes[0]}}
	return map[string]sample{
		"P-256": {must(fromStd(testP256)), []string{
			pkcs8(testP256), sec1,
			block("EC PARAMETERS", must(asn1.Marshal(oidP256))) + sec1,
			"Bag Attributes\n" + block("CERTIFICATE", []byte{1}) + sec1 + block("PUBLIC KEY", []byte{1}),
		}},
		"Ed25519": {must(crypto.UnmarshalEd25519PrivateKey(ed25519.NewKeyFromSeed(sevens))), []string{pkcs8(ed25519.NewKeyFromSeed(sevens))}},
		"secp256k1": {must(crypto.UnmarshalSecp256k1PrivateKey(sevens)), []string{
			block("EC PRIVATE KEY", must(asn1.Marshal(withCurve{1, sevens, oidSecp256k1}))),
			block("PRIVATE KEY", must(asn1.Marshal(pkcs8Key{
				Algorithm: pkix.AlgorithmIdentifier{Algorithm: oidEC, Parameters: asn1.RawValue{FullBytes: k1Curve}},
				Key:       must(asn1.Marshal(withCurve{Version: 1, Scalar: sevens})),
			}))),
		}},
		"RSA": {must(fromStd(testRSA())), []string{pkcs8(testRSA()), block("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(swapped))}},
	}
}

func utf16Of(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, r := range s {
		b = order.AppendUint16(b, uint16(r))
	}
	return string(b)
}

// spellings returns every way in which the sample's key may be saved.
func (s sample) spellings() []string {
	protobuf := must(crypto.MarshalPrivateKey(s.key))
	first, _ := pem.Decode([]byte(s.forms[0]))
	all := []string{string(protobuf), string(first.Bytes), base64.StdEncoding.EncodeToString(protobuf) + "\n", hex.EncodeToString(protobuf)}
	for _, form := range s.forms {
		crlf := strings.ReplaceAll(form, "\n", "\r\n")
		all = append(all, form, "\uFEFF"+crlf, utf16Of("\uFEFF"+crlf, binary.LittleEndian), utf16Of(form, binary.BigEndian),
			strings.ReplaceAll(form, "\n", " \n    "), strings.ReplaceAll(form, "\n", ""))
	}
	return all
}

func TestEveryFormGivesTheSameIdentityAndSecrets(t *testing.T) {
	for name, s := range samples() {
		for _, data := range s.spellings() {
			key, err := ParseKey([]byte(data))
			if err != nil {
				t.Errorf("%s: %v\n%q", name, err, data)
			} else if must(peer.IDFromPrivateKey(key)) != must(peer.IDFromPrivateKey(s.key)) || must(DeriveSecret(key, "x")) != must(DeriveSecret(s.key, "x")) {
				t.Errorf("%s: another identity or secret from %q", name, data)
			}
		}
	}
}

// The vectors come from `openssl kdf -keylen 32 -kdfopt digest:SHA256 -kdfopt
// hexkey:TYPE0707… -kdfopt 'salt:walrusd key derivation 1' -kdfopt info:test HKDF`.
// A change here would cost every node its BLS key and its account.
func TestWalrusNodesNetworkKeyIsRead(t *testing.T) {
	parse := func(flag byte, scalar []byte) (crypto.PrivKey, error) {
		return ParseKey([]byte(base64.StdEncoding.EncodeToString(append([]byte{flag}, scalar...)) + "\n"))
	}
	if key, err := parse(2, sevens); err != nil || !key.Equals(must(fromStd(testP256))) {
		t.Errorf("the network key gives another key than its PEM form; error %v", err)
	}
	for want, flag := range map[error]byte{errKeyRange: 2, errKeyProtocol: 4, errNotAKey: 0} {
		if _, err := parse(flag, make([]byte, 32)); !errors.Is(err, want) {
			t.Errorf("flag %d and a scalar of zero: got %v, want %v", flag, err, want)
		}
	}
}

func TestDerivedSecretsArePinned(t *testing.T) {
	all := samples()
	for name, want := range map[string]string{
		"Ed25519":   "f3e9572e949ddf741ed4382a094bf5e7d3fd4650d2789cc56193fd939c963a04",
		"secp256k1": "8aaee02b822f8c3321d5711e5241ec3db9ad95c7ab8901cd5367133893fbd97b",
		"P-256":     "f7e4817202df2a0dc65c14a9313aeaf2bc15cfea568234e544361524fb172927",
	} {
		if got := must(DeriveSecret(all[name].key, "test")); hex.EncodeToString(got[:]) != want || got == must(DeriveSecret(all[name].key, "other")) {
			t.Errorf("%s: got %x, want %s, and another for another purpose", name, got, want)
		}
	}
}

func badKeys() map[string]string {
	good := pkcs8(testP256)
	der := must(x509.MarshalPKCS8PrivateKey(testP256))
	flipped := slices.Clone(der)
	flipped[bytes.Index(flipped, sevens)] ^= 1
	edProtobuf := must(crypto.MarshalPrivateKey(newKey()))
	edFlipped := slices.Clone(edProtobuf)
	edFlipped[10] ^= 1
	public := must(x509.MarshalPKIXPublicKey(&testP256.PublicKey))
	certificate := must(x509.CreateCertificate(rand.Reader, &x509.Certificate{}, &x509.Certificate{}, &testP256.PublicKey, testP256))
	return map[string]string{
		"":                                     "is empty",
		"\uFEFF \r\n":                          "is empty",
		"hello, world":                         "not a private key",
		block("ENCRYPTED PRIVATE KEY", sevens): "is encrypted",
		strings.Replace(block("EC PRIVATE KEY", sevens), "\n", "\nProc-Type: 4,ENCRYPTED\n\n", 1): "is encrypted",
		block("PUBLIC KEY", public): "only a public key",
		string(public):              "only a public key",
		string(must(crypto.MarshalPublicKey(newKey().GetPublic()))): "only a public key",
		"ssh-ed25519 AAAA me@home":                                  "only a public key",
		block("OPENSSH PRIVATE KEY", sevens):                        "OpenSSH",
		block("CERTIFICATE", certificate):                           "a certificate",
		string(certificate):                                         "a certificate",
		block("EC PARAMETERS", sevens):                              "parameters but no key",
		good + pkcs8(ed25519.NewKeyFromSeed(sevens)):                "several",
		good[:100]:                     "damaged (it is cut off",
		good[10:]:                      "damaged (its -----BEGIN",
		good[:50] + "!" + good[51:]:    "damaged (its body is not valid base64",
		block("PRIVATE KEY", der[:60]): "damaged (its body is not PKCS#8",
		block("PRIVATE KEY", flipped):  "halves do not match",
		string(edFlipped):              "halves do not match",
		string(edProtobuf[:40]):        "damaged (its protobuf form",
		"\x08\x02\x12\x20" + strings.Repeat("\xFF", 32):              "out of range",
		pkcs8(must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))): "curve P-384",
		pkcs8(must(ecdh.X25519().NewPrivateKey(sevens))):             "algorithm X25519",
		pkcs8(must(rsa.GenerateKey(rand.Reader, 1024))):              "RSA of 1024 bits",
	}
}

func TestBadKeyIsNamedAndLeftAlone(t *testing.T) {
	path := filepath.Join(t.TempDir(), "key.pem")
	for data, want := range badKeys() {
		check(t, os.WriteFile(path, []byte(data), 0o600))
		_, created, err := LoadOrCreateKey(path)
		wantError(t, err, want)
		wantError(t, err, path)
		if created || string(must(os.ReadFile(path))) != data {
			t.Errorf("%q was replaced", data)
		}
	}
}

func TestPathsThatHoldNoKey(t *testing.T) {
	dir := t.TempDir()
	_, _, err := LoadOrCreateKey(dir)
	wantError(t, err, "is a directory")
	if _, err := LoadKey(filepath.Join(dir, "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("got %v", err)
	}
	check(t, os.WriteFile(filepath.Join(dir, "video"), make([]byte, maxKeyFile+1), 0o600))
	_, err = LoadKey(filepath.Join(dir, "video"))
	wantError(t, err, "too large")
	if link := filepath.Join(dir, "link"); os.Symlink(filepath.Join(dir, "unmounted"), link) == nil {
		_, _, err = LoadOrCreateKey(link)
		wantError(t, err, "which is missing")
	}
}

func TestRacingCreatorsAgreeOnOneKey(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "key.pem")
	var keys [8]crypto.PrivKey
	var created [8]bool
	var errs [8]error
	var racers sync.WaitGroup
	for i := range keys {
		racers.Go(func() { keys[i], created[i], errs[i] = LoadOrCreateKey(path) })
	}
	racers.Wait()
	check(t, errors.Join(errs[:]...))
	winners := slices.DeleteFunc(created[:], func(c bool) bool { return !c })
	if len(winners) != 1 || slices.ContainsFunc(keys[:], func(k crypto.PrivKey) bool { return !k.Equals(keys[0]) }) {
		t.Errorf("%d created it, or their keys differ", len(winners))
	}
	b, _ := pem.Decode(must(os.ReadFile(path)))
	if key := must(x509.ParsePKCS8PrivateKey(b.Bytes)).(*ecdsa.PrivateKey); key.Curve != elliptic.P256() {
		t.Errorf("curve %s", key.Params().Name)
	}
	if mode := must(os.Stat(path)).Mode().Perm(); mode != 0o600 && runtime.GOOS != "windows" {
		t.Errorf("mode %o", mode)
	}
	if files := must(os.ReadDir(filepath.Dir(path))); len(files) != 1 {
		t.Errorf("left %v", files)
	}
}

func TestOnlyANewKeyHasTheKindAskedFor(t *testing.T) {
	type loader func(string) (crypto.PrivKey, bool, error)
	loaders := map[string]loader{"ECDSA": LoadOrCreateKey, "Ed25519": LoadOrCreateEd25519Key}
	for kind, create := range loaders {
		path := filepath.Join(t.TempDir(), "key.pem")
		key, created, err := create(path)
		check(t, err)
		if !created || key.Type().String() != kind {
			t.Errorf("got a key of %v, want a new one of %s", key.Type(), kind)
		}
		for _, load := range loaders {
			if again, created, err := load(path); err != nil || created || !again.Equals(key) {
				t.Errorf("the %s key did not stay: %v", kind, err)
			}
		}
	}
}

func TestEveryKeyTypeConnects(t *testing.T) {
	for _, s := range samples() {
		for _, listen := range []string{loopbackTCP, loopbackQUIC} {
			server, client := start(t, Config{Key: s.key, Listen: addrs(listen)}), start(t, Config{})
			client.SetMembers(infos(server))
			mustEcho(t, client, server.ID())
		}
	}
}

func FuzzParseKey(f *testing.F) {
	for _, s := range samples() {
		for _, data := range s.spellings()[:5] {
			f.Add([]byte(data))
		}
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		key, err := ParseKey(data)
		if err != nil {
			return
		}
		must(DeriveSecret(key, "x"))
		if ok, err := key.GetPublic().Verify(data, must(key.Sign(data))); !ok {
			t.Fatalf("accepted a key that cannot sign: %v", err)
		}
	})
}

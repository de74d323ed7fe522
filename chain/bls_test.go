package chain

import (
	"bytes"
	"encoding/hex"
	"errors"
	"slices"
	"strings"
	"testing"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/codec"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The vector was made with @noble/curves.
func TestSignaturesAreProductions(t *testing.T) {
	key := must(ParseSecretKey(append(make([]byte, 31), 42)))
	msg := Confirmation{Epoch: 7, BlobID: codec.BlobID(bytes.Repeat([]byte{0x11}, 32))}.Bytes()
	sig := key.Sign(msg)
	for _, c := range [][2]string{
		{hex.EncodeToString(msg), "01000307000000" + strings.Repeat("11", 32) + "00"},
		{key.Public().String(), "8ce3b57b791798433fd323753489cac9bca43b98deaafaed91f4cb010730ae1e38b186ccd37a09b8aed62ce23b699c48"},
		{hex.EncodeToString(sig[:]), "ae5ae122b196b2bb3ee7035cd3eee1807db2f8274eba2a22f7736b7fcb4f4f58d63f2542283b70b3e3660d38e8c95dc4" +
			"0f28f7d17dce22a644a7266981ad5d82fcd61a2090174020d3b56a8ba1d9a0803a187d44d0354bde40a1ca7542527b67"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %s, want %s", c[0], c[1])
		}
	}
	infinity := Signature{0xc0}
	if !key.Public().Verify(msg, sig) || key.Public().Verify(msg[1:], sig) || (PublicKey{}).Verify(msg, infinity) {
		t.Error("Verify is wrong")
	}
}

// A node's BLS key comes back from its seed, so the derivation must never change.
func TestKeyDerivationIsFixed(t *testing.T) {
	want := must(ParseSecretKey(must(hex.DecodeString("6c10db09c76613fc1b0854a998af9bbd4c61b7f9e6b91506c57bec736ce2abc0"))))
	if NewSecretKey([32]byte{1}).Public() != want.Public() {
		t.Fatal("the key of a seed has changed")
	}
}

func TestPossessionIsBoundToSenderAndEpoch(t *testing.T) {
	key := NewSecretKey([32]byte{1})
	public, proof := key.Public(), key.ProvePossession(3, Address{1})
	msg := slices.Concat([]byte{0, 0, 3, 3, 0, 0, 0, 1}, make([]byte, 31), public.Bytes())
	if !public.Verify(msg, proof) || !public.VerifyPossession(3, Address{1}, proof) ||
		public.VerifyPossession(4, Address{1}, proof) || public.VerifyPossession(3, Address{2}, proof) {
		t.Fatal("the proof is not of this key, sender and epoch alone")
	}
}

func TestParseKeys(t *testing.T) {
	key := NewSecretKey([32]byte{1}).Public()
	long := key.point.RawBytes()
	if must(ParsePublicKey(key.Bytes())) != key || must(ParsePublicKey(long[:])) != key {
		t.Error("a key does not come back")
	}
	var outside bls.G1Affine // (0, 2) is on the curve, and has order 3
	outside.Y.SetUint64(2)
	outsideLong, outsideShort := outside.RawBytes(), outside.Bytes()
	for name, raw := range map[string][]byte{
		"empty": nil, "infinity": append([]byte{0xc0}, make([]byte, 47)...), "long infinity": append([]byte{0x40}, make([]byte, 95)...),
		"zeros": make([]byte, 96), "padded": append(key.Bytes(), make([]byte, 48)...), "halved": long[:48],
		"outside the subgroup": outsideLong[:], "outside, compressed": outsideShort[:],
	} {
		if _, err := ParsePublicKey(raw); err == nil {
			t.Errorf("accepted as a public key: %s", name)
		}
	}
	for _, raw := range [][]byte{{1}, make([]byte, 32), bytes.Repeat([]byte{0xff}, 32)} {
		if _, err := ParseSecretKey(raw); err == nil {
			t.Errorf("accepted as a secret key: %x", raw)
		}
	}
}

func committeeOf(weights ...int) (*Committee, []*SecretKey) {
	c, keys := &Committee{Epoch: 1}, []*SecretKey{}
	for i, weight := range weights {
		keys = append(keys, NewSecretKey([32]byte{byte(i)}))
		c.Members = append(c.Members, Member{PeerID: peer.ID(rune('a' + i)), Key: keys[i].Public(), Shards: codec.ShardRange(c.Shards, c.Shards+weight)})
		c.Shards += weight
	}
	return c, keys
}

func TestCertificatesCountShards(t *testing.T) {
	c, keys := committeeOf(1, 1, 1, 1, 1, 1, 1, 1, 12)
	msg := []byte("message")
	good := must(c.Aggregate(msg, map[int]Signature{0: keys[0].Sign(msg), 2: keys[2].Sign(msg), 8: keys[8].Sign(msg)}))
	if !bytes.Equal(good.Signers, []byte{5, 1}) {
		t.Fatalf("bitmap %x", good.Signers)
	}
	one := keys[0].Sign(msg)
	for name, v := range map[string]struct {
		cert   Certificate
		weight int
		want   error
	}{
		"a quorum":        {good, Quorum(20), nil},
		"one shard short": {good, 15, ErrUnderweight},
		"a short bitmap":  {Certificate{msg, one, []byte{1}}, 1, nil},
		"a long bitmap":   {Certificate{msg, good.Signature, []byte{5, 1, 0}}, 1, ErrBadCertificate},
		"a stray bit":     {Certificate{msg, good.Signature, []byte{5, 3}}, 1, ErrBadCertificate},
		"another signer":  {Certificate{msg, good.Signature, []byte{3, 1}}, 1, ErrBadCertificate},
		"another message": {Certificate{msg[1:], good.Signature, good.Signers}, 1, ErrBadCertificate},
		"no point":        {Certificate{msg, Signature{}, good.Signers}, 1, ErrBadCertificate},
		"no signers":      {Certificate{msg, Signature{0xc0}, nil}, 0, ErrBadCertificate},
	} {
		if err := c.Verify(v.cert, v.weight); !errors.Is(err, v.want) {
			t.Errorf("%s: got %v, want %v", name, err, v.want)
		}
	}
	for _, signatures := range []map[int]Signature{nil, {9: one}, {-1: one}, {0: {}}} {
		if _, err := c.Aggregate(msg, signatures); err == nil {
			t.Errorf("aggregated %v", signatures)
		}
	}
}

func TestAMemberWithoutAKeyDoesNotCount(t *testing.T) {
	c, keys := committeeOf(5, 5)
	c.Members[1].Key = PublicKey{}
	msg := []byte("message")
	cert := must(c.Aggregate(msg, map[int]Signature{0: keys[0].Sign(msg), 1: {0xc0}}))
	if err := c.Verify(cert, Quorum(10)); !errors.Is(err, ErrBadCertificate) {
		t.Fatalf("with the point at infinity for its signature: %v", err)
	}
}

func TestCommitteeLookups(t *testing.T) {
	c, _ := committeeOf(3, 7)
	var none *Committee
	if i, ok := c.Find("b"); !ok || i != 1 || c.ShardsOf("b") != codec.ShardRange(3, 10) || !c.ShardsOf("z").Empty() || !none.ShardsOf("a").Empty() {
		t.Error("wrong member or shards")
	}
	for _, v := range []struct {
		weights       []int
		reads, writes int
	}{
		{[]int{1000}, 0, 0},
		{[]int{500, 500}, 1, 0},
		{[]int{334, 333, 333}, 1, 0},
		{[]int{250, 250, 250, 250}, 2, 1},
		{[]int{143, 143, 143, 143, 143, 143, 142}, 4, 2},
		{[]int{100, 700, 100, 100}, 0, 0},
	} {
		c, _ := committeeOf(v.weights...)
		if reads, writes := c.Tolerates(); reads != v.reads || writes != v.writes {
			t.Errorf("%v tolerates %d and %d, want %d and %d", v.weights, reads, writes, v.reads, v.writes)
		}
	}
}

func FuzzPoints(f *testing.F) {
	c, keys := committeeOf(4)
	sig := keys[0].Sign(nil)
	f.Add(keys[0].Public().Bytes(), sig[:], []byte{1})
	f.Fuzz(func(t *testing.T, rawKey, rawSig, signers []byte) {
		if key, err := ParsePublicKey(rawKey); err == nil && must(ParsePublicKey(key.Bytes())) != key {
			t.Fatalf("key %x does not come back", rawKey)
		}
		var got Signature
		copy(got[:], rawSig)
		cert, _ := c.Aggregate(nil, map[int]Signature{0: got})
		cert.Signers = signers
		if c.Verify(cert, 1) == nil && got != sig {
			t.Fatalf("accepted signature %x", got)
		}
	})
}

func FuzzMessages(f *testing.F) {
	f.Add(Confirmation{Epoch: 1, BlobID: codec.BlobID{2}}.Bytes())
	f.Add(Confirmation{Epoch: 1, BlobID: codec.BlobID{2}, Object: ObjectID{3}}.Bytes())
	f.Add(Attestation{Epoch: 1, BlobID: codec.BlobID{2}}.Bytes())
	f.Fuzz(func(t *testing.T, msg []byte) {
		if c, err := ParseConfirmation(msg); err == nil && !bytes.Equal(c.Bytes(), msg) {
			t.Fatalf("%x is read as %+v", msg, c)
		}
		if a, err := ParseAttestation(msg); err == nil && !bytes.Equal(a.Bytes(), msg) {
			t.Fatalf("%x is read as %+v", msg, a)
		}
	})
}

func TestMessages(t *testing.T) {
	id, zeros := codec.BlobID{0xaa}, strings.Repeat("00", 31)
	c, a := Confirmation{Epoch: 258, BlobID: id, Object: ObjectID{0xbb}}, Attestation{Epoch: 258, BlobID: id}
	if hex.EncodeToString(c.Bytes()) != "01000302010000aa"+zeros+"01bb"+zeros || hex.EncodeToString(a.Bytes()) != "02000302010000aa"+zeros {
		t.Errorf("got %x and %x", c.Bytes(), a.Bytes())
	}
	if must(ParseConfirmation(c.Bytes())) != c || must(ParseAttestation(a.Bytes())) != a {
		t.Error("a message does not come back")
	}
	for _, msg := range [][]byte{nil, a.Bytes(), c.Bytes()[:40], append(c.Bytes(), 0), append(c.Bytes()[:40], make([]byte, 32)...)} {
		if _, err := ParseConfirmation(msg); !errors.Is(err, ErrBadCertificate) {
			t.Errorf("%x as a confirmation: %v", msg, err)
		}
	}
}

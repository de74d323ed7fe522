package chain

import (
	"errors"
	"testing"
)

func TestARememberedCertificateVouchesForNoOther(t *testing.T) {
	c, keys := committeeOf(1, 1, 1, 1)
	msg := []byte("remembered")
	good := must(c.Aggregate(msg, map[int]Signature{0: keys[0].Sign(msg), 1: keys[1].Sign(msg), 2: keys[2].Sign(msg)}))
	otherMessage, otherSigners, otherSignature := good, good, good
	otherMessage.Message, otherSigners.Signers, otherSignature.Signature = []byte("another"), []byte{0b1110}, keys[0].Sign(msg)
	reordered := &Committee{Epoch: 1, Shards: 4, Members: []Member{c.Members[3], c.Members[1], c.Members[2], c.Members[0]}}
	for range 2 {
		if err := c.Verify(good, 3); err != nil {
			t.Fatal(err)
		}
		if err := c.Verify(good, 4); !errors.Is(err, ErrUnderweight) {
			t.Errorf("with more weight needed: %v", err)
		}
		for name, err := range map[string]error{
			"message": c.Verify(otherMessage, 3), "signers": c.Verify(otherSigners, 3),
			"signature": c.Verify(otherSignature, 3), "committee": reordered.Verify(good, 3),
		} {
			if !errors.Is(err, ErrBadCertificate) {
				t.Errorf("with another %s: %v", name, err)
			}
		}
	}
}

func TestAClaimInTheSameSlotIsNotTakenForAnother(t *testing.T) {
	key := NewSecretKey([32]byte{1})
	msg := []byte("true")
	signature := key.Sign(msg)
	if !verifyOnce(key.Public(), msg, signature) {
		t.Fatal("a true signature fails")
	}
	remembered := newClaim(key.Public(), msg, signature)
	if known := remembered.slot().Load(); known == nil || *known != remembered {
		t.Fatal("it is not remembered")
	}
	for forged, public := []byte("false"), key.Public(); ; forged = append(forged, '!') {
		if newClaim(public, forged, signature).slot() == remembered.slot() {
			if verifyOnce(public, forged, signature) {
				t.Fatal("a false signature passes")
			}
			return
		}
	}
}

package chain

import (
	"fmt"
	"slices"

	bls "github.com/consensys/gnark-crypto/ecc/bls12-381"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/walrusd/walrusd/codec"
)

// Certificate is one message signed by several members of a committee.
type Certificate struct {
	Message []byte
	// Signature is the sum of the signers' signatures.
	Signature Signature
	// Signers has member i at bit i%8, least significant first, of byte i/8.
	Signers []byte
}

// Aggregate sums signatures of msg, which are keyed by member index. It does not verify them: pass the result to Verify.
func (c *Committee) Aggregate(msg []byte, signatures map[int]Signature) (Certificate, error) {
	if len(signatures) == 0 {
		return Certificate{}, fmt.Errorf("%w: there are no signatures to aggregate", ErrUnderweight)
	}
	cert := Certificate{Message: slices.Clone(msg), Signers: make([]byte, (len(c.Members)+7)/8)}
	var sum bls.G2Jac
	for i, sig := range signatures {
		if i < 0 || i >= len(c.Members) {
			return Certificate{}, fmt.Errorf("%w: signer %d is not among the %d members", ErrBadCertificate, i, len(c.Members))
		}
		point, err := sig.curvePoint()
		if err != nil {
			return Certificate{}, fmt.Errorf("%w: the signature of member %d is not a curve point: %w", ErrBadCertificate, i, err)
		}
		sum.AddMixed(&point)
		cert.Signers[i/8] |= 1 << (i % 8)
	}
	cert.Signature = new(bls.G2Affine).FromJacobian(&sum).Bytes()
	return cert, nil
}

// Verify checks that members with at least weight shards signed the certificate's message. The error is
// ErrBadCertificate or ErrUnderweight. The caller must check what the message says, including its epoch.
func (c *Committee) Verify(cert Certificate, weight int) error {
	if len(cert.Signers) > (len(c.Members)+7)/8 {
		return fmt.Errorf("%w: a signer bitmap of %d bytes is too long for %d members", ErrBadCertificate, len(cert.Signers), len(c.Members))
	}
	var sum bls.G1Jac
	signed := 0
	for i := range 8 * len(cert.Signers) {
		if cert.Signers[i/8]>>(i%8)&1 == 0 {
			continue
		}
		if i >= len(c.Members) {
			return fmt.Errorf("%w: signer %d is not among the %d members", ErrBadCertificate, i, len(c.Members))
		}
		if c.Members[i].Key == (PublicKey{}) { // it would add its shards and nothing to the sum
			return fmt.Errorf("%w: signer %d has no valid key", ErrBadCertificate, i)
		}
		sum.AddMixed(&c.Members[i].Key.point)
		signed += c.Members[i].Shards.Len()
	}
	if signed < weight {
		return fmt.Errorf("%w: its signers hold %d of %d shards, and %d are needed; collect more signatures", ErrUnderweight, signed, c.Shards, weight)
	}
	var key PublicKey
	key.point.FromJacobian(&sum)
	if !verifyOnce(key, cert.Message, cert.Signature) {
		return fmt.Errorf("%w: the signature is not that of the members it names in epoch %d", ErrBadCertificate, c.Epoch)
	}
	return nil
}

// Find returns a peer's member index: its index in Members. A nil committee has no members.
func (c *Committee) Find(id peer.ID) (int, bool) {
	if c == nil || id == "" {
		return 0, false
	}
	for i := range c.Members {
		if c.Members[i].PeerID == id {
			return i, true
		}
	}
	return 0, false
}

// ShardsOf returns a peer's shards: none if it is not a member, or c is nil.
func (c *Committee) ShardsOf(id peer.ID) codec.ShardSet {
	if i, ok := c.Find(id); ok {
		return c.Members[i].Shards
	}
	return codec.ShardSet{}
}

// Tolerates returns how many members may fail, even the heaviest, with reads and with writes still working.
// The figure for reads holds only once every member has its slivers.
func (c *Committee) Tolerates() (reads, writes int) {
	weights := make([]int, len(c.Members))
	for i := range c.Members {
		weights[i] = c.Members[i].Shards.Len()
	}
	slices.Sort(weights)
	left := c.Shards
	for _, weight := range slices.Backward(weights) {
		left -= weight
		if left >= codec.SliversNeeded(c.Shards, codec.Primary) {
			reads++
		}
		if left >= Quorum(c.Shards) {
			writes++
		}
	}
	return reads, writes
}

package chain

import (
	"math/big"
	"testing"

	"github.com/consensys/gnark-crypto/ecc/bls12-381/fr"
)

func TestTheScalarIsSplitAfreshEachTime(t *testing.T) {
	secret := big.NewInt(42)
	key := must(ParseSecretKey(secret.FillBytes(make([]byte, fr.Bytes))))
	seen := map[string]bool{secret.String(): true}
	for range 100 {
		a, b := key.blind()
		if product := new(big.Int).Mul(a, b); product.Mod(product, fr.Modulus()).Cmp(secret) != 0 {
			t.Fatalf("%v and %v are not factors of the secret", a, b)
		}
		for _, factor := range []*big.Int{a, b} {
			if seen[factor.String()] || factor.BitLen() < 128 {
				t.Fatalf("the factor %v is not random", factor)
			}
			seen[factor.String()] = true
		}
	}
}

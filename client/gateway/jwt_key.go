package gateway

import (
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"

	"github.com/golang-jwt/jwt/v5"
)

// parseJWTKey reads JWTConfig.Key. Its errors never quote the key.
func parseJWTKey(algorithm string, data []byte) (jwt.VerificationKey, error) {
	if len(data) == 0 {
		return nil, errors.New("JWTs cannot be verified without a secret or a public key")
	}
	der := data
	block, _ := pem.Decode(data)
	if block != nil {
		der = block.Bytes
	}
	public, _ := x509.ParsePKIXPublicKey(der)
	wrong := func(raw string) error {
		return fmt.Errorf("the key for %s must be a public key in PEM, or 0x and the hex of %s", algorithm, raw)
	}
	switch algorithm {
	case "HS256", "HS384", "HS512":
		if block != nil || public != nil { // anyone who has the public key could sign with it
			return nil, fmt.Errorf("the secret for %s is the key of another algorithm; name that one with --jwt-algorithm", algorithm)
		}
		return data, nil
	case "RS256", "RS384", "RS512", "PS256", "PS384", "PS512":
		if key, ok := public.(*rsa.PublicKey); ok {
			return key, nil
		} else if key, err := x509.ParsePKCS1PublicKey(der); err == nil {
			return key, nil
		}
		return nil, wrong("its PKCS #1 DER")
	case "ES256", "ES384":
		curve := map[string]elliptic.Curve{"ES256": elliptic.P256(), "ES384": elliptic.P384()}[algorithm]
		if key, ok := public.(*ecdsa.PublicKey); ok && key.Curve == curve {
			return key, nil
		} else if key, err := ecdsa.ParseUncompressedPublicKey(curve, der); err == nil {
			return key, nil
		}
		return nil, wrong("its uncompressed point on " + curve.Params().Name)
	case "EdDSA":
		if key, ok := public.(ed25519.PublicKey); ok {
			return key, nil
		} else if len(der) == ed25519.PublicKeySize {
			return ed25519.PublicKey(der), nil
		}
		return nil, wrong("its 32 bytes")
	}
	return nil, fmt.Errorf("%.40q is no JWT algorithm; take HS, RS or PS with 256, 384 or 512, or ES256, ES384 or EdDSA", algorithm)
}

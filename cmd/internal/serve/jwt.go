package serve

import (
	"encoding/hex"
	"errors"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/walrusd/walrusd/client/gateway"
)

// jwtFlags are those of Walrus's publisher.
type jwtFlags struct {
	secret, algorithm   string
	lifetime, cacheSize uint32
	verifyUpload        bool
}

func (f *jwtFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.secret, "jwt-decode-secret", "", "let a JWT that this `SECRET` or public key verifies store once; hex after 0x")
	flags.StringVar(&f.algorithm, "jwt-algorithm", "", "JWTs are signed with the algorithm `NAME` (default HS256)")
	flags.Uint32Var(&f.lifetime, "jwt-expiring-sec", 0, "a JWT's exp must be `N` seconds after its iat")
	flags.BoolVar(&f.verifyUpload, "jwt-verify-upload", false, "hold a store to its JWT's epochs, max_epochs and send_object_to")
	flags.Uint32Var(&f.cacheSize, "jwt-cache-size", 0, "remember up to `N` used JWTs until they expire (default 10000)")
}

// config returns nil if JWTs are off.
func (f *jwtFlags) config(flags *pflag.FlagSet) (*gateway.JWTConfig, error) {
	if f.secret == "" {
		if flags.Changed("jwt-decode-secret") || f.algorithm != "" || f.lifetime != 0 || f.verifyUpload {
			return nil, errors.New("the --jwt flags need a --jwt-decode-secret that is not empty; without one, anyone could make up a JWT")
		}
		return nil, nil
	}
	key := []byte(f.secret)
	if digits, isHex := strings.CutPrefix(f.secret, "0x"); isHex {
		var err error
		if key, err = hex.DecodeString(digits); err != nil {
			return nil, errors.New("--jwt-decode-secret starts with 0x, so the rest must be pairs of hex digits")
		}
	}
	return &gateway.JWTConfig{
		Algorithm: f.algorithm, Key: key, Lifetime: time.Duration(f.lifetime) * time.Second, VerifyUpload: f.verifyUpload, CacheSize: int(f.cacheSize),
	}, nil
}

package gateway

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"io"
	"maps"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/internal/uploadrelay"
)

var jwtSecret = []byte("a secret")

// signed returns a token that is good for an hour. A nil claim takes that one out.
func signed(algorithm string, key any, claims jwt.MapClaims) string {
	all := jwt.MapClaims{"jti": rand.Text(), "exp": time.Now().Add(time.Hour).Unix()}
	maps.Copy(all, claims)
	maps.DeleteFunc(all, func(_ string, value any) bool { return value == nil })
	return must(jwt.NewWithClaims(jwt.GetSigningMethod(algorithm), all).SignedString(key))
}

func authorized(claims jwt.MapClaims) string {
	return "Authorization: Bearer " + signed("HS256", jwtSecret, claims)
}

func TestJWT(t *testing.T) {
	t.Parallel()
	network, data, now := startOneNode(t), []byte("12345"), time.Now().Unix()
	s := startSite(t, network, Config{JWT: &JWTConfig{Key: jwtSecret, VerifyUpload: true}, ManageAccount: true})
	recipient := chain.Address{1}.String()

	t.Run("claims", func(t *testing.T) {
		for name, c := range map[string]struct {
			claims        jwt.MapClaims
			query, reason string
		}{
			"no exp":            {jwt.MapClaims{"exp": nil}, "", "INVALID_TOKEN"},
			"no jti":            {jwt.MapClaims{"jti": nil}, "", "INVALID_TOKEN"},
			"an audience":       {jwt.MapClaims{"aud": "other"}, "", "INVALID_TOKEN"},
			"a negative size":   {jwt.MapClaims{"size": -1}, "", "INVALID_TOKEN"},
			"milliseconds":      {jwt.MapClaims{"exp": now * 1000}, "", "INVALID_TIMESTAMP"},
			"not yet":           {jwt.MapClaims{"nbf": now + 1000}, "", "INVALID_TIMESTAMP"},
			"two sizes":         {jwt.MapClaims{"size": 5, "max_size": 5}, "", "INCONSISTENT_TOKEN"},
			"two lifetimes":     {jwt.MapClaims{"epochs": 1, "max_epochs": 1}, "", "INCONSISTENT_TOKEN"},
			"other epochs":      {jwt.MapClaims{"epochs": 2}, "", "INVALID_EPOCHS"},
			"all epochs":        {jwt.MapClaims{"max_epochs": 2}, "?epochs=max", "INVALID_EPOCHS"},
			"kept":              {jwt.MapClaims{"max_epochs": 2}, "?keep=true", "INVALID_EPOCHS"},
			"another size":      {jwt.MapClaims{"size": 6}, "", "INVALID_SIZE"},
			"too large":         {jwt.MapClaims{"max_size": 4}, "", "INVALID_SIZE"},
			"no recipient":      {jwt.MapClaims{"send_object_to": recipient}, "", "INVALID_SEND_OBJECT_TO"},
			"another recipient": {jwt.MapClaims{"send_object_to": recipient}, "?send_object_to=" + chain.Address{2}.String(), "INVALID_SEND_OBJECT_TO"},
		} {
			t.Run(name, func(t *testing.T) {
				s.in(t).put(c.query, data, authorized(c.claims)).fails(http.StatusBadRequest, c.reason)
				s.in(t).do(http.MethodPut, "/v1/blobs"+c.query, io.MultiReader(bytes.NewReader(data)), authorized(c.claims)).fails(http.StatusBadRequest, c.reason)
			})
		}
		if stored := must(network.Node(0).Client().List(t.Context(), true)); len(stored) > 0 {
			t.Fatalf("refused stores left %v", stored)
		}
		s, lax := s.in(t), startSite(t, network, Config{JWT: &JWTConfig{Key: jwtSecret, Lifetime: time.Hour}})
		s.put("?epochs=2&send_object_to="+recipient, data, authorized(jwt.MapClaims{"epochs": 2, "size": 5, "send_object_to": recipient})).stored()
		lax.put("", data, authorized(jwt.MapClaims{"iat": now, "exp": now + 3600, "epochs": 2})).stored()
		lax.put("", data, authorized(jwt.MapClaims{"iat": now, "exp": now + 3600, "max_size": 4})).fails(http.StatusBadRequest, "INVALID_SIZE")
		lax.put("", data, authorized(jwt.MapClaims{"iat": now, "exp": now + 3599})).fails(http.StatusBadRequest, "INVALID_EXPIRATION")
		lax.put("", data, authorized(nil)).fails(http.StatusBadRequest, "INVALID_EXPIRATION")
	})

	t.Run("signatures", func(t *testing.T) {
		s := s.in(t)
		s.put("", data).fails(http.StatusBadRequest, "")
		s.put("", data, "Authorization: Bearer nonsense").fails(http.StatusBadRequest, "INVALID_TOKEN")
		s.put("", data, "Authorization: Bearer "+signed("none", jwt.UnsafeAllowNoneSignatureType, nil)).fails(http.StatusBadRequest, "INVALID_TOKEN")
		s.put("", data, "Authorization: Bearer "+signed("HS512", jwtSecret, nil)).fails(http.StatusBadRequest, "INVALID_TOKEN")
		s.put("", data, "Authorization: Bearer "+signed("HS256", []byte("other"), nil)).fails(http.StatusUnauthorized, "INVALID_SIGNATURE")
		expired := s.put("", data, authorized(jwt.MapClaims{"exp": now - 61}))
		if expired.fails(http.StatusGatewayTimeout, "EXPIRED_SIGNATURE"); !bytes.Contains(expired.body, []byte("auth.publisher.walrus.space")) {
			t.Errorf("the reply is %s", expired.body)
		}
		startSite(t, network, Config{}).put("", data, "Authorization: Bearer nonsense").stored()
	})

	t.Run("one store for each", func(t *testing.T) {
		s, token := s.in(t), authorized(jwt.MapClaims{"size": 5})
		s.put("?epochs=0", data, token).fails(http.StatusBadRequest, "MALFORMED_REQUEST")
		s.put("", data[1:], token).fails(http.StatusBadRequest, "INVALID_SIZE")
		var (
			stores sync.WaitGroup
			stored atomic.Int32
		)
		for range 8 {
			stores.Go(func() {
				if got := s.put("", data, token); got.code == http.StatusOK {
					stored.Add(1)
				} else {
					got.fails(http.StatusTooManyRequests, "TOKEN_ALREADY_USED")
				}
			})
		}
		if stores.Wait(); stored.Load() != 1 {
			t.Errorf("the token stored %d times", stored.Load())
		}
	})

	t.Run("quilts count their padding", func(t *testing.T) {
		s, token := s.in(t), authorized(nil)
		body, header := form("a", string(randomBytes(1000)), "b", "", "c", "", "d", "", "e", "")
		size := s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, token).storedQuilt().Result.NewlyCreated.BlobObject.Size
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, token).fails(http.StatusTooManyRequests, "TOKEN_ALREADY_USED")
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, authorized(jwt.MapClaims{"max_size": len(body)})).fails(http.StatusBadRequest, "INVALID_SIZE")
		s.do(http.MethodPut, "/v1/quilts", bytes.NewReader(body), header, authorized(jwt.MapClaims{"max_size": size})).storedQuilt()
		endless := io.MultiReader(bytes.NewReader(body), bytes.NewReader(make([]byte, 5<<18))) // so it has no Content-Length
		if got := s.do(http.MethodPut, "/v1/quilts", endless, header, authorized(jwt.MapClaims{"max_size": size})); !bytes.Contains(got.body, []byte("the JWT's size")) {
			t.Errorf("a form far over the JWT's size got %d %s", got.code, got.body)
		}
	})

	t.Run("it only stores, and from anywhere", func(t *testing.T) {
		const foreign = "Origin: https://app.example"
		s := s.in(t)
		s.do(http.MethodOptions, "/v1/blobs", nil, foreign).is(http.StatusOK, nil, "Access-Control-Allow-Methods: GET, HEAD, PUT")
		s.put("", data, authorized(nil), foreign, "X-Forwarded-For: 192.0.2.1").stored()
		s.get(accountPath, authorized(nil)).fails(http.StatusUnauthorized, "TOKEN_REQUIRED")
		s.do(http.MethodPost, uploadrelay.UploadPath, nil, authorized(nil)).fails(http.StatusUnauthorized, "")
		both := startSite(t, network, Config{JWT: &JWTConfig{Key: jwtSecret}, Token: "own"})
		both.put("", data, "Authorization: Bearer own").stored()
		both.put("", data, authorized(nil)).stored()
		startSite(t, network, Config{JWT: &JWTConfig{Key: jwtSecret}, ReadOnly: true}).put("", data, authorized(nil)).fails(http.StatusForbidden, "READ_ONLY")
	})
}

func TestAUsedJWTIsRememberedThroughTheLeeway(t *testing.T) {
	v, now := must(newJWTVerifier(JWTConfig{Key: jwtSecret, CacheSize: 1})), time.Now().Truncate(time.Second)
	v.now = func() time.Time { return now }
	first, second := signed("HS256", jwtSecret, jwt.MapClaims{"exp": now.Unix() + 10}), signed("HS256", jwtSecret, nil)
	early := must(v.verify(first))
	want := func(err error, reason string) {
		t.Helper()
		if f := classify(err); (f == nil) != (reason == "") || f != nil && f.reason != reason {
			t.Errorf("got %v, want %q", err, reason)
		}
	}
	want(v.spend(early.claims), "")
	now = now.Add(10*time.Second + jwtLeeway - time.Nanosecond)
	want(v.spend(must(v.verify(second)).claims), "TOKEN_CACHE_FULL")
	want(v.spend(must(v.verify(first)).claims), "TOKEN_ALREADY_USED")
	now = now.Add(time.Nanosecond)
	want(v.spend(early.claims), "EXPIRED_SIGNATURE")
	want(v.spend(must(v.verify(second)).claims), "")
}

func TestJWTKeys(t *testing.T) {
	rsaKey, p256, p384 := must(rsa.GenerateKey(rand.Reader, 1024)), must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader)), must(ecdsa.GenerateKey(elliptic.P384(), rand.Reader))
	edKey := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	for algorithm, c := range map[string]struct {
		private, public any
		raw             []byte
	}{
		"RS256": {rsaKey, rsaKey.Public(), x509.MarshalPKCS1PublicKey(&rsaKey.PublicKey)},
		"PS384": {rsaKey, rsaKey.Public(), x509.MarshalPKCS1PublicKey(&rsaKey.PublicKey)},
		"ES256": {p256, p256.Public(), must(p256.PublicKey.Bytes())},
		"ES384": {p384, p384.Public(), must(p384.PublicKey.Bytes())},
		"EdDSA": {edKey, edKey.Public(), edKey.Public().(ed25519.PublicKey)},
	} {
		inPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: must(x509.MarshalPKIXPublicKey(c.public))})
		for _, key := range [][]byte{c.raw, inPEM} {
			v := must(newJWTVerifier(JWTConfig{Algorithm: algorithm, Key: key}))
			if _, err := v.verify(signed(algorithm, c.private, nil)); err != nil {
				t.Errorf("%s: %v", algorithm, err)
			}
			if _, err := v.verify(signed("HS256", key, nil)); err == nil {
				t.Errorf("%s: the public key signed a token", algorithm)
			}
		}
		for _, bad := range []JWTConfig{{Key: inPEM}, {Algorithm: algorithm, Key: c.raw[1:]}, {Algorithm: "none", Key: c.raw}, {VerifyUpload: true}} {
			if _, err := New(Config{Client: noClient, JWT: &bad}); err == nil {
				t.Errorf("%s: %+v was taken", algorithm, bad)
			}
		}
	}
}

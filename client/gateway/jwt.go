package gateway

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"io"
	"maps"
	"math"
	"net/http"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"

	"github.com/walrusd/walrusd/chain"
)

const (
	// jwtLeeway is how far the issuer's clock may be from the gateway's.
	jwtLeeway           = time.Minute
	defaultJWTCacheSize = 10_000
	// lastYear keeps a token's times far from overflow.
	lastYear = 9999
)

// JWTConfig says which JSON Web Tokens a gateway takes, as Walrus's publisher does. A token is good for one store.
type JWTConfig struct {
	// Algorithm is HS, RS or PS with 256, 384 or 512, or ES256, ES384 or EdDSA. The default is HS256.
	Algorithm string
	// Key is the secret for HS. For the others it is the public key: in PEM or PKIX, or else raw for EdDSA, as a
	// SEC1 point for ES, and in PKCS #1 for RS and PS.
	Key []byte
	// Lifetime, unless zero, must be the time from a token's iat to its exp.
	Lifetime time.Duration
	// VerifyUpload enforces the claims epochs, max_epochs and send_object_to. Those on size always hold.
	VerifyUpload bool
	// CacheSize bounds the used tokens that have not expired. The default is 10,000.
	CacheSize int
}

// claims are a token's. Each pointer is nil if the token lacks the claim.
type claims struct {
	jwt.RegisteredClaims
	Recipient *chain.Address `json:"send_object_to"`
	Epochs    *uint32        `json:"epochs"`
	MaxEpochs *uint32        `json:"max_epochs"`
	Size      *uint64        `json:"size"`
	MaxSize   *uint64        `json:"max_size"`
}

type jwtVerifier struct {
	config JWTConfig
	key    jwt.VerificationKey
	now    func() time.Time

	mu sync.Mutex // guards used
	// used has the hash of each used token's jti, and the time from which that token is refused as expired.
	used map[[sha256.Size]byte]time.Time
}

func newJWTVerifier(config JWTConfig) (*jwtVerifier, error) {
	if config.Algorithm == "" {
		config.Algorithm = "HS256"
	}
	if config.CacheSize == 0 {
		config.CacheSize = defaultJWTCacheSize
	}
	if config.CacheSize < 0 || config.Lifetime < 0 {
		return nil, errors.New("neither the lifetime of JWTs nor the size of their cache can be negative")
	}
	key, err := parseJWTKey(config.Algorithm, config.Key)
	if err != nil {
		return nil, err
	}
	return &jwtVerifier{config: config, key: key, now: time.Now, used: map[[sha256.Size]byte]time.Time{}}, nil
}

// jwtFailure returns an error with the code, status and domain that Walrus gives it.
func jwtFailure(code int, reason, format string, args ...any) error {
	f := fail(code, reason, format, args...)
	if f.domain = "auth.publisher.walrus.space"; code == http.StatusBadRequest {
		f.status = "FAILED_PRECONDITION"
	}
	return f
}

func badJWT(reason, format string, args ...any) error {
	return jwtFailure(http.StatusBadRequest, reason, format, args...)
}

var errJWTExpired = jwtFailure(http.StatusGatewayTimeout, "EXPIRED_SIGNATURE", "the JWT has expired; get a new one")

// verify checks a token's signature and times, and does not spend it.
func (v *jwtVerifier) verify(token string) (*permit, error) {
	if token == "" {
		return nil, refuse(http.StatusBadRequest, "stores need the header `Authorization: Bearer JWT`")
	}
	p := &permit{verifier: v}
	parsed, err := jwt.ParseWithClaims(token, &p.claims, func(*jwt.Token) (any, error) { return v.key, nil },
		jwt.WithValidMethods([]string{v.config.Algorithm}), jwt.WithExpirationRequired(), jwt.WithLeeway(jwtLeeway), jwt.WithTimeFunc(v.now))
	switch {
	case errors.Is(err, jwt.ErrTokenSignatureInvalid) && parsed.Method.Alg() != v.config.Algorithm:
		return nil, badJWT("INVALID_TOKEN", "the JWT must be signed with %s", v.config.Algorithm)
	case errors.Is(err, jwt.ErrTokenSignatureInvalid):
		return nil, jwtFailure(http.StatusUnauthorized, "INVALID_SIGNATURE", "the JWT is not signed with this gateway's key")
	case errors.Is(err, jwt.ErrTokenExpired):
		return nil, errJWTExpired
	case errors.Is(err, jwt.ErrTokenNotValidYet):
		return nil, badJWT("INVALID_TIMESTAMP", "the JWT is not valid yet")
	case err != nil:
		return nil, badJWT("INVALID_TOKEN", "the bearer token is no valid JWT: %.200v", err)
	case p.ID == "" || len(p.Audience) > 0:
		return nil, badJWT("INVALID_TOKEN", "the JWT must have a jti, and no aud")
	case p.ExpiresAt.Year() > lastYear:
		return nil, badJWT("INVALID_TIMESTAMP", "the JWT's exp must be in seconds since 1970")
	case v.config.Lifetime > 0 && (p.IssuedAt == nil || p.ExpiresAt.Sub(p.IssuedAt.Time) != v.config.Lifetime):
		return nil, badJWT("INVALID_EXPIRATION", "the JWT's exp must be %d seconds after its iat", v.config.Lifetime/time.Second)
	case p.Size != nil && p.MaxSize != nil, v.config.VerifyUpload && p.Epochs != nil && p.MaxEpochs != nil:
		return nil, badJWT("INCONSISTENT_TOKEN", "the JWT has both an exact claim and its max_ claim; give one")
	}
	return p, nil
}

// spend records a token for as long as verify takes it, the leeway included.
func (v *jwtVerifier) spend(c claims) error {
	v.mu.Lock()
	defer v.mu.Unlock()
	now, id, end := v.now(), sha256.Sum256([]byte(c.ID)), c.ExpiresAt.Add(jwtLeeway)
	if len(v.used) >= v.config.CacheSize {
		maps.DeleteFunc(v.used, func(_ [sha256.Size]byte, end time.Time) bool { return !now.Before(end) })
	}
	switch {
	case !now.Before(end): // it has expired since it was verified, so its record may be gone
		return errJWTExpired
	case now.Before(v.used[id]):
		return jwtFailure(http.StatusTooManyRequests, "TOKEN_ALREADY_USED", "this JWT has been used; get a new one, with another jti")
	case len(v.used) >= v.config.CacheSize:
		return jwtFailure(http.StatusServiceUnavailable, "TOKEN_CACHE_FULL",
			"the gateway cannot record more used JWTs until some expire; try again later, or have its operator raise --jwt-cache-size")
	}
	v.used[id] = end
	return nil
}

// permit is a verified token. A nil permit allows everything.
type permit struct {
	claims
	verifier *jwtVerifier
}

func (p *permit) checkQuery(request storeRequest) error {
	if p == nil || !p.verifier.config.VerifyUpload {
		return nil
	}
	switch epochs := max(request.Epochs, 1); {
	case request.Keep && (p.Epochs != nil || p.MaxEpochs != nil):
		return badJWT("INVALID_EPOCHS", "the JWT limits the epochs, so the blob cannot be kept")
	case p.Epochs != nil && epochs != *p.Epochs:
		return badJWT("INVALID_EPOCHS", "the JWT is for epochs=%d, not %d", *p.Epochs, epochs)
	case p.MaxEpochs != nil && epochs > *p.MaxEpochs:
		return badJWT("INVALID_EPOCHS", "the JWT is for at most %d epochs, not %d", *p.MaxEpochs, epochs)
	case p.Recipient != nil && (request.recipient == nil || *request.recipient != *p.Recipient):
		return badJWT("INVALID_SEND_OBJECT_TO", "the JWT needs send_object_to=%s in the query", *p.Recipient)
	}
	return nil
}

// checkSize checks the size of the blob, which for a quilt includes its padding.
func (p *permit) checkSize(size int64) error {
	switch {
	case p == nil:
	case p.Size != nil && uint64(size) != *p.Size:
		return badJWT("INVALID_SIZE", "the JWT is for a blob of exactly %d bytes", *p.Size)
	case p.MaxSize != nil && uint64(size) > *p.MaxSize:
		return badJWT("INVALID_SIZE", "the JWT is for a blob of at most %d bytes", *p.MaxSize)
	}
	return nil
}

// spendOnBlob spends the token, unless the request announces a size that it does not allow. It cuts the body one byte
// past the allowed size, which checkSize then refuses.
func (p *permit) spendOnBlob(r *http.Request) error {
	if p == nil {
		return nil
	}
	if r.ContentLength >= 0 {
		if err := p.checkSize(r.ContentLength); err != nil {
			return err
		}
	}
	for _, most := range []*uint64{p.Size, p.MaxSize} {
		if most != nil && *most < math.MaxInt64 {
			r.Body = io.NopCloser(io.LimitReader(r.Body, int64(*most)+1))
		}
	}
	return p.verifier.spend(p.claims)
}

// formLimit returns the most bytes that the form of a permitted quilt needs, or zero if any size is permitted.
func (p *permit) formLimit() int64 {
	const overhead = 1 << 20 // for boundaries, headers, and tags as JSON
	if p == nil || p.Size == nil && p.MaxSize == nil {
		return 0
	}
	return int64(min(*cmp.Or(p.Size, p.MaxSize), math.MaxInt64-overhead)) + overhead
}

// spendOnQuilt spends the token, unless the form is over its max_size and uploads are verified.
func (p *permit) spendOnQuilt(r *http.Request) error {
	if p == nil {
		return nil
	}
	if p.verifier.config.VerifyUpload && p.MaxSize != nil && r.ContentLength > 0 {
		if err := p.checkSize(r.ContentLength); err != nil {
			return err
		}
	}
	return p.verifier.spend(p.claims)
}

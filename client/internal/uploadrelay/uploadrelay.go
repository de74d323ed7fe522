// Package uploadrelay has the messages of Walrus's upload relay, which package client sends and package gateway
// answers. Start with [Request] and [Reply]. docs/http.md describes the routes.
package uploadrelay

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"net/url"
	"slices"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/codec"
)

// The routes.
const (
	TipPath    = "/v1/tip-config"
	UploadPath = "/v1/blob-upload-relay"
)

// Tip is what a relay asks for each blob, in MIST.
type Tip struct {
	Address chain.Address
	// PerKiB is for each started KiB of the blob's encoded size.
	Base, PerKiB uint64
}

// For returns the tip for a blob. It is the greatest number if the sum is greater.
func (t Tip) For(layout codec.Layout) uint64 {
	high, low := bits.Mul64(t.PerKiB, uint64(layout.EncodedSize()+1023)/1024)
	sum, carry := bits.Add64(low, t.Base, 0)
	if high != 0 || carry != 0 {
		return math.MaxUint64
	}
	return sum
}

const noTip = "no_tip"

type tipConfig struct {
	Send struct {
		Address chain.Address `json:"address"`
		Kind    struct {
			Const  *uint64    `json:"const,omitempty"`
			Linear *linearTip `json:"linear,omitempty"`
		} `json:"kind"`
	} `json:"send_tip"`
}

type linearTip struct {
	Base   uint64 `json:"base"`
	PerKiB uint64 `json:"encoded_size_mul_per_kib"`
}

// MarshalTip returns the answer to a request for TipPath. tip is nil for a relay that takes none.
func MarshalTip(tip *Tip) ([]byte, error) {
	if tip == nil {
		return json.Marshal(noTip)
	}
	var config tipConfig
	if config.Send.Address = tip.Address; tip.PerKiB == 0 {
		config.Send.Kind.Const = &tip.Base
	} else {
		config.Send.Kind.Linear = &linearTip{tip.Base, tip.PerKiB}
	}
	return json.Marshal(config)
}

// ParseTip is the inverse of MarshalTip.
func ParseTip(body []byte) (*Tip, error) {
	var word string
	var config tipConfig
	switch kind := &config.Send.Kind; {
	case json.Unmarshal(body, &word) == nil && word == noTip:
		return nil, nil
	case json.Unmarshal(body, &config) != nil, (kind.Const == nil) == (kind.Linear == nil):
		return nil, fmt.Errorf("its tip configuration cannot be read: %.100q", body)
	case kind.Const != nil:
		return &Tip{Address: config.Send.Address, Base: *kind.Const}, nil
	default:
		return &Tip{config.Send.Address, kind.Linear.Base, kind.Linear.PerKiB}, nil
	}
}

// Nonce is a secret of the tipper's. Its hash is on chain, so nobody who only sees the tip can use it.
type Nonce [32]byte

// TipInput is the first input of a tip's transaction, which binds it to one blob.
type TipInput [72]byte

// NewTipInput returns the input for the blob with that SHA-256 and size.
func NewTipInput(blobHash []byte, nonce Nonce, size int64) TipInput {
	nonceHash := sha256.Sum256(nonce[:])
	return TipInput(binary.LittleEndian.AppendUint64(slices.Concat(blobHash, nonceHash[:]), uint64(size)))
}

// BlobHash returns the SHA-256 of the blob.
func (t TipInput) BlobHash() []byte { return t[:sha256.Size] }

// Size returns the size of the blob.
func (t TipInput) Size() int64 { return int64(binary.LittleEndian.Uint64(t[2*sha256.Size:])) }

// Request is the query of an upload.
type Request struct {
	BlobID codec.BlobID
	// Object is zero for a permanent blob.
	Object chain.ObjectID
	// Tip is the tip's transaction, or zero. Nonce goes with it.
	Tip   chain.Digest
	Nonce Nonce
}

// Query returns the request as a URL's query.
func (r Request) Query() string {
	query := url.Values{"blob_id": {r.BlobID.String()}}
	if r.Object != (chain.ObjectID{}) {
		query.Set("deletable_blob_object", r.Object.String())
	}
	if r.Tip != (chain.Digest{}) {
		query.Set("tx_id", r.Tip.String())
		query.Set("nonce", base64.RawURLEncoding.EncodeToString(r.Nonce[:]))
	}
	return query.Encode()
}

// ParseRequest is the inverse of Request.Query.
func ParseRequest(text string) (r Request, err error) {
	query, err := url.ParseQuery(text)
	if err != nil {
		return r, errors.New("the query is malformed")
	}
	if r.BlobID, err = codec.ParseBlobID(query.Get("blob_id")); err != nil {
		return r, fmt.Errorf("blob_id: %w", err)
	}
	if query.Has("deletable_blob_object") {
		if r.Object, err = chain.ParseObjectID(query.Get("deletable_blob_object")); err != nil {
			return r, fmt.Errorf("deletable_blob_object: %w", err)
		}
	}
	if query.Has("encoding_type") && query.Get("encoding_type") != "RS2" {
		return r, errors.New("encoding_type must be RS2")
	}
	if !query.Has("tx_id") || !query.Has("nonce") {
		return r, nil
	}
	if err := r.Tip.UnmarshalText([]byte(query.Get("tx_id"))); err != nil {
		return r, fmt.Errorf("tx_id: %w", err)
	}
	nonce, err := base64.RawURLEncoding.DecodeString(query.Get("nonce"))
	if err != nil || len(nonce) != len(r.Nonce) {
		return r, errors.New("nonce must be 32 bytes in unpadded URL-safe base64")
	}
	r.Nonce = Nonce(nonce)
	return r, nil
}

// Reply is the answer to an upload. Bytes in it are arrays of numbers, but for the signature.
type Reply struct {
	BlobID      [32]byte `json:"blob_id"`
	Certificate struct {
		Signers   []uint16 `json:"signers"`
		Message   []uint16 `json:"serialized_message"`
		Signature []byte   `json:"signature"`
	} `json:"confirmation_certificate"`
}

// NewReply returns the reply with a certificate.
func NewReply(id codec.BlobID, c chain.Certificate) Reply {
	reply := Reply{BlobID: id}
	reply.Certificate.Signature = c.Signature[:]
	for _, b := range c.Message {
		reply.Certificate.Message = append(reply.Certificate.Message, uint16(b))
	}
	for member := range 8 * len(c.Signers) {
		if c.Signers[member/8]>>(member%8)&1 == 1 {
			reply.Certificate.Signers = append(reply.Certificate.Signers, uint16(member))
		}
	}
	return reply
}

// ParseCertificate returns the certificate of a reply, which it does not verify.
func ParseCertificate(body []byte) (c chain.Certificate, err error) {
	var reply Reply
	if json.Unmarshal(body, &reply) != nil || len(reply.Certificate.Signature) != len(c.Signature) {
		return c, fmt.Errorf("its reply has no certificate: %.100q", body)
	}
	c.Signature = chain.Signature(reply.Certificate.Signature)
	for _, b := range reply.Certificate.Message {
		c.Message = append(c.Message, byte(b))
	}
	for _, member := range reply.Certificate.Signers {
		c.Signers = append(c.Signers, make([]byte, max(int(member)/8+1-len(c.Signers), 0))...)
		c.Signers[member/8] |= 1 << (member % 8)
	}
	return c, nil
}

package rig

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"sync/atomic"

	"github.com/walrusd/walrusd/chain"
	"github.com/walrusd/walrusd/client/gateway"
)

var seeds atomic.Uint64

// A Blob stands for random bytes, which it makes again when they are needed.
type Blob struct {
	Size int
	// ID and End are set by a store.
	ID  string
	End chain.Epoch

	seed uint64
}

// NewBlob returns a blob unlike any before it.
func NewBlob(size int) Blob { return Blob{Size: size, seed: seeds.Add(1)} }

// Bytes returns the content.
func (b Blob) Bytes() []byte {
	var seed [32]byte
	binary.LittleEndian.PutUint64(seed[:], b.seed)
	data := make([]byte, b.Size)
	_, _ = rand.NewChaCha8(seed).Read(data) // it cannot fail
	return data
}

func (b Blob) stored(reply []byte) (Blob, error) {
	var result gateway.StoreReply
	switch err := json.Unmarshal(reply, &result); {
	case err != nil:
		return b, fmt.Errorf("%w in %s", err, reply)
	case result.AlreadyCertified != nil:
		b.ID, b.End = result.AlreadyCertified.BlobID.String(), result.AlreadyCertified.EndEpoch
	case result.NewlyCreated != nil && result.NewlyCreated.BlobObject.CertifiedEpoch != nil:
		b.ID, b.End = result.NewlyCreated.BlobObject.BlobID.String(), result.NewlyCreated.BlobObject.Storage.End
	default:
		return b, fmt.Errorf("the reply names no certified blob: %s", reply)
	}
	return b, nil
}

func (b Blob) compare(data []byte) error {
	if !bytes.Equal(data, b.Bytes()) {
		return fmt.Errorf("blob %s of %d bytes was read as %d other bytes", b.ID, b.Size, len(data))
	}
	return nil
}

// A Client stores and reads blobs: a [*Node] over HTTP, or a [*CLI] over libp2p.
type Client interface {
	Store(Blob) (Blob, error)
	Check(Blob) error
}

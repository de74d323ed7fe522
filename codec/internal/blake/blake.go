// Package blake computes the BLAKE2b-256 hashes of Merkle leaves and inner nodes, many at a time in
// the lanes of vector registers. Start with [Leaves] and [Nodes]; portable is the plain version.
package blake

import (
	"sync"

	"golang.org/x/crypto/blake2b"
)

// Digest is a BLAKE2b-256 hash.
type Digest = [32]byte

const (
	leafPrefix = 0
	nodePrefix = 1
)

// hasher is one implementation of Leaves and Nodes.
type hasher interface {
	leaves(out []Digest, data []byte, step, size int)
	nodes(out, left, right []Digest, step int)
}

var best = sync.OnceValue(choose)

// Leaves sets out[i] to the leaf hash of the size bytes at data[i*step].
func Leaves(out []Digest, data []byte, step, size int) {
	if len(out) > 0 {
		best().leaves(out, data[:(len(out)-1)*step+size], step, size)
	}
}

// Nodes sets out[i] to the parent of left[i*step] and right[i*step]. The output
// must not overlap the inputs.
func Nodes(out, left, right []Digest, step int) {
	if len(out) > 0 {
		n := (len(out)-1)*step + 1
		best().nodes(out, left[:n], right[:n], step)
	}
}

// Leaf returns the hash of one leaf.
func Leaf(data []byte) Digest {
	var out [1]Digest
	portable{}.leaves(out[:], data, 0, len(data))
	return out[0]
}

// Node returns the hash of one inner node.
func Node(left, right *Digest) Digest {
	message := [65]byte{nodePrefix}
	copy(message[1:], left[:])
	copy(message[33:], right[:])
	return blake2b.Sum256(message[:])
}

// portable hashes one message at a time.
type portable struct{}

func (portable) leaves(out []Digest, data []byte, step, size int) {
	message := make([]byte, 0, 1024)
	for i := range out {
		message = append(append(message[:0], leafPrefix), data[i*step:][:size]...)
		out[i] = blake2b.Sum256(message)
	}
}

func (portable) nodes(out, left, right []Digest, step int) {
	for i := range out {
		out[i] = Node(&left[i*step], &right[i*step])
	}
}

//go:build !amd64 || purego

package merkle

// Without a vector kernel, a lookup is short beside a hash.
const canPrefetch = false

func prefetch(*[1 << 16]Digest, *[2 * burst]byte) {}

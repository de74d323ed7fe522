//go:build !unix

package table

// Allocate returns size zero bytes, and the function that frees them.
func Allocate(size int) ([]byte, func(), error) { return make([]byte, size), func() {}, nil }

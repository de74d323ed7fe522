//go:build (!amd64 && !arm64) || purego

package rs

// newKernel returns the fastest kernel for transforms over that many points.
func newKernel(int) kernel { return libraryKernel{} }

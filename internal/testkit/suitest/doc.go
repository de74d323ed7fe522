// Package suitest starts and steers the stand-in for Sui in internal/testkit/interop/sui.
// It needs Node 20 and npm, and so has the build tag interop.
package suitest

// Package suitest starts and controls the stand-in for Sui in internal/testkit/interop/sui. Begin reading at
// Start. It needs Node 20 and npm, and so has the build tag interop.
package suitest

// Package peer holds an example peer in JavaScript, written from docs/ and the
// .proto files, and the tests that run it against real nodes.
package peer

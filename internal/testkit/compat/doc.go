// Package compat holds the working tree to the last release, which its tests
// build from the git history: the Go API, the commands and flags, and a network
// that is upgraded node by node.
//
//	.ci/run install compat
package compat

// Release is the released commit.
const Release = "e77d5a0e58cb744d7a5ea5ec6f78b2000028f96a"

// Package e2e tests the walrusd and walrus binaries as processes. It has no code
// of its own; the harness is package rig.
//
//	go test ./internal/testkit/e2e                       crashes, committee changes and overload, on loopback
//	go test -tags netns ./internal/testkit/e2e           homes behind NATs; needs root, iproute2 and nftables
//	go test -tags netns -run '^$' -bench . -benchtime 3x ./internal/testkit/e2e
//	go test -tags soak -run Soak -timeout 0 -v ./internal/testkit/e2e -soak 10m
//
// The binaries are built once for each run, unless -binaries names their directory.
package e2e

// Command walrus stores, reads and manages blobs on a network of walrusd nodes.
// docs/cli.md is its manual.
package main

import "github.com/walrusd/walrusd/cmd/internal/walrus"

func main() { walrus.Main() }

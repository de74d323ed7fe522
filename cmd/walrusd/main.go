// Command walrusd is a Walrus storage node, with an HTTP gateway and a status
// page. docs/cli.md is its manual.
package main

import "github.com/walrusd/walrusd/cmd/internal/walrusd"

func main() { walrusd.Main() }

package agekeys

import (
	"context"
	"errors"
	"fmt"
	"os"

	"golang.org/x/term"

	"github.com/walrusd/walrusd/cmd/internal/cli"
)

// AskPassphrase asks on the terminal for the passphrase of the file at path, even if standard input is something else.
func AskPassphrase(ctx context.Context, path string) ([]byte, error) {
	in, out := os.Stdin, os.Stderr
	if tty, err := os.OpenFile("/dev/tty", os.O_RDWR, 0); err == nil {
		defer tty.Close()
		in, out = tty, tty
	}
	fd := int(in.Fd())
	before, err := term.GetState(fd)
	if err != nil {
		return nil, errors.New("it has a passphrase, and there is no terminal to ask on; run this in one, or give a copy of the key that has none")
	}
	// After Ctrl-C the read is abandoned, and would leave the echo off.
	defer func() { _ = term.Restore(fd, before) }()
	fmt.Fprintf(out, "Passphrase for %s: ", cli.Printable(path))
	defer fmt.Fprintln(out)
	return cli.Await(ctx, func() ([]byte, error) { return term.ReadPassword(fd) })
}

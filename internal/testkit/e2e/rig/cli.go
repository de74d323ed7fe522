package rig

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// A CLI is the walrus command as one user has it.
type CLI struct {
	// Home is the user's home, working and temporary directory.
	Home string

	t       testing.TB
	machine Machine
	binary  string
	flags   []string
}

// NewCLI returns a new user, who gives these flags to every command.
func NewCLI(t testing.TB, machine Machine, flags ...string) *CLI {
	return &CLI{Home: t.TempDir(), t: t, machine: machine, binary: Binary(t, "walrus"), flags: flags}
}

// Using returns the same user with another version of the command.
func (c *CLI) Using(build Build) *CLI {
	other := *c
	other.binary = build.Binary(c.t, "walrus")
	return &other
}

// Launch starts a command with that standard input, and returns at once.
func (c *CLI) Launch(stdin []byte, args ...string) *Process {
	c.t.Helper()
	cmd := c.machine.Command(c.binary, slices.Concat(c.flags, args)...)
	cmd.Stdin = bytes.NewReader(stdin)
	p, err := launch(cmd, c.Home)
	if err != nil {
		c.t.Fatal(err)
	}
	c.t.Cleanup(p.Kill)
	return p
}

// Run runs a command, and returns its standard output.
func (c *CLI) Run(args ...string) (string, error) {
	p, err := launch(c.machine.Command(c.binary, slices.Concat(c.flags, args)...), c.Home)
	if err != nil {
		return "", err
	}
	err = p.Wait()
	return p.Stdout.String(), err
}

// Must runs a command that has to succeed.
func (c *CLI) Must(args ...string) string {
	c.t.Helper()
	out, err := c.Run(args...)
	if err != nil {
		c.t.Fatal(err)
	}
	return out
}

// JSON runs a command with --json, and decodes what it prints.
func JSON[T any](c *CLI, args ...string) (result T, err error) {
	out, err := c.Run(append([]string{"--json"}, args...)...)
	if err == nil {
		err = json.Unmarshal([]byte(out), &result)
	}
	return result, err
}

// Store runs `walrus store`.
func (c *CLI) Store(blob Blob) (Blob, error) { return c.StoreWith(blob) }

// StoreWith is Store with flags, such as --epochs.
func (c *CLI) StoreWith(blob Blob, flags ...string) (Blob, error) {
	path := filepath.Join(c.Home, fmt.Sprint("blob-", blob.seed))
	if err := os.WriteFile(path, blob.Bytes(), 0o600); err != nil {
		return blob, err
	}
	defer os.Remove(path)
	results, err := JSON[[]struct{ BlobStoreResult json.RawMessage }](c, append([]string{"store", path}, flags...)...)
	if err != nil {
		return blob, err
	}
	if len(results) != 1 {
		return blob, fmt.Errorf("walrus store gave %d results for one file", len(results))
	}
	return blob.stored(results[0].BlobStoreResult)
}

// Check runs `walrus read`, and compares.
func (c *CLI) Check(blob Blob) error {
	out, err := c.Run("read", blob.ID)
	if err != nil {
		return err
	}
	return blob.compare([]byte(out))
}

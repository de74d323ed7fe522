// Package wasm calls the official npm package @mysten/walrus-wasm through Node.
package wasm

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"time"

	"github.com/walrusd/walrusd/codec"
	"github.com/walrusd/walrusd/internal/testkit/interop"
)

// Official is a running Node process. One goroutine may use it.
type Official struct {
	node    *exec.Cmd
	input   io.WriteCloser
	answers *json.Decoder
}

type request struct {
	Operation   string   `json:"operation"`
	Shards      int      `json:"shards"`
	Path        string   `json:"path"`
	SliverSizes [2]int   `json:"sliverSizes"`
	Keys        [][]byte `json:"keys"`
	Message     []byte   `json:"message"`
	Signature   []byte   `json:"signature"`
}

type answer struct {
	Error   string
	ID      []byte
	Digests [2][]byte
	Nanos   time.Duration
	Valid   bool
}

// Start starts the process.
func Start() (*Official, error) {
	node, err := interop.Command("wasm", "main.mjs")
	if err != nil {
		return nil, err
	}
	node.Stderr = os.Stderr
	input, inErr := node.StdinPipe()
	output, outErr := node.StdoutPipe()
	if err := errors.Join(inErr, outErr, node.Start()); err != nil {
		return nil, err
	}
	return &Official{node: node, input: input, answers: json.NewDecoder(output)}, nil
}

// Close ends the process.
func (o *Official) Close() error { return errors.Join(o.input.Close(), o.node.Wait()) }

func (o *Official) call(r request) (a answer, err error) {
	if err = json.NewEncoder(o.input).Encode(r); err == nil {
		err = o.answers.Decode(&a)
	}
	if err == nil && a.Error != "" {
		err = fmt.Errorf("%s: %s", r.Operation, a.Error)
	}
	return a, err
}

// BlobID returns the ID of a file, and how long the package took over it.
func (o *Official) BlobID(shards int, path string) (id codec.BlobID, took time.Duration, err error) {
	a, err := o.call(request{Operation: "blobId", Shards: shards, Path: path})
	copy(id[:], a.ID)
	return id, a.Nanos, err
}

// Encode returns, for each axis, the SHA-256 of a file's slivers in pair order.
// The package refuses sliver sizes other than its own.
func (o *Official) Encode(layout codec.Layout, path string) (digests [2][]byte, took time.Duration, err error) {
	sizes := [2]int{layout.SliverSize(codec.Primary), layout.SliverSize(codec.Secondary)}
	a, err := o.call(request{Operation: "encode", Shards: layout.Shards(), Path: path, SliverSizes: sizes})
	return a.Digests, a.Nanos, err
}

// Verify checks a signature by one key, or an aggregate by several.
func (o *Official) Verify(keys [][]byte, message, signature []byte) (bool, error) {
	a, err := o.call(request{Operation: "verify", Keys: keys, Message: message, Signature: signature})
	return a.Valid, err
}

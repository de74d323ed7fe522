//go:build interop

package suitest

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"sync"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/interop"
)

// process is a running main.mjs.
type process struct {
	t       testing.TB
	mu      sync.Mutex // guards input and answers, from a command until its answer
	input   io.WriteCloser
	answers *json.Decoder
}

func startProcess(t testing.TB) *process {
	t.Helper()
	node, err := interop.Command("sui", "main.mjs")
	if err != nil {
		t.Fatal(err)
	}
	var complaints bytes.Buffer
	node.Stderr = &complaints
	input, inErr := node.StdinPipe()
	output, outErr := node.StdoutPipe()
	if err := errors.Join(inErr, outErr, node.Start()); err != nil {
		t.Fatalf("start the stand-in for Sui, which needs Node 20: %v", err)
	}
	t.Cleanup(func() {
		_ = node.Process.Kill()
		_ = node.Wait()
		if complaints.Len() > 0 {
			t.Errorf("the stand-in for Sui said:\n%s", &complaints)
		}
	})
	return &process{t: t, input: input, answers: json.NewDecoder(output)}
}

// object is a command's argument.
type object = map[string]any

// do runs a command of main.mjs, and fails the test if it fails. result may be nil.
func (p *process) do(command string, argument, result any) {
	p.t.Helper()
	p.mu.Lock()
	defer p.mu.Unlock()
	answer := struct {
		Result any
		Error  string
	}{Result: result}
	err := json.NewEncoder(p.input).Encode([]any{command, argument})
	if err == nil {
		err = p.answers.Decode(&answer)
	}
	if err != nil || answer.Error != "" {
		p.t.Fatalf("the stand-in for Sui failed at %s: %v %s", command, err, answer.Error)
	}
}

//go:build interop

package suitest

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"sync"
	"testing"

	"github.com/gofrs/flock"
)

// Dir returns the stand-in's directory, with its packages installed.
func Dir(t testing.TB) string {
	t.Helper()
	dir, err := installed()
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

var installed = sync.OnceValues(func() (string, error) {
	_, source, _, _ := runtime.Caller(0)
	dir := filepath.Join(filepath.Dir(source), "..", "interop", "sui")
	lock := flock.New(filepath.Join(dir, "package.json"), flock.SetFlag(os.O_RDONLY))
	if runtime.GOOS == "windows" { // where a lock would keep npm from reading the file
		lock = flock.New(filepath.Join(os.TempDir(), "walrusd-suitest.lock"))
	}
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer lock.Close()
	// npm writes this file last.
	if _, err := os.Stat(filepath.Join(dir, "node_modules", ".package-lock.json")); err == nil {
		return dir, nil
	}
	npm := exec.Command("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund")
	npm.Dir = dir
	if output, err := npm.CombinedOutput(); err != nil {
		return "", fmt.Errorf("npm ci in %s: %w\n%s", dir, err, output)
	}
	return dir, nil
})

// process is a running main.mjs.
type process struct {
	t       testing.TB
	mu      sync.Mutex // guards the pipes, for a command and its answer
	input   io.WriteCloser
	answers *json.Decoder
}

func startProcess(t testing.TB) *process {
	t.Helper()
	node := exec.Command("node", "--no-warnings", "main.mjs")
	var complaints bytes.Buffer
	node.Dir, node.Stderr = Dir(t), &complaints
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

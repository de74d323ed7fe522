// Package interop runs the JavaScript programs in its subdirectories, which put
// the official Walrus, Sui and libp2p packages on the other side of tests and
// benchmarks. They need Node 20 and npm.
package interop

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"

	"github.com/gofrs/flock"
)

// Command returns the command that runs a script of the subdirectory dir. It
// installs that directory's packages first, if they are missing.
func Command(dir, script string, args ...string) (*exec.Cmd, error) {
	path, err := Dir(dir)
	if err != nil {
		return nil, err
	}
	node := exec.Command("node", append([]string{"--no-warnings", script}, args...)...)
	node.Dir = path
	return node, nil
}

// Dir returns the path of a subdirectory, with its packages installed.
func Dir(dir string) (string, error) {
	_, source, _, _ := runtime.Caller(0)
	path := filepath.Join(filepath.Dir(source), dir)
	// The test binaries of several packages may come here at once.
	lock := flock.New(filepath.Join(os.TempDir(), "walrusd-npm-"+dir+".lock"))
	if err := lock.Lock(); err != nil {
		return "", err
	}
	defer lock.Close()
	// npm writes this file last.
	if _, err := os.Stat(filepath.Join(path, "node_modules", ".package-lock.json")); err == nil {
		return path, nil
	}
	npm := exec.Command("npm", "ci", "--ignore-scripts", "--no-audit", "--no-fund")
	npm.Dir = path
	if output, err := npm.CombinedOutput(); err != nil {
		return "", fmt.Errorf("npm ci in %s, which needs Node 20: %w\n%s", path, err, output)
	}
	return path, nil
}

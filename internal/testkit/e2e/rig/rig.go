// Package rig runs the walrusd and walrus binaries for tests, and drives them as
// users do: by flags, --json and HTTP.
//
//	func TestMain(m *testing.M) { rig.Main(m) }
//
//	net := rig.Found(t, rig.Loopback, "--shards", "10")
//	net.Admit(net.Join(rig.Loopback, rig.Loopback)...)
//	net.Advance()
//	blob, err := net.Founder.Store(rig.NewBlob(1 << 20))
//
// A node of another control plane starts with [NewNode]. Methods that return an
// error may be called from any goroutine; the others fail the test. Processes
// end with the test, and a test that failed prints their output.
package rig

import (
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"
)

// Patience bounds every wait. It is generous because the machine may be busy.
const Patience = 2 * time.Minute

var (
	prebuilt = flag.String("binaries", "", "take walrusd and walrus from this `directory` instead of building them")
	buildDir string

	errNoMain = errors.New("TestMain must call rig.Main")
)

// Main runs the tests, and removes the binaries afterwards.
func Main(m *testing.M) {
	var err error
	if buildDir, err = os.MkdirTemp("", "walrus-binaries-"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(buildDir)
	m.Run()
}

var build = sync.OnceValues(func() (string, error) {
	if *prebuilt != "" {
		return filepath.Abs(*prebuilt)
	}
	if buildDir == "" {
		return "", errNoMain
	}
	root, err := ModuleRoot()
	if err != nil {
		return "", err
	}
	// `go test` reuses a result until a directory that the test has read changes.
	if err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, _ error) error {
		if path != root && entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "node_modules") {
			return fs.SkipDir
		}
		return nil
	}); err != nil {
		return "", err
	}
	return buildDir, compile(root, buildDir)
})

// ModuleRoot returns the top directory of the working tree.
func ModuleRoot() (string, error) {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	return filepath.Dir(strings.TrimSpace(string(goMod))), nil
}

// TempDir returns a new directory that lasts until all tests have ended.
func TempDir() (string, error) {
	if buildDir == "" {
		return "", errNoMain
	}
	return os.MkdirTemp(buildDir, "")
}

func compile(source, out string) error {
	cmd := exec.Command("go", "build", "-ldflags=-s -w", "-o", out, "./cmd/walrusd", "./cmd/walrus")
	cmd.Dir = source
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, out)
	}
	return nil
}

// A Build is one version of the two binaries.
type Build struct{ dir string }

// Current is the working tree's Build. It is the zero value.
var Current Build

// Compile builds the binaries of another source tree.
func Compile(source string) (Build, error) {
	dir, err := TempDir()
	if err != nil {
		return Build{}, err
	}
	return Build{dir}, compile(source, dir)
}

// Binary returns the path of "walrusd" or "walrus".
func (b Build) Binary(t testing.TB, name string) string {
	t.Helper()
	if b != Current {
		return filepath.Join(b.dir, name)
	}
	dir, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
}

// Binary returns the path of the working tree's "walrusd" or "walrus".
func Binary(t testing.TB, name string) string {
	t.Helper()
	return Current.Binary(t, name)
}

// Eventually waits until check returns nil, and fails the test with its last
// error if that takes longer than Patience.
func Eventually(t testing.TB, check func() error) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := 2 * time.Millisecond; ; pause = min(pause*5/4, 200*time.Millisecond) {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s: %v", Patience, err)
		}
		time.Sleep(pause)
	}
}

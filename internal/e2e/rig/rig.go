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
		return "", fmt.Errorf("TestMain must call rig.Main")
	}
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return "", fmt.Errorf("go env GOMOD: %w", err)
	}
	root := filepath.Dir(strings.TrimSpace(string(goMod)))
	// `go test` reuses a result until a directory that the test has read changes.
	if err := filepath.WalkDir(root, func(path string, entry fs.DirEntry, _ error) error {
		if path != root && entry.IsDir() && (entry.Name() == ".git" || entry.Name() == "node_modules") {
			return fs.SkipDir
		}
		return nil
	}); err != nil {
		return "", err
	}
	cmd := exec.Command("go", "build", "-ldflags=-s -w", "-o", buildDir, "./cmd/walrusd", "./cmd/walrus")
	cmd.Dir = root
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("go build: %w\n%s", err, out)
	}
	return buildDir, nil
})

// Binary returns the path of "walrusd" or "walrus".
func Binary(t testing.TB, name string) string {
	t.Helper()
	dir, err := build()
	if err != nil {
		t.Fatal(err)
	}
	return filepath.Join(dir, name)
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

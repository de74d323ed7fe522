//go:build compat || (netns && linux)

package compat

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// run returns the standard output of a tool that runs in dir.
func run(dir, tool string, args ...string) (string, error) {
	var stderr bytes.Buffer
	cmd := exec.Command(tool, args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%s %s: %w\n%s", tool, strings.Join(args, " "), err, &stderr)
	}
	return string(out), nil
}

// releaseSource is a directory with the files of the released commit.
var releaseSource = sync.OnceValues(func() (string, error) {
	root, err := rig.ModuleRoot()
	if err != nil {
		return "", err
	}
	if _, err := run(root, "git", "cat-file", "-e", Release+"^{commit}"); err != nil {
		if shallow, _ := run(root, "git", "rev-parse", "--is-shallow-repository"); shallow == "true\n" {
			return "", fmt.Errorf("this clone is shallow and lacks the released commit %s; run `git fetch --unshallow`", Release)
		}
		return "", fmt.Errorf("these tests need a git clone whose history has the released commit: %w", err)
	}
	dir, err := rig.TempDir()
	if err != nil {
		return "", err
	}
	archive := filepath.Join(dir, "release.tar")
	if _, err := run(root, "git", "archive", "--output", archive, Release); err != nil {
		return "", err
	}
	_, err = run(dir, "tar", "-xf", archive)
	return dir, err
})

var releaseBuild = sync.OnceValues(func() (rig.Build, error) {
	source, err := releaseSource()
	if err != nil {
		return rig.Build{}, err
	}
	return rig.Compile(source)
})

// release returns the released binaries.
func release(t testing.TB) rig.Build {
	t.Helper()
	build, err := releaseBuild()
	if err != nil {
		t.Fatal(err)
	}
	return build
}

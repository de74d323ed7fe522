//go:build compat || (netns && linux)

package compat

import (
	"sync"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

func TestMain(m *testing.M) { rig.Main(m) }

// releaseSource is a directory with the files of the released commit.
var releaseSource = sync.OnceValues(func() (string, error) {
	dir, err := rig.TempDir()
	if err != nil {
		return "", err
	}
	return dir, Unpack(dir)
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

//go:build compat

package compat

import (
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

const module = "github.com/walrusd/walrusd"

func TestGoAPIOnlyGrows(t *testing.T) {
	t.Parallel()
	if _, err := exec.LookPath("apidiff"); err != nil {
		t.Fatalf("%v; `.ci/run install` installs it, and `.ci/run compat` finds it", err)
	}
	export := func(source func() (string, error)) string {
		file := filepath.Join(t.TempDir(), "api")
		dir, err := source()
		if err == nil {
			_, err = run(dir, "apidiff", "-m", "-w", file, module)
		}
		if err != nil {
			t.Fatal(err)
		}
		return file
	}
	// apidiff exits with 0 whatever it finds.
	breaks, err := run("", "apidiff", "-m", "-incompatible", export(releaseSource), export(rig.ModuleRoot))
	if err != nil {
		t.Fatal(err)
	}
	if breaks != "" {
		t.Errorf("these changes break programs written against the release:\n%s", breaks)
	}
}

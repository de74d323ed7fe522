//go:build netns && linux

package packaging

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

func TestUnitIsValidAndConfined(t *testing.T) {
	text, err := os.ReadFile(filepath.Join(top, "docs/walrusd.service"))
	check(t, err)
	// verify wants the program to exist.
	text = bytes.Replace(text, []byte("/usr/local/bin/walrusd"), []byte("/bin/true"), 1)
	unit := filepath.Join(t.TempDir(), "walrusd.service")
	check(t, os.WriteFile(unit, text, 0o644))

	// An unknown key or a bad value is only a warning.
	if out, err := exec.Command("systemd-analyze", "verify", "--recursive-errors=no", unit).CombinedOutput(); err != nil || len(out) > 0 {
		t.Errorf("systemd-analyze verify: %v\n%s", err, out)
	}
	// The exposure may be 2.0 of 10 at most.
	output(t, exec.Command("systemd-analyze", "security", "--offline=true", "--threshold=20", unit))
}

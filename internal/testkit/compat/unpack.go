package compat

import (
	"bytes"
	"fmt"
	"os/exec"
	"path/filepath"
	"strings"
)

// Unpack writes the files of the released commit into dir. The working directory must be in a git
// clone that has the commit.
func Unpack(dir string) error {
	root, err := run("", "git", "rev-parse", "--show-toplevel")
	if root = strings.TrimSpace(root); err == nil {
		_, err = run(root, "git", "cat-file", "-e", Release+"^{commit}")
	}
	if err != nil {
		if shallow, _ := run(root, "git", "rev-parse", "--is-shallow-repository"); shallow == "true\n" {
			return fmt.Errorf("this clone is shallow and lacks the released commit %s; run `git fetch --unshallow`", Release)
		}
		return fmt.Errorf("building the release takes a git clone whose history has the released commit: %w", err)
	}
	archive, err := filepath.Abs(filepath.Join(dir, "release.tar"))
	if err != nil {
		return err
	}
	if _, err := run(root, "git", "archive", "--output", archive, Release); err != nil {
		return err
	}
	_, err = run(dir, "tar", "-xf", archive)
	return err
}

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

//go:build netns && linux

package packaging

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

const (
	module = "github.com/walrusd/walrusd"
	tag    = "v0.99.0"
	top    = "../../.."
)

// release returns a new git repository that has the working tree as its one, tagged, commit.
func release(t *testing.T) string {
	dir := t.TempDir()
	listed := output(t, exec.Command("git", "-C", top, "ls-files", "-z", "--cached", "--others", "--exclude-standard"))
	for name := range strings.SplitSeq(strings.TrimSuffix(listed, "\x00"), "\x00") {
		if err := copyFile(filepath.Join(top, name), filepath.Join(dir, name)); !errors.Is(err, fs.ErrNotExist) {
			check(t, err)
		}
	}
	for _, args := range [][]string{{"init"}, {"add", "."}, {"commit", "-m", "Release"}, {"tag", tag}} {
		git := exec.Command("git", append([]string{"-C", dir, "-c", "user.name=test", "-c", "user.email=test@localhost"}, args...)...)
		git.Env = append(os.Environ(), "GIT_CONFIG_GLOBAL="+os.DevNull, "GIT_CONFIG_NOSYSTEM=1")
		output(t, git)
	}
	return dir
}

func copyFile(from, to string) error {
	info, err := os.Stat(from)
	if err != nil {
		return err
	}
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
		return err
	}
	return os.WriteFile(to, data, info.Mode())
}

// startDaemon returns once the daemon is ready. stop expects a clean exit.
func startDaemon(t *testing.T, daemon *exec.Cmd) (stop func()) {
	daemon.Stderr = t.Output()
	stdout, err := daemon.StdoutPipe()
	check(t, err)
	check(t, daemon.Start())
	for lines := bufio.NewScanner(stdout); lines.Scan(); {
		if lines.Text() == "Ready." {
			return func() {
				// buildah would pass the signal on as SIGKILL.
				check(t, syscall.Kill(innermost(t, daemon.Process.Pid), syscall.SIGTERM))
				check(t, daemon.Wait())
			}
		}
	}
	t.Fatalf("the daemon ended before it was ready: %v", daemon.Wait())
	return nil
}

// innermost returns the last of a chain of processes that each started the next.
func innermost(t *testing.T, pid int) int {
	lists, err := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))
	check(t, err)
	for _, list := range lists {
		children, _ := os.ReadFile(list) // the thread may have ended
		var child int
		if _, err := fmt.Sscan(string(children), &child); err == nil {
			return innermost(t, child)
		}
	}
	return pid
}

// field returns the first string with that key in a JSON document.
func field(t *testing.T, document, key string) string {
	t.Helper()
	match := regexp.MustCompile(`"` + key + `": *"([^"]+)"`).FindStringSubmatch(document)
	if match == nil {
		t.Fatalf("no %s in %s", key, document)
	}
	return match[1]
}

func goEnv(t *testing.T, name string) string {
	return output(t, exec.Command("go", "env", name))
}

// output runs a command that must succeed.
func output(t *testing.T, cmd *exec.Cmd) string {
	t.Helper()
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", cmd, err, out, &stderr)
	}
	return strings.TrimSpace(string(out))
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

package cmd_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// A shell runs commands in a directory, for the tests that a script cannot express.
type shell struct {
	t   *testing.T
	dir string
	// bin has the two programs, or is empty for those on the PATH.
	bin  string
	user *syscall.Credential
}

func (s shell) command(words ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	s.t.Cleanup(cancel)
	command := exec.CommandContext(ctx, filepath.Join(s.bin, words[0]), words[1:]...)
	command.Dir, command.Env, command.SysProcAttr = s.dir, environment(s.dir), &syscall.SysProcAttr{Credential: s.user}
	return command
}

// run returns a command's output, both kinds together, and its exit status.
func (s shell) run(words ...string) (string, int) {
	s.t.Helper()
	out, err := s.command(words...).CombinedOutput()
	return string(out), s.status(err)
}

func (s shell) status(err error) int {
	s.t.Helper()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return exit.ExitCode()
	}
	s.check(err)
	return 0
}

func (s shell) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// expect runs a command, which must end with that status and print each of the texts.
func (s shell) expect(status int, line string, texts ...string) string {
	s.t.Helper()
	out, got := s.run(strings.Fields(line)...)
	if got != status {
		s.t.Fatalf("%s ended with %d, not %d:\n%s", line, got, status, out)
	}
	s.contains(out, texts...)
	return out
}

func (s shell) contains(out string, texts ...string) {
	s.t.Helper()
	for _, text := range texts {
		if !strings.Contains(out, text) {
			s.t.Fatalf("%q is not in:\n%s", text, out)
		}
	}
}

// start runs a daemon, and returns a function that stops it and fails unless it had kept running until then.
func (s shell) start(command *exec.Cmd) (stop func()) {
	s.t.Helper()
	s.check(command.Start())
	s.t.Cleanup(func() { _ = command.Wait() }) // its context has ended by then
	return func() {
		s.t.Helper()
		s.check(command.Process.Signal(syscall.SIGTERM))
		s.check(command.Wait())
	}
}

func (s shell) await(what string, condition func() bool) {
	s.t.Helper()
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("gave up waiting for %s", what)
		}
	}
}

func (s shell) write(name, content string) {
	s.t.Helper()
	s.check(os.WriteFile(filepath.Join(s.dir, name), []byte(content), 0o644))
}

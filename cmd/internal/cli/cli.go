// Package cli holds what the two commands share: signals, exit codes, and text that is safe to put on a
// terminal. Start with Main.
package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"syscall"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/walrusd/walrusd/internal/version"
)

const (
	exitFailure = 1
	exitUsage   = 2
	exitSignal  = 128
)

// ErrReported makes a command fail whose error has been printed already.
var ErrReported = errors.New("failed")

type usageError struct{ error }

// Usagef returns an error about the command line itself.
func Usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// Main runs a command and exits. The first SIGINT or SIGTERM ends the command's context, and a second one the
// process. So does SIGHUP, unless the command is a Daemon.
func Main(root *cobra.Command, args []string) {
	ctx := catchSignals()
	command, err := Execute(ctx, root, args)
	err = dropClosedOutput(err)
	explainPermission(err)
	var stopped signalError
	switch {
	case err == nil && outputLost.Load():
		os.Exit(exitSignal + int(syscall.SIGPIPE))
	case err == nil:
		os.Exit(0)
	case errors.As(context.Cause(ctx), &stopped):
		Warnf("%v", stopped)
		os.Exit(exitSignal + int(stopped.signal))
	case errors.As(err, new(usageError)):
		Warnf("%v\nSee `%s --help`.", err, command.CommandPath())
		os.Exit(exitUsage)
	case err.Error() != ErrReported.Error():
		Warnf("%v", err)
	}
	os.Exit(exitFailure)
}

// Execute adds to root what both programs have, and runs the command that args name. It returns that command.
func Execute(ctx context.Context, root *cobra.Command, args []string) (*cobra.Command, error) {
	root.Version = fmt.Sprintf("%s (%s, %s/%s)", version.String(), runtime.Version(), runtime.GOOS, runtime.GOARCH)
	root.SetVersionTemplate("{{.Name}} {{.Version}}\n")
	root.AddCommand(&cobra.Command{
		Use: "version", Short: "Print the version", Args: Args(0, 0, ""),
		Run: func(*cobra.Command, []string) { fmt.Println(root.Name(), root.Version) },
	})
	addCompletion(root)
	root.SilenceErrors, root.SilenceUsage, root.SuggestionsMinimumDistance = true, true, 2
	root.SetFlagErrorFunc(func(_ *cobra.Command, err error) error { return usageError{err} })
	root.Args = noCommand
	root.SetArgs(args)
	if command, _, err := root.Find(args); err == nil && command.Annotations[daemonMark] != "" {
		isDaemon.Store(true)
	}
	return root.ExecuteContextC(ctx)
}

func noCommand(root *cobra.Command, args []string) error {
	if len(args) == 0 {
		return nil
	}
	if near := root.SuggestionsFor(args[0]); len(near) > 0 {
		return Usagef("there is no command %q; did you mean %s?", args[0], strings.Join(near, " or "))
	}
	return Usagef("there is no command %q", args[0])
}

// Args accepts from least to most arguments; what says what is missing. A
// negative most is no limit.
func Args(least, most int, what string) cobra.PositionalArgs {
	return func(_ *cobra.Command, args []string) error {
		if len(args) < least {
			return Usagef("give %s", what)
		}
		if most >= 0 && len(args) > most {
			return Usagef("unexpected argument %q", args[most])
		}
		return nil
	}
}

// Program starts each message on standard error.
var Program = "walrus"

// Warnf prints a message on standard error. It replaces control characters, so it can safely quote a peer.
func Warnf(format string, args ...any) {
	lines := strings.Split(fmt.Sprintf(format, args...), "\n")
	for i, line := range lines {
		lines[i] = Printable(line)
	}
	fmt.Fprintf(os.Stderr, "%s: %s\n", Program, strings.Join(lines, "\n"))
}

// Printable replaces whatever could steer a terminal, or reorder or break a line.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsGraphic(r) {
			return r
		}
		return unicode.ReplacementChar
	}, s)
}

// LimitMemory makes the garbage collector work harder near limit bytes, unless
// GOMEMLIMIT says otherwise.
func LimitMemory(limit int64) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(limit)
	}
}

// Await returns the result of call, or abandons it when ctx ends. It is for calls that cannot be interrupted,
// such as a read from a terminal or a pipe, in a process that is then about to exit.
func Await[T any](ctx context.Context, call func() (T, error)) (T, error) {
	var (
		value, none T
		err         error
	)
	done := make(chan struct{})
	go func() {
		defer close(done)
		value, err = call()
	}()
	select {
	case <-done:
		return value, err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

// answers is shared by all questions, so that none swallows the next one's line.
var answers = bufio.NewReader(os.Stdin)

// Confirm asks a question on standard error. Only y or yes agrees.
func Confirm(ctx context.Context, question string) (agreed, answered bool) {
	fmt.Fprintf(os.Stderr, "%s [y/N] ", question)
	answer, err := Await(ctx, func() (string, error) { return answers.ReadString('\n') })
	if answer = strings.ToLower(strings.TrimSpace(answer)); answer == "y" || answer == "yes" {
		return true, true
	}
	if err != nil {
		fmt.Fprintln(os.Stderr)
	}
	return false, err == nil
}

// UnlessStopped returns a daemon's error, or nil if a signal has ended ctx: a stop on request is no failure.
func UnlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return err
}

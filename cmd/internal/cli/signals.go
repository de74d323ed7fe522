package cli

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/signal"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/spf13/cobra"
)

const daemonMark = "walrus-daemon"

var (
	// isDaemon is set once the command is known to be a daemon.
	isDaemon atomic.Bool
	// outputLost is set once Print has found standard output closed.
	outputLost atomic.Bool
)

// Daemon marks a command as one that SIGHUP does not end, so that it outlives its terminal. It returns the command.
func Daemon(command *cobra.Command) *cobra.Command {
	if command.Annotations == nil {
		command.Annotations = map[string]string{}
	}
	command.Annotations[daemonMark] = "true"
	return command
}

type signalError struct{ signal syscall.Signal }

func (signalError) Error() string { return "interrupted" }

// catchSignals returns a context that the first signal to stop ends. A second one ends the process.
func catchSignals() context.Context {
	// With this, a write to a closed pipe fails like any other, and does not end the process wherever it happens to be.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)

	signals := make(chan os.Signal, 4)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM)
	if !signal.Ignored(syscall.SIGHUP) { // as it is under nohup
		signal.Notify(signals, syscall.SIGHUP)
	}
	next := func() syscall.Signal {
		for {
			if number, _ := (<-signals).(syscall.Signal); number != syscall.SIGHUP || !isDaemon.Load() {
				return number
			}
		}
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	go func() {
		number := next()
		cancel(signalError{number})
		// Signals within a second count as one, since a supervisor may signal the process and then its group.
		for first := time.Now(); time.Since(first) < time.Second; {
			next()
		}
		os.Exit(exitSignal + int(number))
	}()
	return ctx
}

// Print writes a report on work that is done. If standard output is a closed pipe it does not fail, so that
// `walrus store * | head -1` stores every file; the exit status then says that output was lost.
func Print(text []byte) error {
	_, err := os.Stdout.Write(text)
	if isClosedOutput(err) {
		outputLost.Store(true)
		return nil
	}
	return err
}

func isClosedOutput(err error) bool {
	const windowsBrokenPipe, windowsNoData = syscall.Errno(109), syscall.Errno(232)
	failed, ok := errors.AsType[*fs.PathError](err)
	if !ok || failed.Path != os.Stdout.Name() {
		return false
	}
	if runtime.GOOS == "windows" {
		return errors.Is(failed, windowsBrokenPipe) || errors.Is(failed, windowsNoData)
	}
	return errors.Is(failed, syscall.EPIPE)
}

// dropClosedOutput returns err without the failures to write to a closed standard output, which need no message.
func dropClosedOutput(err error) error {
	if !isClosedOutput(err) {
		return err
	}
	outputLost.Store(true)
	var rest []error
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		for _, part := range joined.Unwrap() {
			rest = append(rest, dropClosedOutput(part))
		}
	}
	return errors.Join(rest...)
}

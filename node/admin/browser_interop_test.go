//go:build interop && unix

package admin

import (
	"bufio"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"
)

// browser drives one tab of headless Chromium, over the DevTools protocol on a pipe.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	calls   int
	session string
	// events are those that have come so far.
	events []message
}

type message struct {
	ID                    int
	Method                string
	Params, Result, Error json.RawMessage
}

type params = map[string]any

func startBrowser(t *testing.T) *browser {
	profile := must(os.MkdirTemp("", "chromium"))
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir=" + profile,
	}
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // it does not start as root otherwise
	}
	theirIn, to, errIn := os.Pipe()
	from, theirOut, errOut := os.Pipe()
	command := exec.Command("chromium", args...)
	command.ExtraFiles, command.SysProcAttr = []*os.File{theirIn, theirOut}, &syscall.SysProcAttr{Setpgid: true}
	if err := errors.Join(errIn, errOut, command.Start(), theirIn.Close(), theirOut.Close(), from.SetDeadline(time.Now().Add(5*time.Minute))); err != nil {
		t.Fatalf("this test needs chromium on PATH: %v", err)
	}
	t.Cleanup(func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		_ = errors.Join(command.Wait(), to.Close(), from.Close(), os.RemoveAll(profile))
	})
	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	for _, domain := range []string{"Network", "Runtime", "Log"} {
		b.call(domain+".enable", params{}, nil)
	}
	return b
}

func (b *browser) call(method string, arguments params, result any) {
	b.t.Helper()
	b.calls++
	request := params{"id": b.calls, "method": method, "params": arguments}
	if b.session != "" {
		request["sessionId"] = b.session
	}
	must(b.to.Write(append(must(json.Marshal(request)), 0)))
	for {
		var m message
		data, err := b.from.ReadBytes(0)
		if err == nil {
			err = json.Unmarshal(data[:len(data)-1], &m)
		}
		if err == nil && m.ID == b.calls && result != nil && m.Error == nil {
			err = json.Unmarshal(m.Result, result)
		}
		if err != nil || m.Error != nil {
			b.t.Fatalf("%s: %s %v", method, m.Error, err)
		}
		if m.ID == b.calls {
			return
		}
		b.events = append(b.events, m)
	}
}

// eval returns the value of an expression as text.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	var reply struct{ Result struct{ Value string } }
	b.call("Runtime.evaluate", params{"expression": "String(" + expression + ")"}, &reply)
	return reply.Result.Value
}

func (b *browser) waitFor(expression string) {
	b.t.Helper()
	waitFor(b.t, expression, func() bool { return b.eval(expression) == "true" })
}

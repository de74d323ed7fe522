//go:build interop && unix

package admin

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// browser drives one tab of headless Chromium, over the DevTools protocol on a pipe. To it, a name under .test is
// 127.0.0.1, but no secure context.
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
		"--disable-sync", "--no-proxy-server", "--blink-settings=primaryHoverType=2,availableHoverTypes=2",
		"--host-resolver-rules=MAP *.test 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars", "--remote-debugging-pipe", "--user-data-dir=" + profile,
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
	for _, domain := range []string{"Network", "Runtime", "Log", "Page"} {
		b.call(domain+".enable", params{}, nil)
	}
	b.call("Emulation.setFocusEmulationEnabled", params{"enabled": true}, nil)
	b.resize(desktop, 900)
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

// eval returns the value of an expression, or of its promise, as text. In it, $ and $$ select as in the console.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	var reply struct{ Result struct{ Value any } }
	b.call("Runtime.evaluate", params{"expression": "Promise.resolve(" + expression + ").then(String)", "awaitPromise": true, "includeCommandLineAPI": true}, &reply)
	text, _ := reply.Result.Value.(string) // an exception has none
	return text
}

func (b *browser) waitFor(expression string) {
	b.t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); b.eval(expression) != "true"; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("gave up waiting for %s on this page:\n%.3000s", expression, b.eval("document.body.innerText"))
		}
	}
}

// waitForText waits until an element that the selector matches shows the text.
func (b *browser) waitForText(selector, text string) {
	b.t.Helper()
	b.waitFor(fmt.Sprintf(`$$(%q).some((e) => e.checkVisibility() && e.innerText.includes(%q))`, selector, text))
}

func (b *browser) expect(expression, want string) {
	b.t.Helper()
	if got := b.eval(expression); got != want {
		b.t.Errorf("%s is %q, want %q", expression, got, want)
	}
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.eval("window.left = true")
	b.call("Page.navigate", params{"url": url}, nil)
	b.waitFor(`!window.left && document.readyState === "complete"`)
}

// The widths of windows.
const desktop, phone = 1160, 360

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

var screenshots = flag.String("screenshots", "", "save pictures of the page in this directory")

// look checks that the page fits a window of that width, and saves a picture if asked to.
func (b *browser) look(name string, width int, scheme string) {
	b.t.Helper()
	defer b.resize(desktop, 900)
	b.call("Emulation.setEmulatedMedia", params{"features": []params{{"name": "prefers-color-scheme", "value": scheme}}}, nil)
	b.resize(width, 400)
	if b.expect("document.documentElement.scrollWidth", strconv.Itoa(width)); *screenshots == "" {
		return
	}
	b.resize(width, must(strconv.Atoi(b.eval("document.documentElement.scrollHeight"))))
	var picture struct{ Data []byte }
	b.call("Page.captureScreenshot", params{}, &picture)
	if err := os.WriteFile(filepath.Join(*screenshots, name+".png"), picture.Data, 0o600); err != nil {
		b.t.Fatal(err)
	}
}

// drop drags files or folders from the disk onto the page.
func (b *browser) drop(paths ...string) {
	for _, step := range []string{"dragEnter", "dragOver", "drop"} {
		b.call("Input.dispatchDragEvent", params{"type": step, "x": 300, "y": 150, "data": params{"items": []params{}, "files": paths, "dragOperationsMask": 1}}, nil)
	}
}

// press presses Tab, Enter or Escape.
func (b *browser) press(key string) {
	event := params{"type": "keyDown", "key": key, "windowsVirtualKeyCode": map[string]int{"Tab": 9, "Enter": 13, "Escape": 27}[key]}
	if key == "Enter" {
		event["text"] = "\r"
	}
	b.call("Input.dispatchKeyEvent", event, nil)
	event["type"] = "keyUp"
	b.call("Input.dispatchKeyEvent", event, nil)
}

func (b *browser) write(text string) { b.call("Input.insertText", params{"text": text}, nil) }

// focused is the name of the control that has the focus.
const focused = `(document.activeElement.ariaLabel ?? (document.activeElement.labels?.[0] ?? document.activeElement).innerText.trim())`

// tabTo presses Tab until the control of that name has the focus.
func (b *browser) tabTo(name string) {
	b.t.Helper()
	for tabs := 0; b.eval(focused) != name; tabs++ {
		if b.press("Tab"); tabs == 200 {
			b.t.Fatalf("the keyboard does not reach %q on this page:\n%s", name, b.eval("document.body.innerText"))
		}
	}
}

// use works a control by the keyboard.
func (b *browser) use(name string) {
	b.t.Helper()
	b.tabTo(name)
	b.press("Enter")
}

// choose uses a control that opens the system's chooser, and picks the paths in it.
func (b *browser) choose(name string, paths ...string) {
	b.t.Helper()
	b.call("Page.setInterceptFileChooserDialog", params{"enabled": true}, nil)
	since := len(b.events)
	b.use(name)
	var chooser struct{ BackendNodeID int }
	waitFor(b.t, "the chooser", func() bool {
		b.eval("0") // which collects the events
		return slices.ContainsFunc(b.events[since:], func(m message) bool {
			return m.Method == "Page.fileChooserOpened" && json.Unmarshal(m.Params, &chooser) == nil
		})
	})
	b.call("DOM.setFileInputFiles", params{"files": paths, "backendNodeId": chooser.BackendNodeID}, nil)
}

// clipboard pastes into a field of its own.
func (b *browser) clipboard() string {
	b.eval(`document.body.appendChild(document.createElement("textarea")).focus()`)
	b.call("Input.dispatchKeyEvent", params{"type": "keyDown", "commands": []string{"paste"}}, nil)
	defer b.eval(`$("textarea").remove()`)
	return b.eval(`$("textarea").value`)
}

// checkConduct fails if the page has asked another host for something, thrown, or broken its own policy.
func (b *browser) checkConduct(url string) {
	b.t.Helper()
	for _, event := range b.events {
		var e struct {
			Request struct{ URL string }
			Entry   struct{ Level, Source string }
		}
		_ = json.Unmarshal(event.Params, &e)
		outside := event.Method == "Network.requestWillBeSent" && !strings.HasPrefix(e.Request.URL, url+"/") && !strings.HasPrefix(e.Request.URL, "data:")
		if outside || event.Method == "Runtime.exceptionThrown" || e.Entry.Level == "error" && e.Entry.Source != "network" {
			b.t.Errorf("%s: %.700s", event.Method, event.Params)
		}
	}
}

// checkNames fails if a screen reader would have no name for a control.
func (b *browser) checkNames() {
	b.t.Helper()
	var tree struct {
		Nodes []struct{ Role, Name struct{ Value string } }
	}
	b.call("Accessibility.getFullAXTree", params{}, &tree)
	controls := 0
	for _, n := range tree.Nodes {
		if slices.Contains([]string{"button", "link", "textbox", "searchbox", "spinbutton", "checkbox", "progressbar", "dialog", "image"}, n.Role.Value) {
			if controls++; n.Name.Value == "" {
				b.t.Errorf("a %s has no name", n.Role.Value)
			}
		}
	}
	if controls == 0 {
		b.t.Error("a screen reader finds no controls")
	}
}

// The scripts in testdata run both commands as processes, on loopback.
package cmd_test

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/walrusd/walrusd/cmd/internal/walrus"
	"github.com/walrusd/walrusd/cmd/internal/walrusd"
)

const patience = 2 * time.Minute

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"walrus": walrus.Main, "walrusd": walrusd.Main})
}

// environment is given to every process.
func environment(work string) []string {
	return []string{"HOME=" + filepath.Join(work, "home"), "GORACE=atexit_sleep_ms=0", "WALRUS_HTTP=127.0.0.1:0", "WALRUS_LISTEN=/ip4/127.0.0.1/tcp/0"}
}

func TestScripts(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("the scripts expect Linux's default directories and signals")
	}
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, environment(env.WorkDir)...)
			env.Values[daemonsKey{}] = map[string]*daemon{}
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"start": start, "halt": halt, "hangup": hangUp, "told": told, "capture": capture, "eventually": eventually, "http": request, "random": random,
		},
	})
}

type daemonsKey struct{}

type daemon struct {
	process *os.Process
	done    chan struct{}
	err     error
}

func daemons(ts *testscript.TestScript) map[string]*daemon {
	return ts.Value(daemonsKey{}).(map[string]*daemon)
}

func await(ts *testscript.TestScript, what string, condition func() bool) {
	for deadline := time.Now().Add(patience); !condition(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			ts.Fatalf("gave up waiting for %s", what)
		}
	}
}

// start [-early] NAME COMMAND... runs a daemon until it is ready or, with -early,
// just starts it. Its output goes to NAME.log, and what it says of itself to
// $NAME_URL, $NAME_ADDR and $NAME_ID.
func start(ts *testscript.TestScript, _ bool, args []string) {
	early := args[0] == "-early"
	if early {
		args = args[1:]
	}
	name := args[0]
	log, err := os.Create(ts.MkAbs(name + ".log"))
	ts.Check(err)
	defer log.Close()
	command := exec.Command(args[1], args[2:]...)
	command.Dir, command.Env, command.Stdout, command.Stderr = ts.MkAbs("."), environment(ts.Getenv("WORK")), log, log
	ts.Check(command.Start())
	d := &daemon{process: command.Process, done: make(chan struct{})}
	go func() {
		d.err = command.Wait()
		close(d.done)
	}()
	daemons(ts)[name] = d
	ts.Defer(func() {
		_ = d.process.Kill()
		<-d.done
	})
	if early {
		return
	}
	told(ts, false, []string{name, `(?m)^Ready\.$`})
	for variable, pattern := range map[string]string{"_URL": `(http://[\d.:]+)`, "_ADDR": `Address +(\S+)`, "_ID": `Peer ID +(\S+)`} {
		if match := regexp.MustCompile(pattern).FindStringSubmatch(ts.ReadFile(name + ".log")); match != nil {
			ts.Setenv(name+variable, match[1])
		}
	}
}

// told NAME PATTERN waits until a daemon has printed something.
func told(ts *testscript.TestScript, _ bool, args []string) {
	d, pattern := daemons(ts)[args[0]], regexp.MustCompile(args[1])
	await(ts, args[1], func() bool {
		select {
		case <-d.done:
			ts.Fatalf("%s has ended (%v):\n%s", args[0], d.err, ts.ReadFile(args[0]+".log"))
		default:
		}
		return pattern.MatchString(ts.ReadFile(args[0] + ".log"))
	})
}

// halt [-9] NAME stops a daemon with SIGTERM, which it must take well, or kills it.
func halt(ts *testscript.TestScript, _ bool, args []string) {
	name, signal := args[len(args)-1], syscall.SIGTERM
	if args[0] == "-9" {
		signal = syscall.SIGKILL
	}
	d := daemons(ts)[name]
	ts.Check(d.process.Signal(signal))
	select {
	case <-d.done:
	case <-time.After(patience):
		ts.Fatalf("%s does not stop", name)
	}
	if signal == syscall.SIGTERM && d.err != nil {
		ts.Fatalf("%s ended with %v:\n%s", name, d.err, ts.ReadFile(name+".log"))
	}
}

// hangup NAME sends a daemon SIGHUP.
func hangUp(ts *testscript.TestScript, _ bool, args []string) {
	ts.Check(daemons(ts)[args[0]].process.Signal(syscall.SIGHUP))
}

// capture VARIABLE PATTERN [FILE] keeps a pattern's first group, from stdout or a file.
func capture(ts *testscript.TestScript, _ bool, args []string) {
	text := ts.ReadFile(append(args, "stdout")[2])
	match := regexp.MustCompile(args[1]).FindStringSubmatch(text)
	if match == nil {
		ts.Fatalf("no match for %q in:\n%s", args[1], text)
	}
	ts.Setenv(args[0], match[1])
}

// eventually PATTERN COMMAND... repeats a command until its output matches.
func eventually(ts *testscript.TestScript, _ bool, args []string) {
	pattern := regexp.MustCompile(args[0])
	await(ts, args[0], func() bool {
		_ = ts.Exec(args[1], args[2:]...)
		return pattern.MatchString(ts.ReadFile("stdout"))
	})
}

// http [-proxied] CODE URL [FILE [TOKEN]] gets a URL, or puts a file there, and prints the reply.
func request(ts *testscript.TestScript, _ bool, args []string) {
	proxied := args[0] == "-proxied"
	if proxied {
		args = args[1:]
	}
	method, body := http.MethodGet, ""
	if len(args) > 2 {
		method, body = http.MethodPut, ts.ReadFile(args[2])
	}
	r, err := http.NewRequest(method, args[1], strings.NewReader(body))
	ts.Check(err)
	if len(args) > 3 {
		r.Header.Set("Authorization", "Bearer "+args[3])
	}
	if proxied {
		r.Header.Set("X-Forwarded-For", "192.0.2.1")
	}
	r.Close = true
	response, err := http.DefaultClient.Do(r)
	ts.Check(err)
	defer response.Body.Close()
	var reply bytes.Buffer
	_, err = io.Copy(io.MultiWriter(&reply, ts.Stdout()), response.Body)
	ts.Check(err)
	if strconv.Itoa(response.StatusCode) != args[0] {
		ts.Fatalf("got %s: %.500s", response.Status, &reply)
	}
}

// random FILE SIZE writes bytes that depend on the file's name.
func random(ts *testscript.TestScript, _ bool, args []string) {
	size, err := strconv.Atoi(args[1])
	ts.Check(err)
	var seed [32]byte
	copy(seed[:], args[0])
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(seed).Read(data)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), data, 0o600))
}

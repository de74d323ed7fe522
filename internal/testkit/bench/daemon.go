package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"time"

	"github.com/walrusd/walrusd/protocols"
)

const (
	tcp  = "/ip4/127.0.0.1/tcp/0"
	quic = "/ip4/127.0.0.1/udp/0/quic-v1"
)

// daemon is a walrusd process on loopback.
type daemon struct {
	*bench
	data, url string
	args      []string
	process   *exec.Cmd
}

// withDaemon runs use on a new walrusd with those arguments.
func (b *bench) withDaemon(use func(*daemon) error, args ...string) error {
	d, err := b.newDaemon(args...)
	if err != nil {
		return err
	}
	return errors.Join(use(d), d.remove())
}

// newDaemon starts a walrusd with those arguments and a new data directory. The caller removes it.
func (b *bench) newDaemon(args ...string) (*daemon, error) {
	data, err := os.MkdirTemp(b.dir, "data")
	if err != nil {
		return nil, err
	}
	return b.daemonIn(data, args...)
}

// daemonIn is newDaemon with a given data directory.
func (b *bench) daemonIn(data string, args ...string) (*daemon, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	address := listener.Addr().String()
	_ = listener.Close()
	d := &daemon{bench: b, data: data, url: "http://" + address}
	d.args = slices.Concat(args, []string{"--data-dir", data, "--http", address, "--scrub-rate", "off"})
	if err := d.start(); err != nil {
		return nil, errors.Join(err, d.remove())
	}
	return d, nil
}

func (d *daemon) remove() error { return errors.Join(d.stop(), os.RemoveAll(d.data)) }

// start returns when the node is active or, if it joins a network, a candidate.
func (d *daemon) start() error {
	d.process = exec.Command(filepath.Join(d.binaries, "walrusd"), d.args...)
	var output bytes.Buffer
	d.process.Env, d.process.Stderr = append(os.Environ(), "XDG_STATE_HOME="+d.dir), &output
	if err := d.process.Start(); err != nil {
		return err
	}
	for deadline := time.Now().Add(time.Minute); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		health, err := d.health()
		if _, missing := os.Stat(filepath.Join(d.data, "contact.json")); err == nil && missing == nil &&
			(health.Status == protocols.Active || health.Status == protocols.Candidate) {
			return nil
		}
	}
	return errors.Join(d.stop(), fmt.Errorf("walrusd did not become active: %s", &output))
}

func (d *daemon) health() (health protocols.Health, err error) {
	reply, err := http.Get(d.url + "/v1/health")
	if err != nil {
		return health, err
	}
	defer reply.Body.Close()
	return health, json.NewDecoder(reply.Body).Decode(&health)
}

// await waits until the node's health is as done wants it.
func (d *daemon) await(what string, done func(protocols.Health) bool) error {
	return d.awaitFor(3*time.Minute, what, done)
}

func (d *daemon) awaitFor(limit time.Duration, what string, done func(protocols.Health) bool) error {
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); time.Sleep(50 * time.Millisecond) {
		if health, err := d.health(); err != nil || done(health) {
			return err
		}
	}
	return fmt.Errorf("the node does not %s", what)
}

func (d *daemon) stop() error {
	process := d.process
	if d.process = nil; process == nil || process.Process == nil {
		return nil
	}
	return errors.Join(process.Process.Signal(os.Interrupt), process.Wait())
}

// outcome is one run of the walrus command.
type outcome struct {
	took, cpu time.Duration
	memory    int64
	output    []byte
}

func (d *daemon) walrus(args ...string) (outcome, error) {
	return d.runWalrus(append([]string{"--data-dir", d.data}, args...)...)
}

func (b *bench) runWalrus(args ...string) (outcome, error) {
	command := exec.Command(filepath.Join(b.binaries, "walrus"), args...)
	var output, complaints bytes.Buffer
	command.Env, command.Stdout, command.Stderr = append(os.Environ(), "XDG_CACHE_HOME="+b.dir), &output, &complaints
	began := time.Now()
	if err := command.Start(); err != nil {
		return outcome{}, err
	}
	peak := watchMemory(command.Process.Pid)
	err := command.Wait()
	o := outcome{took: time.Since(began), memory: peak(), output: output.Bytes()}
	if err != nil {
		return o, fmt.Errorf("walrus %v: %w: %s", args, err, &complaints)
	}
	o.cpu = command.ProcessState.UserTime() + command.ProcessState.SystemTime()
	return o, nil
}

// roundTrip stores a new file with the walrus command, and reads it back.
func (d *daemon) roundTrip(size int64) (store, read outcome, err error) {
	in, out := filepath.Join(d.dir, "in"), filepath.Join(d.dir, "out")
	defer os.Remove(in)
	defer os.Remove(out)
	if err = writeRandom(in, size); err != nil {
		return store, read, err
	}
	store, result, err := d.store(in)
	if err != nil {
		return store, read, err
	}
	if read, err = d.walrus("read", result.id(), "--out", out); err == nil {
		err = exec.Command("cmp", in, out).Run()
	}
	return store, read, err
}

// diskUse returns the size of all files in the data directory.
func (d *daemon) diskUse() (total int64, err error) {
	err = filepath.Walk(d.data, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && !info.IsDir() {
			total += info.Size()
		}
		return err
	})
	return total, err
}

// watchMemory samples a process's anonymous and shared resident memory, until
// peak is called for the most that it saw.
func watchMemory(pid int) (peak func() int64) {
	done, most := make(chan struct{}), make(chan int64)
	go func() {
		highest := int64(0)
		for {
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
			sum := int64(0)
			for _, field := range []string{"RssAnon:", "RssShmem:"} {
				var size int64
				_, rest, _ := bytes.Cut(status, []byte(field))
				_, _ = fmt.Sscan(string(rest), &size)
				sum += size * kib
			}
			highest = max(highest, sum)
			select {
			case <-done:
				most <- highest
				return
			case <-time.After(20 * time.Millisecond):
			}
		}
	}()
	return func() int64 { close(done); return <-most }
}

package cmd_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/pem"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"
	"golang.org/x/sys/unix"

	"github.com/walrusd/walrusd/node/devnet"
)

// encryptingUser runs walrus in a directory of its own, with the account of a network of one node.
type encryptingUser struct {
	*testing.T
	dir, peer string
}

func (u encryptingUser) check(err error) {
	u.Helper()
	if err != nil {
		u.Fatal(err)
	}
}

func (u encryptingUser) walrus(args ...string) *exec.Cmd {
	command := exec.CommandContext(u.Context(), "walrus", append([]string{"--peer", u.peer, "--wallet", "wallet"}, args...)...)
	command.Dir, command.Env = u.dir, append(environment(u.dir), "TMPDIR="+u.dir)
	return command
}

func (u encryptingUser) store(content string, flags ...string) string {
	command := u.walrus(append([]string{"store", "-"}, flags...)...)
	command.Stdin = strings.NewReader(content)
	output, err := command.CombinedOutput()
	if err != nil {
		u.Fatalf("%v: %s", err, output)
	}
	return regexp.MustCompile(`Blob ID +(\S+)`).FindStringSubmatch(string(output))[1]
}

// atTerminal runs walrus on a new terminal, types answer when it asks for a passphrase, and returns what it showed.
func (u encryptingUser) atTerminal(answer string, args ...string) string {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR, 0)
	u.check(err)
	defer master.Close()
	u.check(unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	number, err := unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN)
	u.check(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0)
	u.check(err)
	command := u.walrus(args...)
	command.Stdin, command.Stdout, command.Stderr = terminal, terminal, terminal
	command.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	u.check(command.Start())
	u.check(terminal.Close())
	var shown []byte
	for buffer := make([]byte, 4096); err == nil; { // until the command has closed the terminal
		var n int
		n, err = master.Read(buffer)
		if shown = append(shown, buffer[:n]...); answer != "" && bytes.Contains(shown, []byte("Passphrase for")) {
			_, err = io.WriteString(master, answer+"\n")
			answer = ""
		}
	}
	_ = command.Wait() // what it showed tells how it ended
	return string(shown)
}

// temporaryFiles returns what the files hold that a process has open in the user's directory. They have no names.
func (u encryptingUser) temporaryFiles(pid int) (all []byte) {
	links, err := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
	u.check(err)
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, u.dir) {
			data, err := os.ReadFile(link)
			u.check(err)
			all = append(all, data...)
		}
	}
	return all
}

func TestEncryptionAsAProcess(t *testing.T) {
	t.Parallel()
	u := encryptingUser{T: t, dir: t.TempDir()}
	network, err := devnet.Start(t.Context(), devnet.Config{Dir: t.TempDir(), Nodes: 1, Shards: 40})
	u.check(err)
	defer network.Close()
	u.peer = network.Node(0).Health().Addrs[0]
	u.check(os.WriteFile(filepath.Join(u.dir, "wallet"), []byte(network.Node(0).Wallet().Text()), 0o600))

	t.Run("only cipher text spills, and a signal ends the wait for more", func(t *testing.T) {
		u := encryptingUser{t, u.dir, u.peer}
		const line = "the time has come\n"
		command := u.walrus("store", "--encrypt", "-")
		in, err := command.StdinPipe()
		u.check(err)
		u.check(command.Start())
		// Once this returns, all but a pipe's worth has been read, which is more than stays in memory.
		_, err = in.Write(bytes.Repeat([]byte(line), 1_000_000))
		u.check(err)
		if spilled := u.temporaryFiles(command.Process.Pid); len(spilled) < 16<<20 || bytes.Contains(spilled, []byte(line)) {
			t.Errorf("the temporary files have %d bytes, from %.40q", len(spilled), spilled)
		}
		u.check(command.Process.Signal(os.Interrupt))
		if err := command.Wait(); command.ProcessState.ExitCode() != 130 {
			t.Errorf("it ended with %v", err)
		}
	})

	t.Run("a terminal gets a hint, and is asked for a passphrase", func(t *testing.T) {
		u := encryptingUser{t, u.dir, u.peer}
		key := ed25519.NewKeyFromSeed(make([]byte, 32))
		locked, err := ssh.MarshalPrivateKeyWithPassphrase(key, "", []byte("oyster"))
		u.check(err)
		u.check(os.WriteFile(filepath.Join(u.dir, "id_ed25519"), pem.EncodeToMemory(locked), 0o600))
		public, err := ssh.NewPublicKey(key.Public())
		u.check(err)
		id := u.store("of cabbages and kings\n", "--recipient", string(ssh.MarshalAuthorizedKey(public)))

		for _, more := range [][]string{{"--out", "raw"}, {"--out", "raw", "--range", "5-9"}} {
			if shown := u.atTerminal("", append([]string{"read", id}, more...)...); !strings.Contains(shown, "add --decrypt") {
				t.Errorf("with %v it shows %q", more, shown)
			}
		}
		if shown := u.atTerminal("oyster", "read", id, "--identity", "id_ed25519"); !strings.Contains(shown, "of cabbages and kings") {
			t.Errorf("with the passphrase it shows %q", shown)
		}
	})
}

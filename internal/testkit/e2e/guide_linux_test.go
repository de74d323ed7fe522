package e2e

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// guideMachine is a computer of docs/friends.md: a home directory, and perhaps a node.
type guideMachine struct {
	*testing.T
	home string
	// stick and photo are its owner's, and outlast it.
	stick string
	photo []byte

	node *exec.Cmd
	log  rig.Output
	// id is that of the folder in the last listing.
	id string
}

func (m *guideMachine) command(line string) *exec.Cmd {
	command := rig.Loopback.Command("sh", "-c", "exec "+line)
	command.Dir, command.Env = m.home, []string{
		"HOME=" + m.home, "TMPDIR=" + m.home, "PATH=" + filepath.Dir(rig.Binary(m, "walrus")) + ":" + os.Getenv("PATH"),
		"WALRUS_HTTP=127.0.0.1:0", "WALRUS_LISTEN=/ip4/127.0.0.1/tcp/0", "WALRUS_PORT_MAP=false", "WALRUS_SHARDS=10",
	}
	return command
}

// run runs a line of the guide. It leaves walrusd running, and repeats a command that has a condition.
func (m *guideMachine) run(line string) (stdout string) {
	m.Helper()
	line, until, _ := strings.Cut(line, "# until it says: ")
	if strings.HasPrefix(line, "walrusd ") {
		m.node = m.command(line)
		m.node.Stdout, m.node.Stderr = &m.log, &m.log
		if err := m.node.Start(); err != nil {
			m.Fatal(err)
		}
		m.Cleanup(m.kill)
		rig.Eventually(m, func() error { return says(m.log.String(), "\nReady.\n") })
		return ""
	}
	rig.Eventually(m, func() error {
		var stderr bytes.Buffer
		command := m.command(line)
		command.Stderr = &stderr
		output, err := command.Output()
		if stdout = string(output); err != nil {
			m.Fatalf("%s: %v\n%s", line, err, &stderr)
		}
		return says(stdout, until)
	})
	return stdout
}

func (m *guideMachine) kill() {
	_ = m.node.Process.Kill() // it may have ended
	_ = m.node.Wait()
}

func says(output, text string) error {
	if !strings.Contains(output, text) {
		return fmt.Errorf("%q is not in:\n%s", text, output)
	}
	return nil
}

// TestGuideForFriends runs every command of the guide, where the first line of its block says.
func TestGuideForFriends(t *testing.T) {
	t.Parallel()
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	root, err := rig.ModuleRoot()
	check(err)
	guide, err := os.ReadFile(filepath.Join(root, "docs", "friends.md"))
	check(err)

	const photo = "photos/summer/beach.jpg"
	var all []*guideMachine
	for range 4 {
		m := &guideMachine{T: t, home: t.TempDir(), stick: t.TempDir(), photo: rig.NewBlob(100_000).Bytes()}
		check(os.MkdirAll(filepath.Join(m.home, filepath.Dir(photo)), 0o755))
		check(os.WriteFile(filepath.Join(m.home, photo), m.photo, 0o644))
		all = append(all, m)
	}
	yours, friends := all[0], all[1:]
	replacement := &guideMachine{T: t, home: t.TempDir(), stick: yours.stick}
	borrowed := &guideMachine{T: t, home: t.TempDir(), stick: yours.stick}
	places := map[string][]*guideMachine{
		"your machine": {yours}, "your machine, once for each friend": slices.Repeat([]*guideMachine{yours}, len(friends)),
		"each friend's machine": friends, "all four machines": all, "any of the four": {yours, friends[0]},
		"your new machine": {replacement}, "a borrowed computer": {borrowed},
	}

	var tokens []string
	var address, lastStore string
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)\n```").FindAllStringSubmatch(string(guide), -1) {
		lines := strings.Split(block[1], "\n")
		machines := places[strings.TrimPrefix(lines[0], "# on ")]
		if machines == nil {
			t.Fatalf("a block begins with %q, which names no machine", lines[0])
		}
		if machines[0] == replacement && address == "" {
			yours.kill()
			check(os.RemoveAll(yours.home))
			address = regexp.MustCompile(`Address +(\S+)`).FindStringSubmatch(friends[0].log.String())[1]
		}
		for i, m := range machines {
			for _, line := range lines[1:] {
				if strings.Contains(line, "TOKEN") {
					line = strings.Replace(line, "TOKEN", tokens[i], 1)
				} else {
					line = strings.NewReplacer("STICK", m.stick, "ADDRESS", address, " ID ", " "+m.id+" ").Replace(line)
				}
				switch output := m.run(line); {
				case line == "walrus invite":
					tokens = append(tokens, strings.TrimSpace(output))
				case strings.HasSuffix(line, "list-blobs"):
					check(says(output, " photos/ "))
					m.id = regexp.MustCompile(`(?m)^(\S+) .* photos/ `).FindStringSubmatch(output)[1]
				case strings.HasPrefix(line, "walrus store"):
					lastStore = output
				}
			}
		}
	}

	for _, m := range []*guideMachine{replacement, borrowed} {
		if got, err := os.ReadFile(filepath.Join(m.home, photo)); err != nil || !bytes.Equal(got, yours.photo) {
			t.Errorf("the photo has not come back (%v)", err)
		}
	}
	replacement.run("walrus health # until it says: 10 of 10 shards answer")
	check(says(lastStore, "Already stored"))
	for command, want := range map[*exec.Cmd]string{
		friends[0].command("walrus read --decrypt --recursive " + borrowed.id + " --out theirs"): "the key does not fit",
		borrowed.command("walrus --peer " + address + " read " + borrowed.id):                    "closed",
	} {
		output, err := command.CombinedOutput()
		if check(says(string(output), want)); err == nil {
			t.Errorf("%s succeeded", command)
		}
	}
}

//go:build netns && linux

package cmd_test

import (
	"io"
	"io/fs"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

const userID = 54321

// twoUsers returns shells for root and for an ordinary user. Both have the user's home, as with sudo -E. Its name
// needs quoting.
func twoUsers(t *testing.T) (root, user shell) {
	if os.Geteuid() != 0 {
		t.Skip("only root can start processes as another user")
	}
	base := t.TempDir()
	root = shell{t: t, dir: filepath.Join(base, "ann's $(files)"), bin: base}
	root.check(os.Chmod(filepath.Dir(base), 0o755))
	root.check(os.Chmod(base, 0o755))
	self, err := os.ReadFile("/proc/self/exe")
	root.check(err)
	root.check(os.WriteFile(filepath.Join(base, "walrus"), self, 0o755))
	root.check(os.Link(filepath.Join(base, "walrus"), filepath.Join(base, "walrusd")))
	for _, dir := range []string{root.dir, filepath.Join(root.dir, "home")} {
		root.check(os.Mkdir(dir, 0o755))
		root.check(os.Chown(dir, userID, userID))
	}
	user = root
	user.user = &syscall.Credential{Uid: userID, Gid: userID}
	return root, user
}

// startNode runs a node until it is ready, and returns what it has printed by then.
func (s shell) startNode() (out string, stop func()) {
	s.t.Helper()
	r, w, err := os.Pipe()
	s.check(err)
	defer r.Close()
	node := s.command("walrusd", "--shards", "40", "--peer-key", "key.pem", "--data-dir", "data")
	node.Stdout, node.Stderr = w, w
	stop = s.start(node)
	s.check(w.Close())
	return s.readUntil(r, "Ready."), stop
}

// followAdvice runs the chown commands in out, as a user would paste them.
func (s shell) followAdvice(out string) {
	s.t.Helper()
	commands := regexp.MustCompile(`(?m)run: (sudo .*)$`).FindAllStringSubmatch(out, -1)
	if commands == nil {
		s.t.Fatalf("there is no chown in:\n%s", out)
	}
	for _, command := range commands {
		if said, err := exec.Command("sh", "-c", `sudo() { "$@"; }; `+command[1]).CombinedOutput(); err != nil {
			s.t.Fatalf("%s: %v\n%s", command[1], err, said)
		}
	}
}

func (s shell) giveToRoot(name string) {
	s.check(filepath.WalkDir(filepath.Join(s.dir, name), func(path string, _ fs.DirEntry, _ error) error { return os.Chown(path, 0, 0) }))
}

func (s shell) http(method, url, upload string) string {
	request, err := http.NewRequest(method, url, strings.NewReader(upload))
	s.check(err)
	response, err := http.DefaultClient.Do(request)
	s.check(err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	s.check(err)
	return string(body)
}

const (
	walrusIn = "walrus --data-dir data "
	doctor   = "walrusd doctor --peer-key key.pem --data-dir data"
)

func TestFirstRunWithSudo(t *testing.T) {
	root, user := twoUsers(t)
	out, stop := root.startNode()
	root.contains(out, "running as root")
	root.check(os.Mkdir(filepath.Join(root.dir, "folder"), 0o755))
	root.write("folder/a", "a")
	root.expect(0, walrusIn+"store --recursive folder", "running as root")
	root.expect(0, "walrus address", "running as root")
	user.expect(1, walrusIn+"info", "/data belongs to root")
	stop()

	user.expect(1, doctor, "PROBLEM  files", "/data belongs to root", "/key.pem'")
	root.followAdvice(user.expect(1, "walrusd --peer-key key.pem --data-dir data", "/data belongs to root"))
	out, stop = user.startNode()
	if strings.Contains(out, "chown") || !strings.Contains(out, "Resumed") {
		t.Errorf("after the chown, the node says:\n%s", out)
	}
	root.followAdvice(user.expect(0, walrusIn+"store --recursive folder", ".cache belongs to root", "Already stored"))
	root.followAdvice(user.expect(1, "walrus address", ".config belongs to root"))
	user.expect(0, "walrus address")
	stop()

	root.check(filepath.Walk(root.dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil && info.Sys().(*syscall.Stat_t).Uid != userID && !strings.Contains(path, "/folder") {
			t.Errorf("the advice has left %s to root", path)
		}
		return err
	}))
}

// The user cannot look into these, so only the advised command can tell a node's directory from a mistyped one.
func TestAdviceOnAClosedDirectoryChecksWhatItIs(t *testing.T) {
	root, user := twoUsers(t)
	for name, owner := range map[string]uint32{"contact.json": userID, "sudoers": 0} {
		dir := filepath.Join(root.bin, "etc", name+".d")
		root.check(os.MkdirAll(dir, 0o755))
		root.check(os.WriteFile(filepath.Join(dir, name), nil, 0o600))
		root.check(os.Chmod(dir, 0o700))
		_, command, _ := strings.Cut(user.expect(1, "walrusd --data-dir "+dir, "chown -R"), "run: ")
		command, _, _ = strings.Cut(command, "\n")
		_ = exec.Command("sh", "-c", `sudo() { "$@"; }; `+command).Run() // it fails for the mistyped one
		info, err := os.Stat(filepath.Join(dir, name))
		if root.check(err); info.Sys().(*syscall.Stat_t).Uid != owner {
			t.Errorf("after %s, %s does not belong to user %d", command, name, owner)
		}
	}
}

func TestSudoInAUsersDirectory(t *testing.T) {
	root, user := twoUsers(t)
	_, stop := user.startNode()
	stop()
	_, stop = root.startNode()
	root.write("a", "a")
	root.write("b", "b")
	id := regexp.MustCompile(`Blob ID +(\S+)`).FindStringSubmatch(root.expect(0, walrusIn+"store a"))[1]
	stop()
	root.expect(1, doctor, "PROBLEM  files", "chown -R 54321:54321")

	user.expect(1, "walrusd --peer-key key.pem --data-dir data", "/data/payload' ", "/data/peers.json'")

	// With only the file that stopped it mended, the node runs, and each thing that fails says why.
	root.check(os.Chown(filepath.Join(root.dir, "data/peers.json"), userID, userID))
	out, stop := user.startNode()
	user.contains(out, "/data/payload", "belongs to root")
	url := regexp.MustCompile(`http://[\d.:]+`).FindString(out)
	user.contains(user.http("GET", url+"/v1/health", ""), "may not use some of its own files (payload")
	user.contains(user.http("GET", url+"/v1/blobs/"+id, ""), "a node may not use its own files")
	user.expect(0, walrusIn+"blob-status "+id)
	root.giveToRoot("data/payload")
	user.expect(1, walrusIn+"store b", "a node may not use its own files")
	root.check(os.MkdirAll(filepath.Join(root.dir, "data/tmp"), 0o700))
	root.giveToRoot("data/tmp")
	user.contains(user.http("PUT", url+"/v1/blobs", strings.Repeat("x", 20<<20)), "the gateway may not use its own files")

	// The chown mends it without a restart, and nothing was lost.
	root.followAdvice(user.expect(1, doctor))
	user.expect(0, walrusIn+"store b")
	user.await("the blob", func() bool { return user.http("GET", url+"/v1/blobs/"+id, "") == "a" })
	user.await("health", func() bool { return !strings.Contains(user.http("GET", url+"/v1/health", ""), "may not use") })
	stop()

	// Whatever the node has written is found, one file at a time.
	for _, pattern := range []string{"data/*", "key.pem*", "home/.local/state/walrusd/*"} {
		paths, err := fs.Glob(os.DirFS(root.dir), pattern)
		root.check(err)
		for _, path := range paths {
			root.giveToRoot(path)
			root.followAdvice(user.expect(1, doctor, path+" belongs to root"))
		}
	}
}

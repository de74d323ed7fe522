//go:build netns && linux

package packaging

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

var containerName = fmt.Sprint("walrusd-test-", os.Getpid())

// container is a Debian system that runs under systemd, with no network but loopback. Its /usr is
// this machine's with a writable layer on top, and its /etc and /var are new, so it has no services.
type container struct {
	t    *testing.T
	root string
	init int // the process ID of its systemd, as this machine numbers it
}

func bootContainer(t *testing.T) *container {
	dir := t.TempDir()
	c := &container{t: t, root: filepath.Join(dir, "root")}
	mount := func(kind, target, options string) {
		check(t, os.MkdirAll(target, 0o755))
		check(t, syscall.Mount(kind, target, kind, 0, options))
		t.Cleanup(func() { check(t, syscall.Unmount(target, syscall.MNT_DETACH)) })
	}
	mount("tmpfs", dir, "mode=755")
	for _, name := range []string{"upper", "work", "root/var/lib/dpkg/info", "root/var/lib/dpkg/updates", "root/var/log", "root/root"} {
		check(t, os.MkdirAll(filepath.Join(dir, name), 0o755))
	}
	mount("overlay", c.path("usr"), fmt.Sprintf("lowerdir=/usr,upperdir=%s/upper,workdir=%[1]s/work", dir))
	check(t, os.RemoveAll(c.path("usr/sbin/policy-rc.d"))) // with which Debian's images forbid restarts
	check(t, os.RemoveAll(c.path("usr/local/bin")))
	for _, name := range []string{"bin", "sbin", "lib", "lib64"} {
		check(t, os.Symlink("usr/"+name, c.path(name)))
	}
	check(t, copyFile("/usr/share/base-passwd/passwd.master", c.path("etc/passwd")))
	check(t, copyFile("/usr/share/base-passwd/group.master", c.path("etc/group")))
	for name, text := range map[string]string{
		"etc/machine-id":                "0123456789abcdef0123456789abcdef\n", // without one, systemd would enable every service
		"var/lib/dpkg/status":           output(t, exec.Command("dpkg-query", "--status", "passwd", "procps")) + "\n",
		"var/lib/dpkg/info/passwd.list": "",
		"var/lib/dpkg/info/procps.list": "",
	} {
		check(t, os.WriteFile(c.path(name), []byte(text), 0o644))
	}

	nspawn := exec.Command("systemd-nspawn", "--quiet", "--directory", c.root, "--machine", containerName,
		"--private-network", "--register=no", "--keep-unit", "--console=passive", "--link-journal=no", "--resolv-conf=off", "--timezone=off", "--boot")
	nspawn.Stderr, nspawn.SysProcAttr = t.Output(), &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
	check(t, inOwnControlGroup(t, nspawn).Start())
	t.Cleanup(func() {
		if t.Failed() && c.init != 0 {
			log, _ := c.command("journalctl", "--unit", "walrusd", "--lines", "40").CombinedOutput()
			t.Logf("%s", log)
		}
		_ = nspawn.Process.Signal(syscall.SIGTERM) // shuts the container down
		check(t, nspawn.Wait())
	})
	rig.Eventually(t, func() error {
		children, _ := os.ReadFile(fmt.Sprintf("/proc/%d/task/%[1]d/children", nspawn.Process.Pid))
		for _, child := range strings.Fields(string(children)) {
			if name, _ := os.ReadFile("/proc/" + child + "/comm"); string(name) == "systemd\n" {
				c.init, _ = strconv.Atoi(child)
				return c.command("systemctl", "is-active", "multi-user.target").Run()
			}
		}
		return errors.New("the container has no systemd")
	})
	return c
}

// inOwnControlGroup makes a command start in a new control group, in the hierarchies that systemd
// uses. systemd-nspawn would otherwise divide up the test's own.
func inOwnControlGroup(t *testing.T, cmd *exec.Cmd) *exec.Cmd {
	own, err := os.ReadFile("/proc/self/cgroup")
	check(t, err)
	unified := "/sys/fs/cgroup/unified"
	if _, err := os.Stat(unified); err != nil {
		unified = "/sys/fs/cgroup"
	}
	var script strings.Builder
	for line := range strings.Lines(string(own)) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		hierarchy, used := map[string]string{"": unified, "name=systemd": "/sys/fs/cgroup/systemd"}[fields[1]]
		if !used {
			continue
		}
		group := filepath.Join(hierarchy, fields[2], containerName) // systemd wants one name in both
		check(t, os.Mkdir(group, 0o755))
		t.Cleanup(func() { output(t, exec.Command("find", group, "-depth", "-type", "d", "-delete")) })
		fmt.Fprintf(&script, "echo $$ >'%s/cgroup.procs' && ", group)
	}
	cmd.Path, cmd.Args = "/bin/sh", slices.Concat([]string{"sh", "-c", script.String() + `exec "$@"`, "sh"}, cmd.Args)
	return cmd
}

// path returns where this machine sees one of the container's files.
func (c *container) path(name string) string { return filepath.Join(c.root, name) }

func (c *container) command(args ...string) *exec.Cmd {
	enter := []string{"--target", strconv.Itoa(c.init), "--mount", "--pid", "--net", "--uts", "--ipc", "--root", "--wd"}
	cmd := exec.Command("nsenter", append(enter, args...)...)
	cmd.Env = []string{"PATH=/usr/sbin:/usr/bin", "HOME=/root"}
	return cmd
}

// run runs a command that must succeed, and returns its output.
func (c *container) run(args ...string) string {
	c.t.Helper()
	return output(c.t, c.command(args...))
}

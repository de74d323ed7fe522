//go:build netns && linux

package packaging

import (
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/e2e/rig"
)

// buildRelease runs release/build for this machine's system, and returns the new place of dist. It
// leaves out the script's compiler flags, so that what has been compiled before is not compiled again.
func buildRelease(t *testing.T, source string) (dist string) {
	build := exec.Command(filepath.Join(source, "release/build"), "linux/"+runtime.GOARCH)
	build.Env = append(os.Environ(), "BUILD_FLAGS=")
	output(t, build)
	dist = filepath.Join(t.TempDir(), "dist")
	check(t, os.Rename(filepath.Join(source, "dist"), dist))
	return dist
}

func TestRelease(t *testing.T) {
	source := release(t)
	dist := buildRelease(t, source)

	t.Run("archive", func(t *testing.T) {
		verify := exec.Command("sha256sum", "--check", "--strict", "SHA256SUMS")
		verify.Dir = dist
		if said := output(t, verify); !strings.Contains(said, ".tar.gz: OK") || !strings.Contains(said, ".deb: OK") {
			t.Errorf("the checksums cover only:\n%s", said)
		}
		name, unpacked := "walrusd_"+tag[1:]+"_linux_"+runtime.GOARCH, t.TempDir()
		output(t, exec.Command("tar", "-C", unpacked, "-xf", filepath.Join(dist, name+".tar.gz")))
		for _, program := range []string{"walrusd", "walrus"} {
			if version := output(t, exec.Command(filepath.Join(unpacked, name, program), "version")); !strings.HasPrefix(version, program+" "+tag+" ") {
				t.Errorf("the version is %q, want %s", version, tag)
			}
			completion := filepath.Join(unpacked, name, "completions", program+".bash")
			output(t, exec.Command("bash", "-c", `source "$0" && complete -p "$1"`, completion, program))
		}
		output(t, exec.Command("grep", "-q", "^==== go.etcd.io/bbolt: LICENSE", filepath.Join(unpacked, name, "THIRD-PARTY-LICENSES")))
	})

	t.Run("the same bytes again", func(t *testing.T) {
		output(t, exec.Command("find", source, "-name", ".git", "-prune", "-o", "-exec", "touch", "-d", "2001-01-01", "{}", "+"))
		output(t, exec.Command("diff", filepath.Join(dist, "SHA256SUMS"), filepath.Join(buildRelease(t, source), "SHA256SUMS")))
	})

	t.Run("deb", func(t *testing.T) {
		c := bootContainer(t)
		check(t, copyFile(filepath.Join(dist, "walrusd_"+tag[1:]+"_"+runtime.GOARCH+".deb"), c.path(deb)))
		testPackage(t, c)
	})
}

// deb is where the container has the package.
const deb = "/root/walrusd.deb"

// testPackage follows a node from the installation, through an upgrade, to a purge and a new
// installation. To dpkg, installing the same version again is an upgrade.
func testPackage(t *testing.T, c *container) {
	walrus := func(args ...string) *exec.Cmd {
		return c.command(append([]string{"walrus", "--data-dir", "/var/lib/walrusd"}, args...)...)
	}
	wantState := func(when, want string) {
		t.Helper()
		if got := c.run("systemctl", "show", "--value", "--property", "ActiveState", "walrusd"); got != want {
			t.Fatalf("%s, the service is %s", when, got)
		}
	}

	if said := c.run("dpkg", "--install", deb); !strings.Contains(said, "systemctl enable --now walrusd") {
		t.Errorf("the installation does not say what to do next:\n%s", said)
	}
	wantState("after the installation", "inactive")
	if c.command("systemctl", "is-enabled", "walrusd").Run() == nil || c.command("systemctl", "start", "walrusd").Run() == nil {
		t.Error("the service is enabled, or starts without settings")
	}
	if _, err := os.Stat(c.path("var/lib/walrusd")); err == nil {
		t.Fatal("there is a data directory before there are settings")
	}

	c.run("install", "-m", "0640", "-g", "walrusd", "/usr/share/walrusd/walrusd.yaml", "/etc/")
	c.run("systemctl", "enable", "--now", "walrusd")
	rig.Eventually(t, func() error { return walrus("info").Run() })
	blob := rig.NewBlob(300_000).Bytes()
	check(t, os.WriteFile(c.path("root/blob"), blob, 0o600))
	id := field(t, output(t, walrus("--json", "store", "/root/blob")), "blobId")
	wantBlob := func(when string) {
		t.Helper()
		rig.Eventually(t, func() error { return walrus("info").Run() })
		if read, err := walrus("read", id).Output(); err != nil || string(read) != string(blob) {
			t.Fatalf("%s, the blob reads as %d other bytes: %v", when, len(read), err)
		}
	}
	wantBlob("after the store")
	if owner := c.run("stat", "--format", "%U %a", "/var/lib/walrusd/key.pem"); owner != "walrusd 600" {
		t.Errorf("the key has the owner and mode %s", owner)
	}

	c.run("systemctl", "reload", "walrusd")
	wantBlob("after a reload")

	c.run("sh", "-c", "echo 'name: configured' >>/etc/walrusd.yaml")
	c.run("dpkg", "--install", deb)
	wantBlob("after the upgrade")
	if health := output(t, walrus("--json", "health")); field(t, health, "name") != "configured" {
		t.Errorf("after the upgrade, the node has not started anew with its settings: %s", health)
	}

	c.run("systemctl", "stop", "walrusd")
	c.run("dpkg", "--install", deb)
	wantState("after an upgrade of a stopped node", "inactive")
	c.run("systemctl", "start", "walrusd")
	c.run("dpkg", "--remove", "walrusd")
	wantState("after the removal", "inactive")
	sums := func() string {
		return c.run("find", "/etc/walrusd.yaml", "/var/lib/walrusd", "/var/lib/walrusd-state", "-type", "f", "-exec", "sha256sum", "{}", "+")
	}
	before := sums()
	c.run("dpkg", "--purge", "walrusd")
	if after := sums(); after != before {
		t.Errorf("the purge has changed the node's files from\n%s\nto\n%s", before, after)
	}

	c.run("dpkg", "--install", deb)
	c.run("systemctl", "start", "walrusd")
	wantBlob("after a purge and a new installation")
}

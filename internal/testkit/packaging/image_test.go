//go:build netns && linux

package packaging

import (
	"bytes"
	"encoding/json"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

// The image is built and run on a host with no route out. Its root has no C
// library, so the binaries run only if they are static.
func TestImageStoresAndReads(t *testing.T) {
	e := engine{t, netlab.New(t, netlab.Options{}).Public(), t.TempDir()}
	e.build(release(t))

	var image struct {
		Docker struct {
			Config struct {
				Entrypoint  []string
				Volumes     map[string]struct{}
				Healthcheck struct{ Test []string }
			}
		}
	}
	check(t, json.Unmarshal([]byte(e.do("inspect", "--type", "image", "walrusd")), &image))
	config := image.Docker.Config
	if _, ok := config.Volumes["/data"]; !ok || len(config.Healthcheck.Test) < 2 {
		t.Fatalf("the image lacks its volume or its health check: %+v", config)
	}

	container, files := e.do("from", "--pull-never", "walrusd"), t.TempDir()
	run := func(args ...string) *exec.Cmd {
		return e.command(slices.Concat([]string{"run", "--volume", files + ":/files:ro", container, "--"}, args)...)
	}
	healthCheck := config.Healthcheck.Test[1:]
	if version := output(t, run("walrus", "version")); !strings.Contains(version, tag) || strings.Contains(version, "dirty") {
		t.Errorf("the version is %q, want %s", version, tag)
	}

	blob := make([]byte, 1<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(blob)
	check(t, os.Chmod(files, 0o755))
	check(t, os.WriteFile(filepath.Join(files, "blob"), blob, 0o644))

	stop := startDaemon(t, run(config.Entrypoint...))
	output(t, run(healthCheck...))
	id := field(t, output(t, run("walrus", "--json", "store", "/files/blob")), "blobId")
	stop()
	if run(healthCheck...).Run() == nil {
		t.Error("the health check passes while the node is stopped")
	}

	defer startDaemon(t, run(config.Entrypoint...))()
	read, err := run("walrus", "read", id).Output()
	check(t, err)
	if !bytes.Equal(read, blob) {
		t.Error("after a restart, other bytes were read than were stored")
	}

	keys, err := filepath.Glob(filepath.Join(e.dir, "root/vfs-containers/*/userdata/buildah-volumes/*/key.pem"))
	if err != nil || len(keys) != 1 {
		t.Fatalf("the volume has the keys %v, want one (%v)", keys, err)
	}
	notes, err := filepath.Glob(filepath.Join(e.dir, "root/vfs-containers/*/userdata/buildah-volumes/*/walrusd/dir-*.json"))
	if err != nil || len(notes) != 1 || strings.HasPrefix(notes[0], filepath.Dir(keys[0])) {
		t.Errorf("the notes are %v, want one in a volume of its own (%v)", notes, err)
	}
	key, err := os.Stat(keys[0])
	check(t, err)
	if key.Sys().(*syscall.Stat_t).Uid == 0 {
		t.Error("the node ran as root")
	}
}

// engine is buildah with a store of its own.
type engine struct {
	t    *testing.T
	host *netlab.Host
	dir  string
}

func (e engine) command(args ...string) *exec.Cmd {
	global := []string{"--storage-driver", "vfs", "--root", filepath.Join(e.dir, "root"), "--runroot", filepath.Join(e.dir, "run")}
	cmd := e.host.Command("buildah", append(global, args...)...)
	// Only Docker's format has health checks.
	cmd.Env = append(os.Environ(), "BUILDAH_ISOLATION=chroot", "BUILDAH_FORMAT=docker")
	return cmd
}

func (e engine) do(args ...string) string {
	e.t.Helper()
	return output(e.t, e.command(args...))
}

// build makes the image "walrusd". Its base has a shell and git from this
// machine; Go and its caches are mounted where they are here, and -trimpath is
// left out, so that what has been compiled before is not compiled again.
func (e engine) build(source string) {
	t := e.t
	base := e.do("from", "scratch")
	root := e.do("mount", base)
	files := []string{"/etc/ssl/certs/ca-certificates.crt"}
	for _, program := range []string{"/bin/sh", "/bin/mkdir", "/usr/bin/git"} {
		libraries := regexp.MustCompile(`/\S+`).FindAllString(output(t, exec.Command("ldd", program)), -1)
		files = append(append(files, program), libraries...)
	}
	for _, file := range files {
		check(t, copyFile(file, filepath.Join(root, file)))
	}
	check(t, os.Mkdir(filepath.Join(root, "tmp"), 0o755))

	goRoot, modules, cache := goEnv(t, "GOROOT"), goEnv(t, "GOMODCACHE"), goEnv(t, "GOCACHE")
	e.do("config", "--env", "PATH="+goRoot+"/bin:/usr/bin:/bin", "--env", "HOME=/tmp",
		"--env", "GOMODCACHE="+modules, "--env", "GOCACHE="+cache, "--env", "GOPROXY=off", base)
	e.do("commit", "--rm", base, "base")

	output(t, exec.Command("go", "mod", "download"))
	e.do("build", "--pull-never", "--tag", "walrusd", "--build-arg", "BUILD_IMAGE=base", "--build-arg", "GOFLAGS=",
		"--volume", goRoot+":"+goRoot+":ro", "--volume", modules+":"+modules, "--volume", cache+":"+cache, source)
}

//go:build netns && linux

package packaging

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrusd/walrusd/internal/testkit/netlab"
)

func TestInstallAndImportFromGit(t *testing.T) {
	host := netlab.New(t, netlab.Options{}).Public()
	bin, app := t.TempDir(), t.TempDir()
	goTool := offlineGo(t, host, release(t), bin)

	goTool(app, "install", module+"/cmd/walrusd@"+tag, module+"/cmd/walrus@"+tag)
	for _, name := range []string{"walrusd", "walrus"} {
		if version := output(t, exec.Command(filepath.Join(bin, name), "version")); !strings.Contains(version, tag) {
			t.Errorf("%s has the version %q, want %s", name, version, tag)
		}
	}

	check(t, copyFile("testdata/importer/main.go", filepath.Join(app, "main.go")))
	goTool(app, "mod", "init", "importer")
	goTool(app, "get", module+"/client@"+tag)
	goTool(app, "install", ".")

	const text = "stored by the command, read by the library"
	data, file := t.TempDir(), filepath.Join(app, "file")
	check(t, os.WriteFile(file, []byte(text), 0o600))
	defer startDaemon(t, host.Command(filepath.Join(bin, "walrusd"), "--data-dir", data, "--shards", "10", "--listen", "/ip4/127.0.0.1/tcp/4100"))()
	walrus := func(args ...string) string {
		return output(t, host.Command(filepath.Join(bin, "walrus"), append([]string{"--data-dir", data, "--json"}, args...)...))
	}
	id, peer := field(t, walrus("store", file), "blobId"), field(t, walrus("health"), "peerId")
	if got := output(t, host.Command(filepath.Join(bin, "importer"), "/ip4/127.0.0.1/tcp/4100/p2p/"+peer, id)); got != text {
		t.Errorf("the importer read %q, want %q", got, text)
	}
}

// offlineGo returns a go command that takes this module from the repository,
// and all others from the module cache.
func offlineGo(t *testing.T, host *netlab.Host, repository, bin string) func(dir string, args ...string) {
	output(t, exec.Command("go", "mod", "download"))
	modules, gitConfig := goEnv(t, "GOMODCACHE"), filepath.Join(t.TempDir(), "gitconfig")
	check(t, os.WriteFile(gitConfig, fmt.Appendf(nil, "[url %q]\n\tinsteadOf = https://%s\n", "file://"+repository, module), 0o600))

	// With a module cache elsewhere, every dependency would be compiled again. So the
	// real one is used, with scratch directories over the places of the made-up release.
	var script strings.Builder
	for _, place := range []string{path.Dir(module), "cache/download/" + path.Dir(module), "cache/vcs"} {
		place = filepath.Join(modules, place)
		check(t, os.MkdirAll(place, 0o755))
		fmt.Fprintf(&script, "mount --bind '%s' '%s' && ", t.TempDir(), place)
	}
	script.WriteString(`exec go "$@"`)

	return func(dir string, args ...string) {
		t.Helper()
		cmd := host.Command("unshare", slices.Concat([]string{"--mount", "sh", "-c", script.String(), "sh"}, args)...)
		cmd.Dir = dir
		// The module index would remember the files that this version had in an earlier run.
		cmd.Env = append(os.Environ(), "GODEBUG=goindex=0", "GOBIN="+bin, "GIT_CONFIG_GLOBAL="+gitConfig,
			"GOPRIVATE="+module, "GONOPROXY="+module, "GOPROXY=file://"+modules+"/cache/download", "GOSUMDB=off")
		output(t, cmd)
	}
}
